//! A drop's channels and what its sites know of them, slot after slot.

use hcran_common::network::{Air, Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::training::{Knowledge, Receiver};
use hcran_common::{C64, Csi, Invalid, Settings};

/// One slot. Its lists are `[subcarrier][site]`.
pub(crate) struct Frame {
    pub slot: usize,
    pub known: Knowledge,
    /// The true ones, as `[link][antenna]`.
    pub channels: Vec<Vec<Vec<C64>>>,
}

/// Sends the pilots through the air of some sites.
pub(crate) struct Sounder<'a> {
    network: &'a Network,
    plan: Plan,
    csi: Csi,
    air: Air,
    receiver: Receiver,
    /// The first slot that has not passed.
    next: usize,
}

impl<'a> Sounder<'a> {
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, settings: &Settings, sites: &[usize]) -> Result<Self, Invalid> {
        let network = drop.network();
        Ok(Self {
            receiver: Receiver::new(network, plan, settings, sites)?,
            air: Air::new(network, sites, sites.iter().map(|&site| drop.source(site, plan.pilots())))?,
            plan: plan.clone(),
            csi: settings.csi,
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
        let passed = self.next.max(self.receiver.horizon(slot))..slot;
        for now in passed.filter(|&earlier| timeline.is_sounded(earlier)).chain([slot]) {
            for subcarrier in 0..timeline.subcarriers {
                self.air.tune(self.network, now, subcarrier);
                if timeline.is_sounded(now) {
                    self.air.listen(self.network, &self.plan, self.csi)?;
                    self.receiver.hear(now, self.air.observed());
                }
                channels.extend((now == slot).then(|| self.air.channels().map(<[C64]>::to_vec).collect()));
            }
        }
        self.next = slot + 1;
        Ok(Frame { slot, known: self.receiver.known(slot).clone(), channels })
    }
}
