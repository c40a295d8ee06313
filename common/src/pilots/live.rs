//! Stage I while the network runs: a user keeps its pilot unless it must give it up, or another is clearly better.

use std::collections::VecDeque;

use super::conflicts::{self, Conflicts};
use super::contamination::Contamination;
use super::descent::Assignment;
use super::{Plan, Task, baselines};
use crate::beamforming::objectives;
use crate::network::Network;
use crate::{Csi, Invalid, Model, Scheduler, Settings};

/// A change of pilot must save this share of the error that its users suffer and cause.
const MARGIN: f64 = 0.3;
const PASSES: usize = 3;
/// Per user, the evictions after which the pilots count as too few.
const EVICTIONS: usize = 10;

/// The pilots of `network`, whose users were in other clusters `before`, under `last`. τ is the least from the τ asked for
/// at which all find a pilot.
pub(crate) fn renew(network: &Network, settings: &Settings, before: &Network, last: &Plan) -> Result<Plan, Invalid> {
    let (roster, served, conflicts) = (network.roster(), network.roster().users(), Conflicts::new(network));
    let (asked, min_pilots) = (network.layout().pilots, conflicts::count(&conflicts.dsatur()));
    let apart = |pilots: usize| Plan::from_places(network, min_pilots, pilots, &baselines::orthogonal(served));
    match (settings.csi, settings.scheduler) {
        (Csi::Known, _) => return Plan::unsent(network),
        (Csi::Perfect, _) => return apart(network.users().len()),
        (_, Some(Scheduler::Orthogonal)) => return apart(asked.max(served.len())),
        _ => {}
    }
    let shares = network.layout().shared_pilots
        && settings.model == Model::Exact
        && asked < min_pilots.max(conflicts.most_bues());
    let (conflicts, least) = if shares {
        (Conflicts::within_users(network), served.iter().map(|&m| network.users()[m].antennas).max())
    } else {
        (conflicts, roster.sites().iter().map(|&k| network.served_by(k).len()).max())
    };
    let held = Vec::from_iter(served.iter().map(|&m| last.of_user()[m]));
    let mut order = Vec::from_iter(0..served.len());
    order.sort_by_key(|&user| network.users()[served[user]].serving != before.users()[served[user]].serving);
    let mut pilots = asked.max(least.unwrap_or(0));
    let legal = loop {
        Plan::check_length(network, pilots)?;
        match repaired(&conflicts, &held, &order, pilots) {
            Some(legal) => break legal,
            None => pilots += 1,
        }
    };
    if matches!(settings.scheduler, Some(Scheduler::Dsatur | Scheduler::Random)) {
        return Plan::from_places(network, min_pilots, pilots, &legal);
    }
    let task = Task { network, conflicts: &conflicts, pilots, watcher: &() };
    let cost = Contamination::new(&task, objectives::utility(settings).is_fair());
    let useful = pilots.min(served.len()).max(conflicts::count(&legal));
    let mut assignment = Assignment::new(&cost, &conflicts, legal, useful);
    for user in (0..PASSES).flat_map(|_| 0..served.len()) {
        let is_free = held[user] != Some(assignment.pilot_of()[user]);
        assignment.improve(user, [if is_free { 0.0 } else { MARGIN }, MARGIN]);
    }
    Plan::from_places(network, min_pilots, pilots, assignment.pilot_of())
}

/// A legal plan near the pilots that are `held`. Of two users who now conflict, the earlier in `order` keeps its own. A
/// user who finds none free evicts the fewest others that it can.
fn repaired(conflicts: &Conflicts, held: &[Option<usize>], order: &[usize], pilots: usize) -> Option<Vec<usize>> {
    let (mut pilot_of, mut waiting) = (vec![None; held.len()], VecDeque::new());
    let holders = |pilot_of: &[Option<usize>], user: usize, pilot: usize| {
        Vec::from_iter(conflicts.of(user).iter().copied().filter(|&other| pilot_of[other] == Some(pilot)))
    };
    for &user in order {
        pilot_of[user] = held[user].filter(|&pilot| pilot < pilots && holders(&pilot_of, user, pilot).is_empty());
        waiting.extend(pilot_of[user].is_none().then_some((user, None)));
    }
    for step in 0..(1 + EVICTIONS) * held.len() {
        let Some((user, lost)) = waiting.pop_front() else { break };
        // The turn of the pilots keeps two users from evicting each other for ever.
        let others = (0..pilots).map(|pilot| (pilot + step) % pilots).filter(|&pilot| Some(pilot) != lost);
        let (pilot, evicted) =
            others.map(|pilot| (pilot, holders(&pilot_of, user, pilot))).min_by_key(|(_, holders)| holders.len())?;
        waiting.extend(evicted.into_iter().map(|other| (other, pilot_of[other].take())));
        pilot_of[user] = Some(pilot);
    }
    pilot_of.into_iter().collect()
}
