//! Stage II on a drop with slots and subcarriers.

mod rounds;
mod scorer;
mod tally;

pub(crate) use scorer::MOST_KEPT_ENTRIES;
pub use scorer::{Scorer, check_kept_entries};
pub use tally::Tally;

pub use crate::score::{Scored, plan_of};

use std::time::Instant;

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::rounds::Ending;
use hcran_common::rounds::tracking::{Cadence, Tracker, Trackers};
use hcran_common::{Invalid, Protocol, Settings, Watcher};
use hcran_files::{Outcome, SlotOutcome};

use crate::{Error, Options};
use rounds::Rounds;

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

/// The designs of one slot.
struct Slot {
    row: SlotOutcome,
    subcarriers: Vec<(Ending, Scored)>,
    exchanges: usize,
    is_cut_short: bool,
}

/// Runs the slots in this process, in simulated time.
pub(crate) fn solve(drop: &NetworkDrop, plan: &Plan, options: &Options, outcome: &mut Outcome) -> Result<(), Error> {
    let (network, settings, began) = (drop.network(), &options.settings, Instant::now());
    let (mut scorer, mut rounds) = (Scorer::new(drop, plan, options)?, Rounds::new(drop, plan, options));
    let cadence = Cadence::new(network, settings, options.backhaul_delay);
    let trackers = (settings.protocol == Protocol::Tracking).then(|| Trackers::new(network, plan, settings, cadence));
    let mut trackers = trackers.transpose()?;
    let deadline = options.deadline.and_then(|deadline| Instant::now().checked_add(deadline));
    let within_a_slot = options.progress.subtask();
    let watcher = within_a_slot.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
    let (slots, mut exchanges) = (network.timeline().slots, 0);
    'slots: while scorer.tally.slots() < slots {
        let first = scorer.tally.slots();
        options.progress.advance("slots", first as u64, slots as u64);
        let made = match &mut trackers {
            Some(trackers) => vec![track(network, trackers, cadence, &mut scorer, &watcher)?],
            None => rounds.next(first, &watcher)?,
        };
        for slot in made {
            // A slot that was cut short counts only if the deadline leaves no other.
            if slot.is_cut_short && (scorer.tally.slots() > 0 || within_a_slot.is_stopped()) {
                break 'slots;
            }
            let (endings, scored): (Vec<_>, _) = slot.subcarriers.into_iter().unzip();
            endings.into_iter().for_each(|ending| scorer.tally.add_design(ending));
            scorer.tally.add_slot(network, slot.row, scored)?;
            exchanges += slot.exchanges;
            if slot.is_cut_short {
                break 'slots;
            }
        }
    }
    (outcome.iterations, outcome.messages) = (Some(exchanges), Some(Vec::new()));
    outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
    scorer.write(outcome, false)
}

/// The next slot of tracking.
fn track(
    network: &Network,
    trackers: &mut Trackers,
    cadence: Cadence,
    scorer: &mut Scorer<'_>,
    watcher: &dyn Watcher,
) -> Result<Slot, Invalid> {
    let slot = scorer.tally.slots();
    let on_subcarrier = |subcarrier: usize| {
        trackers.design(scorer.listen(slot, subcarrier)?, watcher);
        let ending =
            if trackers.nodes().iter().any(Tracker::is_inaccurate) { Ending::Inaccurate } else { Ending::Converged };
        Ok((ending, scorer.score(network.beams_by_user(trackers.nodes().iter().flat_map(Tracker::beams).copied()))?))
    };
    let subcarriers = (0..network.timeline().subcarriers).map(on_subcarrier).collect::<Result<_, Invalid>>()?;
    trackers.end_slot();
    let exchanges = cadence.sends_after(slot).into();
    Ok(Slot { row: SlotOutcome::default(), subcarriers, exchanges, is_cut_short: watcher.is_stopped() })
}
