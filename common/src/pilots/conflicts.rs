//! The graph of users that may not share a pilot, and its Dsatur colouring.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use crate::network::Network;

/// More users get no matrix.
const MATRIX_USERS: usize = 4_096;

/// Equation 11, extended to BUEs: two users conflict when one site serves both.
pub(super) struct Conflicts {
    /// Ascending, by place.
    neighbours: Vec<Vec<usize>>,
    /// The same as a matrix of bits, if the users are few.
    adjacency: Vec<u64>,
    rues: usize,
}

impl Conflicts {
    pub fn new(network: &Network) -> Self {
        let roster = network.roster();
        let neighbours_of = |&m: &usize| {
            let sharing = network.users()[m].serving.iter().flat_map(|&k| network.served_by(k));
            let mut places: Vec<usize> =
                sharing.filter(|&&other| other != m).map(|&other| roster.place_of(other)).collect();
            places.sort_unstable();
            places.dedup();
            places
        };
        let neighbours: Vec<Vec<usize>> = roster.users().iter().map(neighbours_of).collect();
        let rows = if neighbours.len() <= MATRIX_USERS { neighbours.len() } else { 0 };
        let mut adjacency = vec![0; rows.pow(2).div_ceil(64)];
        for (user, others) in neighbours[..rows].iter().enumerate() {
            for bit in others.iter().map(|other| user * neighbours.len() + other) {
                adjacency[bit / 64] |= 1 << (bit % 64);
            }
        }
        Self { neighbours, adjacency, rues: roster.rues() }
    }

    /// Only the antennas of one user conflict. All count as RUEs, whom every scheduler moves.
    pub fn within_users(network: &Network) -> Self {
        let others =
            |user: Range<usize>| user.clone().map(move |own| user.clone().filter(|&other| other != own).collect());
        let neighbours: Vec<_> = network.grouped(network.roster().users()).into_iter().flat_map(others).collect();
        Self { rues: neighbours.len(), neighbours, adjacency: Vec::new() }
    }

    pub fn users(&self) -> usize {
        self.neighbours.len()
    }

    /// The RUEs have the places below this.
    pub fn rues(&self) -> usize {
        self.rues
    }

    pub fn of(&self, user: usize) -> &[usize] {
        &self.neighbours[user]
    }

    pub fn between(&self, a: usize, b: usize) -> bool {
        let bit = a * self.users() + b;
        self.adjacency
            .get(bit / 64)
            .map_or_else(|| self.of(a).binary_search(&b).is_ok(), |word| word >> (bit % 64) & 1 == 1)
    }

    /// Those of `users` who conflict with `user`.
    pub fn among(&self, user: usize, users: &[usize]) -> impl Iterator<Item = usize> {
        users.iter().copied().filter(move |&other| self.between(user, other))
    }

    /// The BUEs of the busiest MBS.
    pub fn most_bues(&self) -> usize {
        self.neighbours[self.rues..].iter().map(|others| others.len() + 1).max().unwrap_or(0)
    }

    /// Sets `taken[π]` to whether a neighbour of `user` has pilot π: the paper's Xᵢ.
    pub fn mark_taken(&self, user: usize, pilot_of: &[usize], taken: &mut [bool]) {
        taken.fill(false);
        self.of(user).iter().for_each(|&other| taken[pilot_of[other]] = true);
    }

    /// A colour per RUE. Next is the RUE with the most colours around it, then the most neighbours, then the lowest
    /// index; it takes the lowest free colour.
    pub fn dsatur(&self) -> Vec<usize> {
        let mut colours = vec![usize::MAX; self.rues];
        let mut around = vec![Vec::new(); self.rues];
        let urgency = |around: &[Vec<usize>], i: usize| (around[i].len(), self.of(i).len(), Reverse(i));
        let mut waiting: BinaryHeap<_> = (0..self.rues).map(|i| urgency(&around, i)).collect();
        while let Some((_, _, Reverse(rue))) = waiting.pop() {
            // Its entries from before its urgency rose come later.
            if colours[rue] != usize::MAX {
                continue;
            }
            let colour = around[rue].iter().zip(0..).take_while(|&(&seen, rank)| seen == rank).count();
            colours[rue] = colour;
            for &other in self.of(rue).iter().filter(|&&other| colours[other] == usize::MAX) {
                if let Err(place) = around[other].binary_search(&colour) {
                    around[other].insert(place, colour);
                    waiting.push(urgency(&around, other));
                }
            }
        }
        colours
    }
}

/// How many colours or pilots `labels` spans.
pub(super) fn count(labels: &[usize]) -> usize {
    labels.iter().max().map_or(0, |highest| highest + 1)
}
