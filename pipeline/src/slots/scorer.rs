//! Scores beams slot after slot, on the whole drop's channels.

use hcran_common::network::{Air, Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::rates::Sampling;
use hcran_common::{C64, Invalid};
use hcran_files::Outcome;

use super::{Scored, Tally};
use crate::score::Moment;
use crate::{Error, Options, Progress};

/// The entries of an array that is kept for an export: 1.6 GB.
pub(crate) const MOST_KEPT_ENTRIES: usize = 100_000_000;

/// Refuses to keep a number for every slot, subcarrier, antenna and user if they are too many.
pub fn check_kept_entries(network: &Network) -> Result<(), Invalid> {
    let (timeline, antennas) = (network.timeline(), network.sites().iter().map(|site| site.antennas).sum());
    let entries = [timeline.slots, timeline.subcarriers, antennas, network.users().len()]
        .into_iter()
        .fold(1, usize::saturating_mul);
    Invalid::unless_within("slots × subcarriers × antennas × users to write", entries, 0..=MOST_KEPT_ENTRIES)
}

/// The channels of every active site, and the means so far.
pub struct Scorer<'a> {
    drop: &'a NetworkDrop,
    plan: Plan,
    options: &'a Options,
    within_a_slot: Progress,
    air: Air,
    /// The place of each active site in the air.
    places: Vec<usize>,
    /// The slot and the subcarrier last listened to.
    heard: Option<(usize, usize)>,
    pub tally: Tally,
}

impl<'a> Scorer<'a> {
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, options: &'a Options) -> Result<Self, Invalid> {
        let network = drop.network();
        if options.keep_slot_beams {
            check_kept_entries(network)?;
        }
        let mut places = vec![0; network.sites().len()];
        network.roster().sites().iter().enumerate().for_each(|(place, &site)| places[site] = place);
        Ok(Self {
            air: Air::of_drop(drop, plan)?,
            tally: Tally::new(network, options.keep_slot_beams),
            within_a_slot: options.progress.subtask(),
            plan: plan.clone(),
            heard: None,
            drop,
            options,
            places,
        })
    }

    /// What each active site receives in this slot, on this subcarrier.
    pub(super) fn listen(&mut self, slot: usize, subcarrier: usize) -> Result<&[Vec<C64>], Invalid> {
        if self.heard.replace((slot, subcarrier)) != Some((slot, subcarrier)) {
            self.air.tune(self.drop.network(), slot, subcarrier);
            self.air.listen(self.drop.network(), &self.plan, self.options.settings.csi)?;
        }
        Ok(self.air.observed())
    }

    /// Scores `beams` where it last listened.
    pub(super) fn score(&self, beams: Vec<Vec<C64>>) -> Result<Scored, Invalid> {
        let (network, timeline) = (self.drop.network(), self.drop.network().timeline());
        let (slot, subcarrier) = self.heard.unwrap_or_default();
        let sampling = Sampling {
            draws: self.options.draws.div_ceil(timeline.slots * timeline.subcarriers),
            seed: self.drop.seed(),
            stream: (slot * timeline.subcarriers + subcarrier) as u64,
        };
        let channel_of =
            |site: usize| self.drop.channel_around(site, [slot, subcarrier], self.air.channel(self.places[site]));
        let moment = Moment { network, plan: &self.plan, observed: self.air.observed(), channel_of };
        moment.score(beams, None, self.options, sampling, &self.within_a_slot)
    }

    /// Scores `beams` in `slot`. Past the end of a given series they get no rates.
    pub fn score_in(&mut self, slot: usize, subcarrier: usize, mut beams: Vec<Vec<C64>>) -> Result<Scored, Invalid> {
        let network = self.drop.network();
        if self.air.reaches(network, slot) {
            self.listen(slot, subcarrier)?;
            return self.score(beams);
        }
        let blocks = self.options.weight_bits.map(|bits| hcran_common::quantise::beams(network, &mut beams, bits));
        let quantised = blocks.transpose()?.map(|blocks| (Default::default(), blocks));
        Ok(Scored { beams, quantised, ..Scored::default() })
    }

    /// Puts the slots so far into `outcome`.
    pub fn write(self, outcome: &mut Outcome, realtime: bool) -> Result<(), Error> {
        outcome.settings.iter_mut().for_each(|recorded| recorded.draws = Some(self.options.draws));
        self.tally.write(outcome, self.drop.network(), self.options.backhaul_delay, realtime, &self.options.progress)
    }
}
