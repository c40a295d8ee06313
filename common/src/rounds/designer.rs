//! From what is known in a slot to its beams, in any protocol, with all nodes in one process.

use std::sync::Arc;
use std::time::Duration;

use rayon::prelude::*;

use super::tracking::{Cadence, Trackers};
use super::{Ending, Ensemble, Referee};
use crate::network::Network;
use crate::pilots::Plan;
use crate::replanning::Epoch;
use crate::training::{Band, Heard};
use crate::{C64, Invalid, Key, Protocol, Settings, Watcher};

/// The beams of one slot.
pub struct SlotDesign {
    /// Per subcarrier and user.
    pub beams: Vec<Vec<Vec<C64>>>,
    /// Per bundle.
    pub endings: Vec<Ending>,
    /// The rounds of all bundles; in tracking, 1 if news was sent.
    pub exchanges: usize,
    /// In a protocol with rounds, the slots until the beams are ready.
    pub wait: Option<usize>,
    /// Whether the watcher had stopped the work by its end.
    pub is_cut_short: bool,
}

/// Designs slot after slot. It has no I/O and no clock.
pub struct Designer {
    network: Arc<Network>,
    plan: Arc<Plan>,
    settings: Settings,
    key: Key,
    backhaul_delay: Duration,
    /// Only tracking carries anything from one slot to the next.
    trackers: Option<Trackers>,
}

impl Designer {
    /// One for at most so many `slots`.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        backhaul_delay: Duration,
        slots: usize,
    ) -> Result<Self, Invalid> {
        let (network, plan) = (Arc::new(network.clone()), Arc::new(plan.clone()));
        let cadence = Cadence::new(&network, settings, backhaul_delay);
        let trackers =
            (settings.protocol == Protocol::Tracking).then(|| Trackers::new(&network, &plan, settings, cadence, slots));
        Ok(Self { trackers: trackers.transpose()?, network, plan, settings: *settings, key, backhaul_delay })
    }

    /// From now on the knowledge comes under this `plan` and these `settings`. What tracking has learnt stays.
    pub fn replan(&mut self, plan: &Plan, settings: &Settings) -> Result<(), Invalid> {
        self.trackers.iter_mut().try_for_each(|trackers| trackers.replan(plan, settings))?;
        (self.plan, self.settings) = (Arc::new(plan.clone()), *settings);
        Ok(())
    }

    /// From now on the network and the plan are those of `epoch`, under these `settings`. What tracking has learnt stays.
    pub fn enter(&mut self, Epoch { network, plan, .. }: &Epoch, settings: &Settings) -> Result<(), Invalid> {
        self.trackers.iter_mut().try_for_each(|trackers| trackers.enter(network, plan, settings))?;
        (self.network, self.plan, self.settings) = (network.clone(), plan.clone(), *settings);
        Ok(())
    }

    /// From now on the users have the weights of this `network`, which is otherwise the same.
    pub fn reweigh(&mut self, network: Network) {
        self.trackers.iter_mut().for_each(|trackers| trackers.reweigh(&network));
        self.network = Arc::new(network);
    }

    /// Designs the next `slots`, each from what is known as `[subcarrier][active site]`: at least the first, and none
    /// that would begin after the `watcher` has stopped the work. With rounds, the threads share them out.
    pub fn design(&mut self, slots: &[&[Vec<Heard>]], watcher: &dyn Watcher) -> Result<Vec<SlotDesign>, Invalid> {
        let width = self.settings.bundle as usize;
        let slots = slots.iter().enumerate().take_while(|&(index, _)| index == 0 || !watcher.is_stopped());
        let Some(trackers) = &mut self.trackers else {
            let mut made: Vec<_> =
                slots.par_bridge().map(|(index, known)| (index, self.in_rounds(known, watcher))).collect();
            made.sort_by_key(|(index, _)| *index);
            return made.into_iter().map(|(_, made)| made).collect();
        };
        let track = |(_, known): (usize, &&[Vec<Heard>])| {
            let (mut beams, mut endings) = (Vec::new(), Vec::new());
            for bundle in known.chunks(width) {
                endings.push(trackers.design(Band::new(bundle), watcher));
                beams.resize(beams.len() + bundle.len(), self.network.beams_by_user(trackers.beams()));
            }
            let exchanges = trackers.end_slot().into();
            Ok(SlotDesign { beams, endings, exchanges, wait: None, is_cut_short: watcher.is_stopped() })
        };
        slots.map(track).collect()
    }

    /// Each bundle is a design of its own. Their messages travel together, so the beams are ready two backhaul delays
    /// per round of the slowest later.
    fn in_rounds(&self, known: &[Vec<Heard>], watcher: &dyn Watcher) -> Result<SlotDesign, Invalid> {
        let (network, plan, settings, width) =
            (&*self.network, &*self.plan, &self.settings, self.settings.bundle as usize);
        let of_bundle = |bundle: &[Vec<Heard>]| {
            let ensemble = Ensemble::knowing(network, plan, settings, self.key, Band::new(bundle))?;
            ensemble.run(network, Referee::new(network, plan, settings), watcher)
        };
        let designs: Vec<_> = known.par_chunks(width).map(of_bundle).collect::<Result<_, _>>()?;
        let rounds = designs.iter().map(|design| design.trace.len());
        // A baseline's one message only serves the bound, and its beams do not wait for it.
        let waits = network.roster().nodes().len() > 1 && network.timeline().slots > 1 && !settings.is_baseline();
        let delay = if waits { network.timeline().slots_in(self.backhaul_delay) } else { 0 };
        Ok(SlotDesign {
            beams: (0..known.len()).map(|subcarrier| designs[subcarrier / width].beams.clone()).collect(),
            endings: designs.iter().map(|design| design.ending).collect(),
            exchanges: rounds.clone().sum(),
            wait: Some(2 * delay * rounds.max().unwrap_or(0)),
            is_cut_short: watcher.is_stopped(),
        })
    }
}
