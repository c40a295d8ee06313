//! The two schedulers that search on the true cost. Their work is bounded in steps, so that results repeat.

use rand::RngExt;

use super::branch_and_bound;
use super::conflicts::Conflicts;
use super::contamination::Contamination;
use super::descent::Assignment;
use crate::Invalid;
use crate::random::Stream;

/// A step is about one evaluation of one user's cost.
const DESCENT_STEPS: u64 = 50_000_000;
const PROOF_STEPS: u64 = 100_000;
const KICK_STEPS: u64 = 60_000;
const EXHAUSTIVE_STEPS: u64 = 1_000_000_000;
/// More plans than this are not worth trying to search whole.
const MOST_PLANS: f64 = 1e15;
/// The depth of the search's recursion.
const MOST_USERS: usize = 1_000;

/// Descends from `start`. A small network is then searched whole; any other is kicked and descended again.
pub(super) fn search(
    cost: &Contamination,
    conflicts: &Conflicts,
    start: Vec<usize>,
    pilots: usize,
    rng: &mut Stream,
) -> Vec<usize> {
    let pilots = useful(&start, pilots);
    let mut best = Assignment::new(cost, conflicts, start, pilots);
    best.descend(DESCENT_STEPS);
    if is_searchable(cost, conflicts, pilots) {
        match branch_and_bound::search(cost, conflicts, (best.pilot_of(), best.total()), pilots, PROOF_STEPS) {
            (optimum, true) => return optimum,
            (better, false) => best = Assignment::new(cost, conflicts, better, pilots),
        }
    }
    let budget = best.steps + KICK_STEPS;
    while best.steps < budget {
        let mut trial = best.clone();
        for _ in 0..3 {
            trial.force(rng.random_range(0..conflicts.users()), rng.random_range(0..pilots));
        }
        trial.descend(budget);
        best.steps = trial.steps + conflicts.users() as u64;
        if trial.total() < best.total() {
            trial.steps = best.steps;
            best = trial;
        }
    }
    best.pilot_of().to_vec()
}

/// The optimum, or a refusal if the search cannot finish.
pub(super) fn exhaustive(
    cost: &Contamination,
    conflicts: &Conflicts,
    start: Vec<usize>,
    pilots: usize,
) -> Result<Vec<usize>, Invalid> {
    let pilots = useful(&start, pilots);
    if is_searchable(cost, conflicts, pilots) {
        let mut best = Assignment::new(cost, conflicts, start, pilots);
        best.descend(DESCENT_STEPS);
        let incumbent = (best.pilot_of(), best.total());
        if let (optimum, true) = branch_and_bound::search(cost, conflicts, incumbent, pilots, EXHAUSTIVE_STEPS) {
            return Ok(optimum);
        }
    }
    Err(Invalid::field(
        "scheduler",
        format_args!("`exhaustive` on {} users and {pilots} pilots, too large to finish", conflicts.users()),
        format_args!("at most {MOST_PLANS:e} plans and {EXHAUSTIVE_STEPS} steps; use `refined` or fewer users"),
    ))
}

/// More pilots than users add no new plan.
fn useful(start: &[usize], pilots: usize) -> usize {
    pilots.min(start.len()).max(super::conflicts::count(start))
}

fn is_searchable(cost: &Contamination, conflicts: &Conflicts, pilots: usize) -> bool {
    conflicts.users() <= MOST_USERS && branch_and_bound::plan_count(cost, conflicts, pilots) <= MOST_PLANS
}
