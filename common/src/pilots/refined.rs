//! The two schedulers that search on the true cost. Their work is bounded in steps, so that results repeat.

use rand::RngExt;

use super::conflicts::Conflicts;
use super::contamination::{Contamination, LEAST_GAIN};
use super::descent::Assignment;
use super::{Task, branch_and_bound, neighbourhood};
use crate::Invalid;
use crate::random::Stream;

/// A step is about one evaluation of one user's cost, some 30 ns. The first descent may take a second or two, and
/// what follows it about as long as a default drop's Stage II.
const DESCENT_STEPS: u64 = 50_000_000;
const PROOF_STEPS: u64 = 100_000;
const KICK_STEPS: u64 = 60_000;
const EXHAUSTIVE_STEPS: u64 = 1_000_000_000;
/// Random moves in one kick. One or two would mostly be undone by the descent.
const KICK_MOVES: usize = 3;
/// More plans than this are not worth trying to search whole.
const MOST_PLANS: f64 = 1e15;
/// The depth of the search's recursion.
const MOST_USERS: usize = 1_000;
/// From here on a sparse network is searched by its links.
const MANY_USERS: usize = 100;

/// Descends from `start`. A small network is then searched whole; any other is kicked and descended again. With
/// `is_relative`, a weak user's estimate counts as much as a strong one's.
pub(super) fn search(task: &Task<'_>, is_relative: bool, start: Vec<usize>, rng: &mut Stream) -> Vec<usize> {
    if task.network.is_sparse() && !task.network.is_correlated() && start.len() > MANY_USERS {
        return neighbourhood::descend(&Task { pilots: useful(&start, task.pilots), ..*task }, is_relative, start);
    }
    let cost = &Contamination::new(task, is_relative);
    let (Task { conflicts, watcher, .. }, pilots) = (*task, useful(&start, task.pilots));
    let mut best = Assignment::new(cost, conflicts, start, pilots);
    best.descend(DESCENT_STEPS, watcher);
    if is_searchable(cost, conflicts, pilots) {
        match branch_and_bound::search(cost, conflicts, (best.pilot_of(), best.total()), pilots, PROOF_STEPS, watcher) {
            (optimum, true) => return optimum,
            (better, false) => best = Assignment::new(cost, conflicts, better, pilots),
        }
    }
    let budget = best.steps + KICK_STEPS;
    while best.steps < budget && !watcher.is_stopped() {
        let mut trial = best.clone();
        for _ in 0..KICK_MOVES {
            trial.force(rng.random_range(0..conflicts.users()), rng.random_range(0..pilots));
        }
        trial.descend(budget, watcher);
        best.steps = trial.steps + conflicts.users() as u64;
        if trial.total() < best.total() * (1.0 - LEAST_GAIN) {
            trial.steps = best.steps;
            best = trial;
        }
    }
    best.pilot_of().to_vec()
}

/// The optimum, or a refusal if the search cannot finish.
pub(super) fn exhaustive(task: &Task<'_>, start: Vec<usize>) -> Result<Vec<usize>, Invalid> {
    let (Task { conflicts, watcher, .. }, pilots) = (*task, useful(&start, task.pilots));
    let cost = (conflicts.users() <= MOST_USERS).then(|| Contamination::new(task, false));
    if let Some(cost) = cost.as_ref().filter(|cost| is_searchable(cost, conflicts, pilots)) {
        let mut best = Assignment::new(cost, conflicts, start, pilots);
        best.descend(DESCENT_STEPS, watcher);
        let incumbent = (best.pilot_of(), best.total());
        let (plan, is_optimal) =
            branch_and_bound::search(cost, conflicts, incumbent, pilots, EXHAUSTIVE_STEPS, watcher);
        if is_optimal || watcher.is_stopped() {
            return Ok(plan);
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
