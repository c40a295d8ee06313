//! Plans that ignore the gains.

use rand::seq::{IteratorRandom, SliceRandom};

use super::conflicts::{self, Conflicts};
use crate::random::Stream;

/// Deals the first t pilots to the RUEs' colours at random. The BUEs of each MBS take 0, 1, … in index order.
pub(super) fn deal(conflicts: &Conflicts, colours: &[usize], rng: &mut Stream) -> Vec<usize> {
    let mut pilot_of_colour: Vec<usize> = (0..conflicts::count(colours)).collect();
    pilot_of_colour.shuffle(rng);
    let bues = (conflicts.rues()..conflicts.users()).map(|bue| conflicts.of(bue).partition_point(|&other| other < bue));
    colours.iter().map(|&colour| pilot_of_colour[colour]).chain(bues).collect()
}

/// A pilot each, in the order of the users' indices. `served` is the user in each place.
pub(super) fn orthogonal(served: &[usize]) -> Vec<usize> {
    let mut ascending = served.to_vec();
    ascending.sort_unstable();
    served.iter().map(|user| ascending.partition_point(|other| other < user)).collect()
}

/// Redraws each user's pilot among those that its neighbours leave free, several times over. Starting from a legal
/// plan, this never gets stuck as a single random pass can.
pub(super) fn random(conflicts: &Conflicts, mut pilot_of: Vec<usize>, pilots: usize, rng: &mut Stream) -> Vec<usize> {
    const PASSES: usize = 8;
    let mut taken = vec![false; pilots];
    for user in (0..PASSES).flat_map(|_| 0..conflicts.users()) {
        conflicts.mark_taken(user, &pilot_of, &mut taken);
        pilot_of[user] = (0..pilots).filter(|&pilot| !taken[pilot]).choose(rng).unwrap_or(pilot_of[user]);
    }
    pilot_of
}
