//! Colouring with fewer colours than Dsatur, by tabu search (Hertz and de Werra's Tabucol).

use rand::RngExt;

use super::conflicts::{self, Conflicts};
use crate::Watcher;
use crate::random::Stream;

/// Steps per pair of RUEs for a colour that would shorten τ, and for one that would not.
const EFFORT: u64 = 4_000;
const IDLE_EFFORT: u64 = 100;
/// The most steps for one colour, and for all of them: about a second, and a few.
const STEPS_PER_COLOUR: u64 = 200_000_000;
const MOST_STEPS: u64 = 1_000_000_000;

/// Removes one colour after another from the RUEs' `colours`, until a clique forbids it or the search gives up.
/// It tries less hard once no more than `enough` are left, since τ cannot fall any further.
pub(super) fn fewest_colours(
    conflicts: &Conflicts,
    mut colours: Vec<usize>,
    enough: usize,
    rng: &mut Stream,
    watcher: &dyn Watcher,
) -> Vec<usize> {
    let (rues, floor, mut spent) = (conflicts.rues() as u64, large_clique(conflicts), 0);
    // Dsatur is exact on bipartite graphs, so two colours never suffice where it needed three.
    while conflicts::count(&colours) > floor.max(3) && spent < MOST_STEPS {
        let count = conflicts::count(&colours);
        let effort = if count > enough { EFFORT } else { IDLE_EFFORT };
        let budget = spent + (effort * rues * rues).min(STEPS_PER_COLOUR);
        let mut may_go_on = |steps: u64| {
            spent += steps;
            watcher.advance("steps of the colouring", spent, MOST_STEPS + STEPS_PER_COLOUR);
            spent < budget && !watcher.is_stopped()
        };
        match recolour(conflicts, &colours, count - 1, &mut may_go_on, rng) {
            Some(fewer) => colours = fewer,
            None => break,
        }
    }
    colours
}

/// The size of the largest clique that grows greedily from some RUE, of those that there are steps for.
fn large_clique(conflicts: &Conflicts) -> usize {
    let (mut largest, mut spent) = (0, 0);
    for rue in 0..conflicts.rues() {
        if conflicts.of(rue).len() < largest || spent > STEPS_PER_COLOUR {
            continue;
        }
        let (mut size, mut common) = (1, conflicts.of(rue).to_vec());
        while let Some(&next) = common.iter().max_by_key(|&&other| conflicts.of(other).len()) {
            spent += common.len() as u64;
            common.retain(|&other| conflicts.between(next, other));
            size += 1;
        }
        largest = largest.max(size);
    }
    largest
}

/// Looks for a legal colouring with `count` colours. Each move recolours one clashing RUE so that the fewest clashes
/// remain, and may not be undone for a while. A step is one RUE or one candidate move looked at, and
/// `may_go_on` is told of them.
fn recolour(
    conflicts: &Conflicts,
    start: &[usize],
    count: usize,
    may_go_on: &mut dyn FnMut(u64) -> bool,
    rng: &mut Stream,
) -> Option<Vec<usize>> {
    let mut colours: Vec<usize> =
        start.iter().map(|&c| if c < count { c } else { rng.random_range(0..count) }).collect();
    // `[RUE][colour]`: its neighbours of that colour, and the move until which it may not take that colour.
    let mut around = vec![0_i64; colours.len() * count];
    let mut tabu_until = vec![0_u64; around.len()];
    for rue in 0..colours.len() {
        conflicts.of(rue).iter().for_each(|&other| around[rue * count + colours[other]] += 1);
    }
    let mut clashes = (0..colours.len()).map(|rue| around[rue * count + colours[rue]]).sum::<i64>() / 2;
    let (mut fewest, mut steps, mut turn) = (clashes, 0, 0);

    while may_go_on(steps) && clashes > 0 {
        turn += 1;
        let (mut best, mut ties, mut clashing) = (None, 0_u32, 0);
        for (rue, &colour) in colours.iter().enumerate().filter(|&(rue, &colour)| around[rue * count + colour] > 0) {
            clashing += 1;
            for to in (0..count).filter(|&to| to != colour) {
                let change = around[rue * count + to] - around[rue * count + colour];
                let allowed = tabu_until[rue * count + to] < turn || clashes + change < fewest;
                let least = best.map_or(i64::MAX, |(least, _, _)| least);
                if allowed && change <= least {
                    ties = if change < least { 1 } else { ties + 1 };
                    if ties == 1 || rng.random_range(0..ties) == 0 {
                        best = Some((change, rue, to));
                    }
                }
            }
        }
        steps = colours.len() as u64 + clashing * count as u64;
        let Some((change, rue, to)) = best else { continue };
        let from = std::mem::replace(&mut colours[rue], to);
        // An occasional long ban breaks the cycles that short ones fall into.
        let longest = if turn % 64 == 0 { 200 } else { 10 };
        tabu_until[rue * count + from] = turn + rng.random_range(1..=longest) + clashing * 3 / 5;
        for &other in conflicts.of(rue) {
            around[other * count + from] -= 1;
            around[other * count + to] += 1;
        }
        clashes += change;
        fewest = fewest.min(clashes);
    }
    (clashes == 0).then_some(colours)
}
