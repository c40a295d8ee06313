//! From what is known in a slot to its beams, in any protocol, with all nodes in one process.

use std::sync::Arc;
use std::time::Duration;

use rayon::prelude::*;

use super::tracking::{Cadence, Trackers};
use super::{Ending, Ensemble, Referee};
use crate::beamforming::{Moments, Wideband};
use crate::network::Network;
use crate::pilots::Plan;
use crate::replanning::Epoch;
use crate::spans::joined;
use crate::training::{Band, Heard};
use crate::{C64, Invalid, Key, Model, Protocol, Settings, Watcher};

/// The beams of one slot.
pub struct SlotDesign {
    /// Per bundle: the beams of all nodes one after another.
    pub beams: Vec<Vec<C64>>,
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
            trackers.design(Band::new(known), watcher);
            let (beams, endings) = (0..known.len().div_ceil(width)).map(|bundle| trackers.take(bundle)).unzip();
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
        let mut made = self.baselines(Band::new(known), watcher)?;
        made.resize(known.len().div_ceil(width), None);
        let of_bundle = |(bundle, made): (&[Vec<Heard>], Option<Vec<C64>>)| {
            if let Some(beams) = made {
                return Ok((beams, (Ending::Converged, 1)));
            }
            let ensemble = Ensemble::knowing(network, plan, settings, self.key, Band::new(bundle))?;
            let design = ensemble.run(network, Referee::new(network, plan, settings), watcher)?;
            Ok((network.joined_beams(&design.beams), (design.ending, design.trace.len())))
        };
        let (beams, (endings, rounds)): (_, (_, Vec<usize>)) =
            known.par_chunks(width).zip(made).map(of_bundle).collect::<Result<_, Invalid>>()?;
        // A baseline's one message only serves the bound, and its beams do not wait for it.
        let waits = network.roster().nodes().len() > 1 && network.timeline().slots > 1 && !settings.is_baseline();
        let delay = if waits { network.timeline().slots_in(self.backhaul_delay) } else { 0 };
        Ok(SlotDesign {
            beams,
            endings,
            exchanges: rounds.iter().sum(),
            wait: Some(2 * delay * rounds.iter().max().unwrap_or(&0)),
            is_cut_short: watcher.is_stopped(),
        })
    }

    /// A baseline's beams on the subcarriers that every node can design in its users' space, if there are any.
    fn baselines(&self, slot: Band<'_>, watcher: &dyn Watcher) -> Result<Vec<Option<Vec<C64>>>, Invalid> {
        let (network, roster) = (&*self.network, self.network.roster());
        if !self.settings.is_baseline() || !Wideband::suits(network, &self.settings) {
            return Ok(Vec::new());
        }
        let (exact, mut nodes) = (Settings { model: Model::Exact, ..self.settings }, Vec::new());
        for id in roster.nodes().filter(|&id| !roster.users_of(id).is_empty()) {
            let (view, slot) = (network.seen_by(id)?, slot.at(roster.site_places(id)));
            let first = slot.subcarriers().next().unwrap_or_default();
            let moments = Moments::new(&view, &*self.plan.seen_in(&view)?, &exact, id, first)?;
            let Some(node) = Wideband::new(&moments, moments.own.clone(), slot) else { return Ok(Vec::new()) };
            nodes.push(node.baseline(exact.beams, &view, id, watcher));
        }
        let of_subcarrier = |subcarrier: usize| {
            let is_whole = nodes.iter().all(|node| node[subcarrier].is_some());
            is_whole.then(|| joined(nodes.iter_mut().filter_map(|node| node[subcarrier].take())))
        };
        Ok((0..slot.subcarriers().len()).map(of_subcarrier).collect())
    }
}
