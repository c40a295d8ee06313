//! What some sites know, from one plan into the next.

use std::collections::{BTreeMap, VecDeque};

use super::Epoch;
use crate::network::Air;
use crate::training::Receiver;
use crate::{C64, Csi, Invalid, Settings};

/// What a site has learnt of a pilot stays if the users who join or leave it have at most this share of its power.
const LARGEST_CHANGE: f64 = 0.1;

/// Some active sites under one plan.
pub struct Stage {
    pub epoch: Epoch,
    pub receiver: Receiver,
    sites: Vec<usize>,
    settings: Settings,
}

impl Stage {
    pub fn new(epoch: Epoch, settings: &Settings, sites: &[usize]) -> Result<Self, Invalid> {
        let receiver = Receiver::new(&epoch.network, &epoch.plan, settings, sites)?;
        Ok(Self { epoch, receiver, sites: sites.to_vec(), settings: *settings })
    }

    /// What its sites receive of the pilots. If there are several plans, the `air` has idle sites and every link too.
    pub fn listen<'a>(&self, air: &'a mut Air) -> Result<&'a [Vec<C64>], Invalid> {
        let Epoch { network, plan, .. } = &self.epoch;
        match self.settings.replan_every {
            Some(_) => air.listen_at(network, &self.sites, plan, self.settings.csi)?,
            None => air.listen(network, plan, self.settings.csi)?,
        }
        Ok(air.observed())
    }

    /// By each user antenna's index in the whole network: its pilot, its pilot power and its gain at `site`.
    fn senders(&self, site: usize) -> BTreeMap<usize, (usize, f64, f64)> {
        let Epoch { network, plan, .. } = &self.epoch;
        let sender = |(m, &gain): (usize, &f64)| {
            let power_w = if self.settings.csi == Csi::Estimated { network.pilot_power_w()[m] } else { 1.0 };
            Some((network.user_index(m), (plan.of_user()[m]?, power_w, gain)))
        };
        network.linked(site).zip(network.gains(site)).filter_map(sender).collect()
    }

    /// For each pilot at `site`: the one that its strongest user had at `old_site` `before`, unless much else has changed.
    fn continued(&self, site: usize, before: &Self, old_site: usize) -> Vec<Option<usize>> {
        let ([now, then], pilots) = ([self.senders(site), before.senders(old_site)], self.epoch.plan.pilots());
        let mut strongest = vec![(0.0, None); pilots];
        for (user, &(pilot, power_w, gain)) in &now {
            if power_w * gain > strongest[pilot].0 {
                strongest[pilot] = (power_w * gain, then.get(user).map(|sender| sender.0));
            }
        }
        let (mut kept_w, mut all_w) = (vec![0.0; pilots], vec![0.0; pilots]);
        let mut then_w = vec![0.0; before.epoch.plan.pilots()];
        then.values().for_each(|&(pilot, power_w, gain)| then_w[pilot] += power_w * gain);
        for (user, &(pilot, power_w, gain)) in &now {
            let same = then.get(user).filter(|sender| (Some(sender.0), sender.1) == (strongest[pilot].1, power_w));
            kept_w[pilot] += same.map_or(0.0, |sender| power_w * (gain + sender.2));
            all_w[pilot] += power_w * gain;
        }
        let is_alike =
            |pilot: usize, old: usize| kept_w[pilot] >= (1.0 - LARGEST_CHANGE / 2.0) * (all_w[pilot] + then_w[old]);
        (0..pilots).map(|pilot| strongest[pilot].1.filter(|&old| is_alike(pilot, old))).collect()
    }
}

/// The stage in force, and those that are to come. The users send a plan's pilots `csi_delay` slots before it takes
/// effect, so no slot has to do without.
pub struct Stages {
    pub now: Stage,
    coming: VecDeque<Stage>,
}

impl Stages {
    pub fn new(now: Stage) -> Self {
        Self { now, coming: VecDeque::new() }
    }

    pub fn push(&mut self, stage: Stage) {
        self.coming.push_back(stage);
    }

    /// The one whose pilots are sent in `slot`.
    pub fn sounded(&mut self, slot: usize) -> &mut Stage {
        let usable = slot + self.now.epoch.network.timeline().csi_delay;
        self.coming.iter_mut().rfind(|stage| stage.epoch.first_slot <= usable).unwrap_or(&mut self.now)
    }

    /// Goes on to the stage of `slot`. Returns whether that is another.
    pub fn enter(&mut self, slot: usize) -> bool {
        let due = self.coming.partition_point(|stage| stage.epoch.first_slot <= slot);
        let Some(next) = self.coming.drain(..due).next_back() else { return false };
        let (before, now) = (std::mem::replace(&mut self.now, next), &mut self.now);
        let index = |stage: &Stage, site: usize| stage.epoch.network.site_index(site);
        let places =
            BTreeMap::from_iter(before.sites.iter().enumerate().map(|(place, &site)| (index(&before, site), place)));
        let heir = |&site: &usize| {
            places.get(&index(now, site)).map(|&place| (place, now.continued(site, &before, before.sites[place])))
        };
        let heirs = Vec::from_iter(now.sites.iter().map(heir));
        now.receiver.inherit(before.receiver, heirs.into_iter());
        true
    }
}
