//! Stage II on a drop with slots and subcarriers.

mod scorer;
mod tally;

pub use scorer::Scorer;
pub(crate) use scorer::{MOST_KEPT_ENTRIES, check_kept_entries};
pub use tally::Tally;

pub use crate::score::{Scored, plan_of};

use std::time::Instant;

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::rounds::tracking::{Cadence, Tracker, Trackers};
use hcran_common::rounds::{Ending, Ensemble, Referee};
use hcran_common::{Invalid, Key, Protocol, Settings, Watcher};
use hcran_files::{Outcome, SlotOutcome};

use crate::{Error, Options};

/// Whether Stage II runs on slots. One slot on one subcarrier under a protocol with rounds is the paper's problem.
pub fn apply(network: &Network, settings: &Settings) -> bool {
    settings.protocol == Protocol::Tracking || !network.timeline().is_single()
}

/// Refuses a protocol with rounds on slots, which only one process can run.
pub fn check_distributed(network: &Network, settings: &Settings, realtime: bool) -> Result<(), Invalid> {
    match settings.protocol {
        Protocol::Tracking => Ok(()),
        _ if realtime => Err(Invalid::new("‹realtime› makes no sense without ‹protocol› tracking")),
        _ if network.timeline().is_single() => Ok(()),
        _ if settings.is_baseline() => Err(Invalid::new(
            "over gRPC a baseline makes one set of ‹beams›, and this drop has several slots or subcarriers; use `solve`",
        )),
        protocol => Err(Invalid::new(format_args!(
            "over gRPC the {protocol} protocol designs one set of beams, and this drop has several slots or subcarriers; \
             use ‹protocol› tracking, or `solve`, which charges each design its delay"
        ))),
    }
}

/// Runs the slots in this process, in simulated time.
pub(crate) fn solve(drop: &NetworkDrop, plan: &Plan, options: &Options, outcome: &mut Outcome) -> Result<(), Error> {
    let (network, began) = (drop.network(), Instant::now());
    let (mut scorer, mut designer) = (Scorer::new(drop, plan, options)?, Designer::new(drop, plan, options)?);
    let deadline = options.deadline.and_then(|deadline| Instant::now().checked_add(deadline));
    let within_a_slot = options.progress.subtask();
    let watcher = within_a_slot.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
    let (slots, mut exchanges) = (network.timeline().slots, 0);
    for slot in 0..slots {
        options.progress.advance("slots", slot as u64, slots as u64);
        let (row, scored, sent) = designer.design(slot, &mut scorer, &watcher)?;
        // A slot that was cut short counts only if the deadline leaves no other.
        if within_a_slot.is_stopped() || (slot > 0 && watcher.is_stopped()) {
            break;
        }
        scorer.tally.add_slot(network, row, scored)?;
        exchanges += sent;
    }
    (outcome.iterations, outcome.messages) = (Some(exchanges), Some(Vec::new()));
    outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
    scorer.write(outcome, false)
}

/// A protocol, from one slot to the next.
struct Designer<'a> {
    drop: &'a NetworkDrop,
    plan: &'a Plan,
    options: &'a Options,
    cadence: Cadence,
    /// Only tracking remembers anything.
    trackers: Option<Trackers<'a>>,
}

/// A slot's row, its beams on each subcarrier, and the exchanges that it took.
type Slot = (SlotOutcome, Vec<Scored>, usize);

impl<'a> Designer<'a> {
    fn new(drop: &'a NetworkDrop, plan: &'a Plan, options: &'a Options) -> Result<Self, Invalid> {
        let (network, settings) = (drop.network(), &options.settings);
        let cadence = Cadence::new(network, settings, options.backhaul_delay);
        let trackers =
            (settings.protocol == Protocol::Tracking).then(|| Trackers::new(network, plan, settings, cadence));
        Ok(Self { drop, plan, options, cadence, trackers: trackers.transpose()? })
    }

    fn design(&mut self, slot: usize, scorer: &mut Scorer<'_>, watcher: &dyn Watcher) -> Result<Slot, Invalid> {
        let network = self.drop.network();
        let Some(trackers) = &mut self.trackers else { return self.design_in_rounds(slot, scorer, watcher) };
        let on_subcarrier = |subcarrier: usize| {
            trackers.design(scorer.listen(slot, subcarrier)?, watcher);
            let is_inaccurate = trackers.nodes().iter().any(Tracker::is_inaccurate);
            scorer.tally.add_design(if is_inaccurate { Ending::Inaccurate } else { Ending::Converged });
            scorer.score(network.beams_by_user(trackers.nodes().iter().flat_map(Tracker::beams).copied()))
        };
        let scored = (0..network.timeline().subcarriers).map(on_subcarrier).collect::<Result<_, _>>()?;
        trackers.end_slot();
        Ok((SlotOutcome::default(), scored, self.cadence.sends_after(slot).into()))
    }

    /// Each subcarrier is designed on this slot's pilots as a drop of its own. Their messages travel together, so the
    /// beams are ready two backhaul delays per round of the slowest later, and are scored on the channels of then.
    fn design_in_rounds(&self, slot: usize, scorer: &mut Scorer<'_>, watcher: &dyn Watcher) -> Result<Slot, Invalid> {
        let (network, settings, key) = (self.drop.network(), &self.options.settings, Key::new(self.drop.seed()));
        let on_subcarrier = |subcarrier: usize| {
            let ensemble = Ensemble::observing(network, self.plan, settings, key, scorer.listen(slot, subcarrier)?)?;
            ensemble.run(network, Referee::new(network, self.plan, settings), watcher)
        };
        let designs: Vec<_> = (0..network.timeline().subcarriers).map(on_subcarrier).collect::<Result<_, _>>()?;
        let rounds = designs.iter().map(|design| design.trace.len());
        let (exchanges, slowest) = (rounds.clone().sum(), rounds.max().unwrap_or(0));
        let has_backhaul = network.roster().nodes().len() > 1 && network.timeline().slots > 1;
        // A baseline's one message only serves the bound, and its beams do not wait for it.
        let delay = if has_backhaul && !settings.is_baseline() {
            network.timeline().slots_in(self.options.backhaul_delay)
        } else {
            0
        };
        let (ready, mut row) = (slot + 2 * delay * slowest, SlotOutcome::default());
        row.ready_slot = Some(ready);
        let score = |(subcarrier, design): (usize, hcran_common::rounds::Design)| {
            scorer.tally.add_design(design.ending);
            scorer.score_in(ready, subcarrier, design.beams)
        };
        Ok((row, designs.into_iter().enumerate().map(score).collect::<Result<_, _>>()?, exchanges))
    }
}
