//! Rates beams in the slot in which they apply, on the whole drop's channels.

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::rates::{Bounder, Sampling};
use hcran_common::replanning::{Decision, Epoch};
use hcran_common::{C64, Invalid, quantise};
use hcran_files::{Outcome, SlotOutcome};
use rayon::prelude::*;

use super::{Frame, Scored, Sounder, Tally, sites_in_the_air, stage_of};
use crate::score::Moment;
use crate::{Error, Options};

/// The entries of an array that is kept for an export: 1.6 GB.
pub(crate) const MOST_KEPT_ENTRIES: usize = 100_000_000;
/// The fewest subcarriers that share the set-up of their bound.
const SHARED_SUBCARRIERS: usize = 4;

/// Refuses to keep a number for every slot, subcarrier, antenna and user if they are too many.
pub fn check_kept_entries(network: &Network) -> Result<(), Invalid> {
    let (timeline, antennas) = (network.timeline(), network.sites().iter().map(|site| site.antennas).sum());
    let entries = [timeline.slots, timeline.subcarriers, antennas, network.users().len()]
        .into_iter()
        .fold(1, usize::saturating_mul);
    Invalid::unless_within("slots × subcarriers × antennas × users to write", entries, 0..=MOST_KEPT_ENTRIES)
}

/// Gives beams per subcarrier and user of a network. As a generic it would move the scoring into a less optimised crate.
type BeamsIn<'a> = dyn FnOnce(&Network) -> Vec<Vec<Vec<C64>>> + 'a;

/// The air of every site that may serve, and the means so far.
pub struct Scorer<'a> {
    drop: &'a NetworkDrop,
    pub(super) options: &'a Options,
    pub(super) sounder: Sounder<'a>,
    /// The place of each of those in a frame.
    places: Vec<usize>,
    pub tally: Tally,
}

impl<'a> Scorer<'a> {
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, options: &'a Options) -> Result<Self, Invalid> {
        let (network, sites) = (drop.network(), &sites_in_the_air(drop.network(), &options.settings));
        if options.keep_slot_beams {
            check_kept_entries(network)?;
        }
        let mut places = vec![0; network.sites().len()];
        sites.iter().enumerate().for_each(|(place, &site)| places[site] = place);
        let sounder = Sounder::new(drop, plan, &options.settings, sites)?;
        let tally = Tally::new(&sounder.stages.now.epoch, options.keep_slot_beams);
        Ok(Self { drop, options, sounder, places, tally })
    }

    /// Takes the next plan, before the first slot in which its pilots are sent.
    pub fn expect(&mut self, decision: &Decision) -> Result<(), Invalid> {
        let settings = &self.options.settings;
        stage_of(decision.epoch(self.drop.network(), settings)?, settings).map(|stage| self.sounder.stages.push(stage))
    }

    /// Adds the next slot, unless the work is stopped first.
    pub fn add(&mut self, row: SlotOutcome, beams: Box<BeamsIn<'_>>) -> Result<(), Error> {
        let frame = self.sounder.frame(self.tally.slots())?;
        let beams = beams(&frame.epoch.network);
        let scored = self.score(Some(&frame), &|subcarrier, into| {
            beams.get(subcarrier).map_or(&[][..], Vec::as_slice).clone_into(into)
        })?;
        self.options.progress.check()?;
        self.tally.add_slot(&frame.epoch, row, scored);
        Ok(())
    }

    /// The rates in a `frame` of the beams that `write` gives for each subcarrier. Without one they get none. They mean nothing once the work is stopped.
    pub(super) fn score(
        &self,
        frame: Option<&Frame>,
        write: &(dyn Fn(usize, &mut Vec<Vec<C64>>) + Sync),
    ) -> Result<Vec<Scored>, Invalid> {
        let Epoch { network, plan, .. } = frame.map_or(&self.sounder.stages.now.epoch, |frame| &frame.epoch);
        let timeline = network.timeline();
        let on = |bounder: &mut Bounder, subcarrier: usize, beams: &mut [Vec<C64>]| {
            let Some(Frame { slot, known, channels, .. }) = frame else {
                let blocks = self
                    .options
                    .weight_bits
                    .map(|bits| quantise::streams(network, &self.options.settings, beams, bits));
                let quantised = blocks.transpose()?.map(|blocks| (Default::default(), blocks));
                return Ok(Scored { quantised, ..Scored::default() });
            };
            let sampling = Sampling {
                draws: self.options.draws.div_ceil(timeline.slots * timeline.subcarriers),
                seed: self.drop.seed(),
                stream: (slot * timeline.subcarriers + subcarrier) as u64,
            };
            let channel_of = |site: usize| {
                self.drop.channel_around(site, [*slot, subcarrier], &channels[subcarrier][self.places[site]])
            };
            let moment = Moment { network, plan, known: &known.vouched()[subcarrier], channel_of };
            moment.score(beams, (None, bounder), self.options, sampling, &self.options.progress.subtask())
        };
        let score = |(bounder, beams): &mut (Bounder, Vec<Vec<C64>>), subcarrier: usize| {
            write(subcarrier, beams);
            Ok(on(bounder, subcarrier, beams)?.with_beams(network, beams, self.tally.wants_beams(subcarrier)))
        };
        let subcarriers = (0..timeline.subcarriers).into_par_iter().with_min_len(SHARED_SUBCARRIERS);
        subcarriers.map_init(Default::default, score).collect()
    }

    /// Puts the slots so far into `outcome`.
    pub fn write(self, outcome: &mut Outcome, realtime: bool) -> Result<(), Error> {
        outcome.settings.iter_mut().for_each(|recorded| recorded.draws = Some(self.options.draws));
        self.tally.write(outcome, self.options.backhaul_delay, realtime, &self.options.progress)
    }
}
