//! A protocol with rounds on slots. Each slot is a design of its own, so the threads share them out.

use std::sync::atomic::{AtomicUsize, Ordering};

use hcran_common::network::{NetworkDrop, limits};
use hcran_common::pilots::Plan;
use hcran_common::rounds::{Design, Ensemble, Referee};
use hcran_common::{Invalid, Key, Watcher};
use hcran_files::SlotOutcome;
use rayon::prelude::*;

use super::{Scorer, Slot};
use crate::Options;

/// The designs of each thread between two meetings. They wait in memory until all before them are done.
const DESIGNS_AT_ONCE: usize = 128;

pub(super) struct Rounds<'a> {
    drop: &'a NetworkDrop,
    plan: &'a Plan,
    options: &'a Options,
    /// One per thread, each with the channels of its own slot. It is made when that thread first helps.
    scorers: Vec<Option<Scorer<'a>>>,
}

impl<'a> Rounds<'a> {
    pub fn new(drop: &'a NetworkDrop, plan: &'a Plan, options: &'a Options) -> Self {
        let network = drop.network();
        let entries = network.users().len() * network.sites().iter().map(|site| site.antennas).sum::<usize>();
        // Drawn fading takes 16 numbers for each entry.
        let room = limits::CHANNEL_ENTRIES / (64 * entries).max(1);
        let threads = rayon::current_num_threads().min(network.timeline().slots).min(room).max(1);
        Self { drop, plan, options, scorers: (0..threads).map(|_| None).collect() }
    }

    /// Some slots from `first` on, in order: at least that one, and none after one that the `watcher` cut short.
    pub fn next(&mut self, first: usize, watcher: &dyn Watcher) -> Result<Vec<Slot>, Invalid> {
        let (drop, plan, options, timeline) = (self.drop, self.plan, self.options, self.drop.network().timeline());
        let end = timeline.slots.min(first + self.scorers.len() * DESIGNS_AT_ONCE.div_ceil(timeline.subcarriers));
        let (next, done) = (AtomicUsize::new(first), AtomicUsize::new(first));
        let work = |scorer: &mut Option<Scorer<'a>>| {
            let mut slots = Vec::new();
            let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&slot| slot < end);
            for slot in std::iter::from_fn(take) {
                let made = match scorer {
                    Some(scorer) => design(drop, plan, options, slot, scorer, watcher),
                    None => Scorer::new(drop, plan, options)
                        .and_then(|new| design(drop, plan, options, slot, scorer.insert(new), watcher)),
                };
                let is_last = !made.as_ref().is_ok_and(|made| !made.is_cut_short);
                slots.push((slot, made));
                options.progress.advance(
                    "slots",
                    done.fetch_add(1, Ordering::Relaxed) as u64 + 1,
                    timeline.slots as u64,
                );
                if is_last {
                    break;
                }
            }
            slots
        };
        let mut slots: Vec<_> = self.scorers.par_iter_mut().flat_map_iter(work).collect();
        slots.sort_by_key(|(slot, _)| *slot);
        slots.into_iter().map(|(_, made)| made).collect()
    }
}

/// Each subcarrier is designed on this slot's pilots as a drop of its own. Their messages travel together, so the
/// beams are ready two backhaul delays per round of the slowest later, and are scored on the channels of then.
fn design(
    drop: &NetworkDrop,
    plan: &Plan,
    options: &Options,
    slot: usize,
    scorer: &mut Scorer<'_>,
    watcher: &dyn Watcher,
) -> Result<Slot, Invalid> {
    let (network, settings, key) = (drop.network(), &options.settings, Key::new(drop.seed()));
    let on_subcarrier = |subcarrier: usize| {
        let ensemble = Ensemble::observing(network, plan, settings, key, scorer.listen(slot, subcarrier)?)?;
        ensemble.run(network, Referee::new(network, plan, settings), watcher)
    };
    let designs: Vec<_> = (0..network.timeline().subcarriers).map(on_subcarrier).collect::<Result<_, _>>()?;
    let rounds = designs.iter().map(|design| design.trace.len());
    let (exchanges, slowest) = (rounds.clone().sum(), rounds.max().unwrap_or(0));
    let has_backhaul = network.roster().nodes().len() > 1 && network.timeline().slots > 1;
    // A baseline's one message only serves the bound, and its beams do not wait for it.
    let delay =
        if has_backhaul && !settings.is_baseline() { network.timeline().slots_in(options.backhaul_delay) } else { 0 };
    let (ready, mut row) = (slot + 2 * delay * slowest, SlotOutcome::default());
    row.ready_slot = Some(ready);
    let score =
        |(subcarrier, design): (usize, Design)| Ok((design.ending, scorer.score_in(ready, subcarrier, design.beams)?));
    let subcarriers = designs.into_iter().enumerate().map(score).collect::<Result<_, Invalid>>()?;
    Ok(Slot { row, subcarriers, exchanges, is_cut_short: watcher.is_stopped() })
}
