//! The paper's Algorithm 1.

use super::Task;
use super::conflicts::Conflicts;
use crate::network::Network;

/// Moves each RUE once, the most contaminated first, to the free pilot where it meets the least contamination.
/// Ties go to the lowest index.
pub(super) fn adjust(task: &Task<'_>, mut pilot_of: Vec<usize>) -> Vec<usize> {
    let Task { network, conflicts, pilots, watcher } = *task;
    let users = conflicts.users();
    let levels = levels(network, conflicts);
    let mut senders = vec![Vec::new(); pilots];
    pilot_of.iter().enumerate().for_each(|(user, &pilot)| senders[pilot].push(user));
    // Summed afresh and in index order each time: running totals would round differently and break exact ties.
    let level_on =
        |rue: usize, senders: &[usize]| senders.iter().map(|&other| levels[rue * users + other]).sum::<f64>();

    let mut waiting: Vec<(usize, f64)> =
        (0..conflicts.rues()).map(|i| (i, level_on(i, &senders[pilot_of[i]]))).collect();
    let mut taken = vec![false; pilots];
    while let Some(worst) = (0..waiting.len()).reduce(|a, b| if waiting[b].1 > waiting[a].1 { b } else { a }) {
        watcher.advance("users given a pilot", (conflicts.rues() - waiting.len()) as u64, conflicts.rues() as u64);
        if watcher.is_stopped() {
            break;
        }
        let (rue, _) = waiting.remove(worst);
        conflicts.mark_taken(rue, &pilot_of, &mut taken);
        let free = (0..pilots).filter(|&pilot| !taken[pilot]).map(|pilot| (pilot, level_on(rue, &senders[pilot])));
        let old = pilot_of[rue];
        let new = free.reduce(|a, b| if b.1 < a.1 { b } else { a }).map_or(old, |best| best.0);
        if new == old {
            continue;
        }
        pilot_of[rue] = new;
        senders[old].retain(|&other| other != rue);
        let place = senders[new].partition_point(|&other| other < rue);
        senders[new].insert(place, rue);
        for (other, level) in waiting.iter_mut().filter(|(other, _)| [old, new].contains(&pilot_of[*other])) {
            *level = level_on(*other, &senders[pilot_of[*other]]);
        }
    }
    pilot_of
}

/// Equations 12 to 14 as `[RUE][user]`: βᵢₘ = ln(1 + rᵢₘ + rₘᵢ) with rᵢₘ = Σ_{k ∈ Kᵢ} αₖₘ / Σ_{k ∈ Kᵢ} αₖᵢ,
/// and 0 for users that conflict. A user with no path to its own sites has no estimate to spoil: its r is 0.
fn levels(network: &Network, conflicts: &Conflicts) -> Vec<f64> {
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
    ratios
}
