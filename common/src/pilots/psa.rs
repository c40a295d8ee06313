//! The paper's Algorithm 1.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rayon::prelude::*;

use super::Task;
use super::conflicts::Conflicts;
use crate::network::Network;

/// Moves each RUE once, the most contaminated first, to the free pilot where it meets the least contamination.
/// Ties go to the lowest index.
pub(super) fn adjust(task: &Task<'_>, pilot_of: Vec<usize>) -> Vec<usize> {
    if task.network.is_sparse() {
        adjust_on(task, Sparse::new(task.network, task.conflicts), pilot_of)
    } else {
        adjust_on(task, Dense::new(task, &pilot_of), pilot_of)
    }
}

/// Equations 12 to 14: βᵢₘ = ln(1 + rᵢₘ + rₘᵢ) with rᵢₘ = Σ_{k ∈ Kᵢ} αₖₘ / Σ_{k ∈ Kᵢ} αₖᵢ, and 0 for users that
/// conflict. A user with no path to its own sites has no estimate to spoil: its r is 0.
trait Levels {
    /// Σ βᵢₘ over the users on `pilot`. It is summed afresh and in index order each time: running totals would round
    /// differently and break exact ties.
    fn on(&self, rue: usize, pilot: usize, pilot_of: &[usize]) -> f64;

    /// That of every pilot.
    fn on_each(&self, rue: usize, pilot_of: &[usize], levels: &mut [f64]) {
        levels.iter_mut().enumerate().for_each(|(pilot, level)| *level = self.on(rue, pilot, pilot_of));
    }

    /// Notes that `rue` has moved between two `pilots`, and gives the users whose level that may change.
    fn moved(&mut self, rue: usize, pilots: [usize; 2]) -> impl Iterator<Item = usize>;
}

fn adjust_on(task: &Task<'_>, mut levels: impl Levels, mut pilot_of: Vec<usize>) -> Vec<usize> {
    let Task { conflicts, pilots, watcher, .. } = *task;
    // Levels are not negative, so their bits are in their order.
    let key = |rue: usize, level: f64| (level.abs().to_bits(), Reverse(rue));
    let mut keys: Vec<_> = (0..conflicts.rues()).map(|i| key(i, levels.on(i, pilot_of[i], &pilot_of))).collect();
    let (mut waiting, mut taken, mut touched) = (BTreeSet::from_iter(keys.clone()), vec![false; pilots], Vec::new());
    let mut on_each = vec![0.0; pilots];
    while let Some((_, Reverse(rue))) = waiting.pop_last() {
        watcher.advance("users given a pilot", (keys.len() - waiting.len() - 1) as u64, keys.len() as u64);
        if watcher.is_stopped() {
            break;
        }
        conflicts.mark_taken(rue, &pilot_of, &mut taken);
        levels.on_each(rue, &pilot_of, &mut on_each);
        let free = on_each.iter().copied().enumerate().filter(|&(pilot, _)| !taken[pilot]);
        let old = pilot_of[rue];
        let new = free.reduce(|a, b| if b.1 < a.1 { b } else { a }).map_or(old, |best| best.0);
        if new == old {
            continue;
        }
        pilot_of[rue] = new;
        let is_touched = |&other: &usize| other < keys.len() && [old, new].contains(&pilot_of[other]);
        touched.extend(levels.moved(rue, [old, new]).filter(is_touched));
        for other in touched.drain(..) {
            if waiting.remove(&keys[other]) {
                keys[other] = key(other, levels.on(other, pilot_of[other], &pilot_of));
                waiting.insert(keys[other]);
            }
        }
    }
    pilot_of
}

struct Dense {
    /// `[RUE][user]`.
    levels: Vec<f64>,
    /// Per pilot, ascending.
    senders: Vec<Vec<usize>>,
}

impl Dense {
    fn new(&Task { network, conflicts, pilots, .. }: &Task<'_>, pilot_of: &[usize]) -> Self {
        let served = network.roster().users();
        let users = served.len();
        let mut ratios = vec![0.0; users * users];
        for (i, &user) in served.iter().enumerate() {
            let row = &mut ratios[i * users..][..users];
            for &k in &network.users()[user].serving {
                let gains = network.gains(k);
                row.iter_mut().zip(served).for_each(|(sum, &m)| *sum += gains[m]);
            }
            let scale = if row[i] > 0.0 { row[i].recip() } else { 0.0 };
            row.iter_mut().for_each(|ratio| *ratio *= scale);
        }
        for i in 0..conflicts.rues() {
            for m in i + 1..users {
                let level = (1.0 + ratios[i * users + m] + ratios[m * users + i]).ln();
                (ratios[i * users + m], ratios[m * users + i]) = (level, level);
            }
            conflicts.of(i).iter().chain([&i]).for_each(|&m| ratios[i * users + m] = 0.0);
        }
        ratios.truncate(conflicts.rues() * users);
        let mut senders = vec![Vec::new(); pilots];
        pilot_of.iter().enumerate().for_each(|(user, &pilot)| senders[pilot].push(user));
        Self { levels: ratios, senders }
    }
}

impl Levels for Dense {
    fn on(&self, rue: usize, pilot: usize, pilot_of: &[usize]) -> f64 {
        self.senders[pilot].iter().map(|&other| self.levels[rue * pilot_of.len() + other]).sum()
    }

    fn moved(&mut self, rue: usize, [old, new]: [usize; 2]) -> impl Iterator<Item = usize> {
        self.senders[old].retain(|&other| other != rue);
        let place = self.senders[new].partition_point(|&other| other < rue);
        self.senders[new].insert(place, rue);
        self.senders[old].iter().chain(&self.senders[new]).copied()
    }
}

/// Per RUE, the users with a β above 0, ascending.
struct Sparse(Vec<Vec<(usize, f64)>>);

impl Sparse {
    fn new(network: &Network, conflicts: &Conflicts) -> Self {
        let (roster, serving) = (network.roster(), |m: usize| network.users()[m].serving.iter());
        let own = |m: usize| serving(m).map(|&k| network.gain(k, m)).sum::<f64>();
        let scales: Vec<f64> =
            (0..network.users().len()).map(own).map(|own| if own > 0.0 { own.recip() } else { 0.0 }).collect();
        let row = |terms: &mut Vec<(usize, f64)>, (rue, &i): (usize, &usize)| {
            let suffered = serving(i).flat_map(|&k| network.linked(k).zip(network.gains(k)));
            let caused =
                network.reaching(i).iter().flat_map(|(k, gain)| network.served_by(*k).iter().map(move |&m| (m, gain)));
            terms.clear();
            terms.extend(suffered.map(|(m, gain)| (roster.place_of(m), gain * scales[i])));
            terms.extend(caused.map(|(m, gain)| (roster.place_of(m), gain * scales[m])));
            terms.retain(|&(other, _)| other != rue && conflicts.of(rue).binary_search(&other).is_err());
            terms.sort_by_key(|&(other, _)| other);
            let level = |terms: &[(usize, f64)]| (terms[0].0, terms.iter().fold(1.0, |sum, term| sum + term.1).ln());
            let mut row = Vec::with_capacity(terms.len());
            row.extend(terms.chunk_by(|a, b| a.0 == b.0).map(level));
            row
        };
        Self(roster.users()[..conflicts.rues()].par_iter().enumerate().map_init(Vec::new, row).collect())
    }
}

impl Levels for Sparse {
    fn on(&self, rue: usize, pilot: usize, pilot_of: &[usize]) -> f64 {
        self.0[rue].iter().filter(|&&(other, _)| pilot_of[other] == pilot).map(|&(_, level)| level).sum()
    }

    fn on_each(&self, rue: usize, pilot_of: &[usize], levels: &mut [f64]) {
        levels.fill(0.0);
        self.0[rue].iter().for_each(|&(other, level)| levels[pilot_of[other]] += level);
    }

    fn moved(&mut self, rue: usize, _: [usize; 2]) -> impl Iterator<Item = usize> {
        self.0[rue].iter().map(|&(other, _)| other)
    }
}
