//! The least-cost plan, by a search that skips only what cannot be better.
//!
//! Pilots are interchangeable, so a user tries the pilots in use and one new one. No user's cost falls when another
//! joins its pilot, so the cost so far plus the noise-only cost of the rest is a lower bound.

use super::conflicts::Conflicts;
use super::contamination::{Contamination, LEAST_GAIN};
use crate::Watcher;

/// Steps between two words with the watcher: a few milliseconds.
const WATCHED_STEPS: u64 = 1 << 17;

/// The best plan found, and whether the search ran to its end within `budget` steps.
pub(super) fn search(
    cost: &Contamination,
    conflicts: &Conflicts,
    incumbent: (&[usize], f64),
    pilots: usize,
    budget: u64,
    watcher: &dyn Watcher,
) -> (Vec<usize>, bool) {
    let order = order(cost, conflicts);
    let mut rest = vec![0.0; order.len() + 1];
    for (depth, &user) in order.iter().enumerate().rev() {
        rest[depth] = rest[depth + 1] + cost.of_user(user, |_| 0.0);
    }
    let mut search = Search {
        cost,
        conflicts,
        rest,
        senders: vec![Vec::new(); pilots],
        pilot_cost: vec![0.0; pilots],
        pilot_of: vec![usize::MAX; order.len()],
        order,
        best: incumbent.0.to_vec(),
        best_cost: incumbent.1,
        steps_left: budget,
        budget,
        watcher,
    };
    search.place(0, 0, 0.0);
    (search.best, search.steps_left > 0)
}

/// An upper bound on the number of plans that differ by more than the names of their pilots.
pub(super) fn plan_count(cost: &Contamination, conflicts: &Conflicts, pilots: usize) -> f64 {
    let order = order(cost, conflicts);
    let clique = order
        .iter()
        .enumerate()
        .take_while(|&(depth, &user)| order[..depth].iter().all(|&other| conflicts.between(user, other)));
    (clique.count()..order.len()).map(|depth| pilots.min(depth + 1) as f64).product()
}

/// The BUEs of the busiest MBS first, since they leave no choice; then the users with the most to lose.
fn order(cost: &Contamination, conflicts: &Conflicts) -> Vec<usize> {
    let busiest = (conflicts.rues()..conflicts.users()).max_by_key(|&bue| conflicts.of(bue).len());
    let forced = |user: usize| busiest.is_some_and(|bue| user == bue || conflicts.between(bue, user));
    let worst = |user: usize| cost.ceiling_of(user);
    // In single precision and as a share, so that stakes which differ only by rounding tie in any units.
    let most = (0..conflicts.users()).map(worst).fold(f64::MIN_POSITIVE, f64::max);
    let at_stake = |user: usize| (worst(user) / most) as f32;
    let mut order: Vec<usize> = (0..conflicts.users()).collect();
    order.sort_by(|&a, &b| forced(b).cmp(&forced(a)).then(at_stake(b).total_cmp(&at_stake(a))));
    order
}

struct Search<'a> {
    cost: &'a Contamination,
    conflicts: &'a Conflicts,
    order: Vec<usize>,
    /// The noise-only cost of the users from each depth on.
    rest: Vec<f64>,
    senders: Vec<Vec<usize>>,
    pilot_cost: Vec<f64>,
    /// `usize::MAX` for a user not yet placed.
    pilot_of: Vec<usize>,
    best: Vec<usize>,
    best_cost: f64,
    steps_left: u64,
    budget: u64,
    watcher: &'a dyn Watcher,
}

impl Search<'_> {
    fn place(&mut self, depth: usize, in_use: usize, so_far: f64) {
        let Some(&user) = self.order.get(depth) else {
            self.best.copy_from_slice(&self.pilot_of);
            self.best_cost = so_far;
            return;
        };
        for pilot in (0..self.senders.len().min(in_use + 1)).rev() {
            if self.steps_left == 0 || self.conflicts.among(user, &self.senders[pilot]).next().is_some() {
                continue;
            }
            self.senders[pilot].push(user);
            let (before, after) = (self.pilot_cost[pilot], self.cost_of(&self.senders[pilot]));
            self.spend(self.senders[pilot].len().pow(2) as u64);
            let with_user = so_far + (after - before);
            if with_user + self.rest[depth + 1] < self.best_cost * (1.0 - LEAST_GAIN) {
                (self.pilot_of[user], self.pilot_cost[pilot]) = (pilot, after);
                self.place(depth + 1, in_use.max(pilot + 1), with_user);
                (self.pilot_of[user], self.pilot_cost[pilot]) = (usize::MAX, before);
            }
            self.senders[pilot].pop();
        }
    }

    fn spend(&mut self, steps: u64) {
        let before = std::mem::replace(&mut self.steps_left, 0);
        let left = before.saturating_sub(steps);
        if left / WATCHED_STEPS != before / WATCHED_STEPS {
            self.watcher.advance("steps of the exhaustive search", self.budget - left, self.budget);
            if self.watcher.is_stopped() {
                return;
            }
        }
        self.steps_left = left;
    }

    fn cost_of(&self, senders: &[usize]) -> f64 {
        let load = |link: usize| senders.iter().map(|&user| self.cost.load_from(user)[link]).sum();
        senders.iter().map(|&user| self.cost.of_user(user, load)).sum()
    }
}
