//! Local search on the true cost: single moves and swaps, with incremental updates.

use super::conflicts::Conflicts;
use super::contamination::{Contamination, LEAST_GAIN};
use crate::Watcher;

/// A legal plan with the load on every link under every pilot.
#[derive(Clone)]
pub(super) struct Assignment<'a> {
    cost: &'a Contamination,
    conflicts: &'a Conflicts,
    pilot_of: Vec<usize>,
    senders: Vec<Vec<usize>>,
    /// `[pilot][link]`.
    loads: Vec<f64>,
    /// The cost of each pilot's senders.
    pilot_cost: Vec<f64>,
    /// Users whose cost has been evaluated so far: the measure of work.
    pub steps: u64,
}

impl<'a> Assignment<'a> {
    pub fn new(cost: &'a Contamination, conflicts: &'a Conflicts, pilot_of: Vec<usize>, pilots: usize) -> Self {
        let mut senders = vec![Vec::new(); pilots];
        pilot_of.iter().enumerate().for_each(|(user, &pilot)| senders[pilot].push(user));
        let (loads, pilot_cost) = (vec![0.0; pilots * cost.entry_count()], vec![0.0; pilots]);
        let mut assignment = Self { cost, conflicts, pilot_of, senders, loads, pilot_cost, steps: 0 };
        (0..pilots).for_each(|pilot| assignment.refresh(pilot));
        assignment
    }

    pub fn total(&self) -> f64 {
        self.pilot_cost.iter().sum()
    }

    pub fn pilot_of(&self) -> &[usize] {
        &self.pilot_of
    }

    /// Improves one user after another until none can gain, or until `steps` reaches `budget`.
    pub fn descend(&mut self, budget: u64, watcher: &dyn Watcher) {
        let users = self.pilot_of.len();
        let (mut user, mut unimproved) = (0, 0);
        while unimproved < users && self.steps < budget && !watcher.is_stopped() {
            watcher.advance("steps of the pilot search", self.steps, budget);
            unimproved = if self.improve(user, [0.0; 2]) { 0 } else { unimproved + 1 };
            user = (user + 1) % users;
        }
    }

    /// Puts `user` on `pilot` whatever it costs, by a move or a swap, if either is legal.
    pub fn force(&mut self, user: usize, pilot: usize) {
        match self.blockers(user, pilot) {
            _ if pilot == self.pilot_of[user] => {}
            (None, _) => self.apply(user, pilot, None),
            (Some(other), 1) if self.may_replace(other, user) => self.apply(user, pilot, Some(other)),
            _ => {}
        }
    }

    /// Makes the best move or swap of `user`, if one lowers the cost. A move must save the first of the `margins`, and a swap
    /// the second, as a share of what the movers now add to the cost.
    pub fn improve(&mut self, user: usize, margins: [f64; 2]) -> bool {
        /// On a more crowded pilot only the neighbour in the way is tried as a partner.
        const MOST_PARTNERS: usize = 8;
        let home = self.pilot_of[user];
        let relief = self.change(home, Some(user), None);
        let mut best = (-LEAST_GAIN * self.total(), None);
        for pilot in (0..self.senders.len()).filter(|&pilot| pilot != home) {
            let (blocker, blockers) = self.blockers(user, pilot);
            let partners = match blockers {
                0 if self.senders[pilot].len() <= MOST_PARTNERS => &self.senders[pilot],
                1 => blocker.as_slice(),
                _ => &[],
            };
            let swaps = partners.iter().filter(|&&other| self.may_replace(other, user)).map(|&other| {
                (self.change(home, Some(user), Some(other)) + self.change(pilot, Some(other), Some(user)), Some(other))
            });
            let plain = (blockers == 0).then(|| (relief + self.change(pilot, None, Some(user)), None));
            for (change, partner) in plain.into_iter().chain(swaps) {
                let needed = |partner: Option<usize>| match partner {
                    Some(other) if margins[1] > 0.0 => margins[1] * (relief + self.change(pilot, Some(other), None)),
                    _ => margins[0] * relief,
                };
                if change < best.0 && (margins == [0.0; 2] || change < needed(partner)) {
                    best = (change, Some((pilot, partner)));
                }
            }
            self.steps += ((1 + 2 * partners.len()) * (1 + self.senders[pilot].len())) as u64;
        }
        best.1.map(|(pilot, partner)| self.apply(user, pilot, partner)).is_some()
    }

    /// A neighbour of `user` on `pilot`, and how many there are.
    fn blockers(&self, user: usize, pilot: usize) -> (Option<usize>, usize) {
        self.conflicts.among(user, &self.senders[pilot]).fold((None, 0), |(_, count), other| (Some(other), count + 1))
    }

    /// Whether `other` may take the pilot that `user` gives up.
    fn may_replace(&self, other: usize, user: usize) -> bool {
        self.conflicts.among(other, &self.senders[self.pilot_of[user]]).all(|third| third == user)
    }

    /// How the cost of `pilot` changes when one user leaves it and another joins.
    fn change(&self, pilot: usize, leaving: Option<usize>, joining: Option<usize>) -> f64 {
        let loads = &self.loads[pilot * self.cost.entry_count()..];
        let [less, more] = [leaving, joining].map(|user| user.map(|user| self.cost.load_from(user)));
        let load =
            |link: usize| loads[link] - less.map_or(0.0, |load| load[link]) + more.map_or(0.0, |load| load[link]);
        let senders = self.senders[pilot].iter().copied().filter(|&user| Some(user) != leaving).chain(joining);
        senders.map(|user| self.cost.of_user(user, load)).sum::<f64>() - self.pilot_cost[pilot]
    }

    fn apply(&mut self, user: usize, pilot: usize, partner: Option<usize>) {
        let home = self.pilot_of[user];
        for (mover, to) in [(user, pilot)].into_iter().chain(partner.map(|other| (other, home))) {
            self.senders[self.pilot_of[mover]].retain(|&sender| sender != mover);
            self.senders[to].push(mover);
            self.pilot_of[mover] = to;
        }
        self.refresh(home);
        self.refresh(pilot);
    }

    /// Sums a pilot's loads afresh: gains span too many orders of magnitude for running totals.
    fn refresh(&mut self, pilot: usize) {
        let loads = &mut self.loads[pilot * self.cost.entry_count()..][..self.cost.entry_count()];
        loads.fill(0.0);
        for &user in &self.senders[pilot] {
            loads.iter_mut().zip(self.cost.load_from(user)).for_each(|(sum, load)| *sum += load);
        }
        self.pilot_cost[pilot] =
            self.senders[pilot].iter().map(|&user| self.cost.of_user(user, |link| loads[link])).sum();
    }
}
