//! The slots of a drop in this process and in simulated time: the air, then knowledge, then beams, then their rates.

use std::collections::BTreeMap;
use std::time::Instant;

use hcran_common::network::{Network, NetworkDrop, limits};
use hcran_common::pilots::Plan;
use hcran_common::replanning::Epoch;
use hcran_common::rounds::{Designer, SlotDesign, is_heavy};
use hcran_common::{Invalid, Key, Watcher};
use hcran_files::{Outcome, SlotOutcome};
use rayon::prelude::*;

use super::{Frame, Renewal, Scored, Scorer};
use crate::{Error, Options};

/// The channel entries of a thread's share of a batch, and the most slots in that share.
const BATCH_ENTRIES: usize = 30_000;
const BATCH_SLOTS: usize = 32;

pub(crate) fn solve(drop: &NetworkDrop, plan: &Plan, options: &Options, outcome: &mut Outcome) -> Result<(), Error> {
    let (network, slots, began) = (drop.network(), drop.network().timeline().slots, Instant::now());
    let mut queue = Queue {
        scorer: Scorer::new(drop, plan, options)?,
        waiting: BTreeMap::new(),
        scored: BTreeMap::new(),
        exchanges: 0,
    };
    let (settings, delay, mut epoch) =
        (&options.settings, options.backhaul_delay, queue.scorer.sounder.stages.now.epoch.clone());
    queue.scorer.sounder.renewal = Renewal::new(network, &epoch, settings, delay, false);
    let mut designer = Designer::new(&epoch.network, plan, settings, Key::new(drop.seed()), delay, slots)?;
    let deadline = options.deadline.and_then(|deadline| Instant::now().checked_add(deadline));
    let within_a_slot = options.progress.subtask();
    let watcher = within_a_slot.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
    let (size, mut next) = (batch_size(network), 0);
    while next < slots && (next == 0 || !watcher.is_stopped()) {
        options.progress.advance("slots", next as u64, slots as u64);
        let frames: Vec<Frame> =
            (next..slots.min(next + size)).map(|slot| queue.scorer.sounder.frame(slot)).collect::<Result<_, _>>()?;
        for frames in frames.chunk_by(|a, b| a.epoch.number == b.epoch.number) {
            if std::mem::replace(&mut epoch, frames[0].epoch.clone()).number != epoch.number {
                designer.enter(&epoch, settings)?;
            }
            let known = Vec::from_iter(frames.iter().map(|frame| &frame.known.expected[..]));
            // A slot that was cut short counts only if the deadline leaves no other.
            let designs = (frames[0].slot..).zip(designer.design(&known, &watcher)?);
            for (slot, design) in designs.take_while(|(slot, design)| *slot == 0 || !design.is_cut_short) {
                queue.waiting.insert((slot + design.wait.unwrap_or(0), slot), (epoch.clone(), design));
            }
        }
        next += frames.len();
        queue.score(network, next, &frames, &within_a_slot)?;
    }
    while let Some(&(ready, _)) = queue.waiting.keys().next().filter(|_| !within_a_slot.is_stopped()) {
        let frame = queue.scorer.sounder.reaches(ready).then(|| queue.scorer.sounder.frame(ready)).transpose()?;
        queue.score(network, ready + 1, frame.as_slice(), &within_a_slot)?;
    }
    (outcome.iterations, outcome.messages) = (Some(queue.exchanges), Some(Vec::new()));
    outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
    queue.scorer.write(outcome, false)
}

/// So many slots go through each stage together. Stopping the work loses them, so large ones go one per thread.
fn batch_size(network: &Network) -> usize {
    let antennas: usize = network.roster().sites().iter().map(|&k| network.sites()[k].antennas).sum();
    let entries = (antennas * network.users().len()).saturating_mul(network.timeline().subcarriers).max(1);
    let is_heavy = network.roster().nodes().any(|node| is_heavy(network, node));
    let share = if is_heavy { 1 } else { (BATCH_ENTRIES / entries).clamp(1, BATCH_SLOTS) };
    (share * rayon::current_num_threads()).min(limits::CHANNEL_ENTRIES / 8 / entries).max(1)
}

/// The slots between their design and the tally, which takes them in order.
struct Queue<'a> {
    scorer: Scorer<'a>,
    /// By the slot in which its beams are ready, and then its own.
    waiting: BTreeMap<(usize, usize), (Epoch, SlotDesign)>,
    scored: BTreeMap<usize, (Epoch, SlotOutcome, SlotDesign, Vec<Scored>)>,
    exchanges: usize,
}

impl Queue<'_> {
    /// Scores the beams that are ready before the slot `end`, each in its entry of `frames` if there is one.
    fn score(&mut self, network: &Network, end: usize, frames: &[Frame], watcher: &dyn Watcher) -> Result<(), Invalid> {
        let later = self.waiting.split_off(&(end, 0));
        let weights = network.roster().nodes().map(|node| network.node_beam_length(node)).sum::<usize>();
        let entries = (later.len() + self.scored.len()) * weights * network.timeline().subcarriers;
        Invalid::unless_within("weights that wait out the ‹backhaul_delay›", entries, 0..=limits::CHANNEL_ENTRIES)?;
        let ready = Vec::from_iter(std::mem::replace(&mut self.waiting, later));
        let score = |((ready, slot), (epoch, mut design)): ((usize, usize), (Epoch, SlotDesign))| {
            let (frame, mut row) = (frames.iter().find(|frame| frame.slot == ready), SlotOutcome::default());
            row.ready_slot = design.wait.map(|_| ready);
            let (bundles, width) = (std::mem::take(&mut design.beams), self.scorer.options.settings.bundle as usize);
            let scored =
                self.scorer.score(frame, &|at, beams| epoch.network.split_by_user(&bundles[at / width], beams))?;
            Ok((!watcher.is_stopped()).then_some((slot, (epoch, row, design, scored))))
        };
        let scored: Vec<_> = ready.into_par_iter().map(score).collect::<Result<_, Invalid>>()?;
        self.scored.extend(scored.into_iter().flatten());
        while let Some((epoch, row, design, scored)) = self.scored.remove(&self.scorer.tally.slots()) {
            design.endings.into_iter().for_each(|ending| self.scorer.tally.add_design(ending));
            self.scorer.tally.add_slot(&epoch, row, scored);
            self.exchanges += design.exchanges;
        }
        Ok(())
    }
}
