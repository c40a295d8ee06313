//! A drop's channels and what its sites know of them, slot after slot.

use std::sync::Arc;

use hcran_common::network::{Air, Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::replanning::{Epoch, Stage, Stages};
use hcran_common::training::Knowledge;
use hcran_common::{C64, Invalid, Settings};

use super::Renewal;

/// One slot. Its lists are `[subcarrier][site]`.
pub(crate) struct Frame {
    pub slot: usize,
    pub epoch: Epoch,
    pub known: Arc<Knowledge>,
    /// The true ones as `[link][antenna]`, unless the drop holds them.
    pub channels: Vec<Vec<Vec<C64>>>,
}

/// Sends the pilots through the air of some sites.
pub(crate) struct Sounder<'a> {
    network: &'a Network,
    settings: Settings,
    air: Air,
    pub stages: Stages,
    /// If it makes the later plans itself. It must then be asked for every slot.
    pub renewal: Option<Renewal>,
    /// The first slot that has not passed.
    next: usize,
}

impl<'a> Sounder<'a> {
    /// If `settings` plan anew, the `sites` must be all, and only the active ones of each plan listen.
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, settings: &Settings, sites: &[usize]) -> Result<Self, Invalid> {
        let network = drop.network();
        let listening = if settings.replan_every.is_some() { network.roster().sites() } else { sites };
        Ok(Self {
            stages: Stages::new(Stage::new(Epoch::first(network, plan, settings)?, settings, listening)?),
            air: Air::new(network, sites, sites.iter().map(|&site| drop.source(site, plan.pilots())))?,
            settings: *settings,
            renewal: None,
            next: 0,
            network,
        })
    }

    /// Whether there are channels in `slot`. Drawn fading goes on past the last slot, and a given series does not.
    pub fn reaches(&self, slot: usize) -> bool {
        self.air.reaches(self.network, slot)
    }

    /// Goes on to a later `slot` that it reaches.
    pub fn frame(&mut self, slot: usize) -> Result<Frame, Invalid> {
        let (timeline, mut channels) = (self.network.timeline(), Vec::new());
        self.renewal
            .iter_mut()
            .try_for_each(|renewal| renewal.plan(self.network, slot, &self.settings, &mut self.stages))?;
        self.stages.enter(slot);
        let passed = self.next.max(self.stages.now.receiver.horizon(slot))..slot;
        for now in passed.filter(|&earlier| timeline.is_sounded(earlier)).chain([slot]) {
            for subcarrier in 0..timeline.subcarriers {
                self.air.tune(self.network, now, subcarrier);
                if timeline.is_sounded(now) {
                    let stage = self.stages.sounded(now);
                    let observed = stage.listen(&mut self.air)?;
                    stage.receiver.hear(now, observed);
                }
                self.renewal
                    .iter_mut()
                    .for_each(|renewal| renewal.meter.add(self.network, &self.air, subcarrier, |_, _| 0.0));
                channels.extend((now == slot).then(|| self.air.drawn_channels()));
            }
        }
        self.next = slot + 1;
        let stage = &mut self.stages.now;
        Ok(Frame { slot, epoch: stage.epoch.clone(), known: stage.receiver.known(slot).clone(), channels })
    }
}
