//! Stage I: which user sends which pilot. It needs large-scale gains only.
//!
//! Inside this module users are numbered by their place in the roster: the RUEs first, then the BUEs of each MBS.
//! Each antenna of a user counts as a user.

mod baselines;
mod branch_and_bound;
mod conflicts;
mod contamination;
mod descent;
mod live;
mod neighbourhood;
mod plan;
mod psa;
mod refined;
mod tabu;

pub(crate) use live::renew;
pub use plan::Plan;

use crate::beamforming::objectives;
use crate::network::Network;
use crate::random::{Purpose, Stream};
use crate::{Csi, Invalid, Key, Model, Scheduler, Settings, Watcher};
use conflicts::Conflicts;

/// What every scheduler works from.
#[derive(Clone, Copy)]
struct Task<'a> {
    network: &'a Network,
    conflicts: &'a Conflicts,
    /// τ.
    pilots: usize,
    watcher: &'a dyn Watcher,
}

/// Assigns pilots with the scheduler of `settings`. τ is raised to what the constraints need, unless the users of a
/// site may share pilots.
pub fn schedule(network: &Network, settings: &Settings, key: Key) -> Result<Plan, Invalid> {
    schedule_watched(network, settings, key, &())
}

/// [`schedule`], with the legal plan that it has so far if the `watcher` stops the work.
#[doc(hidden)]
pub fn schedule_watched(
    network: &Network,
    settings: &Settings,
    key: Key,
    watcher: &dyn Watcher,
) -> Result<Plan, Invalid> {
    /// The conflict graph of a busier site is not worth building to find that its users do not fit.
    const BUSY_USERS: usize = 1_000;
    settings.check_in(network)?;
    network.check_prepared(settings)?;
    if settings.csi == Csi::Known {
        return Plan::unsent(network);
    }
    let may_share = network.layout().shared_pilots && settings.model == Model::Exact;
    let busiest = network.roster().sites().iter().map(|&k| network.served_by(k).len()).max();
    busiest
        .filter(|&users| users > BUSY_USERS && !may_share)
        .map_or(Ok(()), |users| Plan::check_length(network, users))?;
    let conflicts = Conflicts::new(network);
    let mut colours = conflicts.dsatur();
    if settings.scheduler == Some(Scheduler::Refined) {
        let (enough, mut rng) = (network.layout().pilots.max(conflicts.most_bues()), key.stream(Purpose::Schedule, 1));
        colours = tabu::fewest_colours(&conflicts, colours, enough, &mut rng, watcher);
    }
    let min_pilots = conflicts::count(&colours);
    let apart = min_pilots.max(conflicts.most_bues());
    let served = network.roster().users();
    let most_antennas = served.iter().map(|&m| network.users()[m].antennas).max().unwrap_or(0);
    let needed = network.layout().pilots.max(if may_share { most_antennas } else { apart });

    if settings.csi == Csi::Perfect {
        return Plan::from_places(network, min_pilots, network.users().len(), &baselines::orthogonal(served));
    }
    if settings.scheduler.is_none() && Plan::is_fixed(network) {
        let plan = Plan::fixed(network, min_pilots, needed)?;
        return plan.check_model(settings).map(|()| plan);
    }
    let pilots = if settings.scheduler == Some(Scheduler::Orthogonal) { needed.max(served.len()) } else { needed };
    Plan::check_length(network, pilots)?;

    let mut rng = key.stream(Purpose::Schedule, 0);
    let dealt = match pilots < apart && network.has_streams() {
        true => Vec::from_iter(0..served.len()),
        false => baselines::deal(&conflicts, &colours, &mut rng),
    };
    let dealt = dealt.into_iter().map(|pilot| pilot % pilots).collect();
    let conflicts = if pilots < apart { Conflicts::within_users(network) } else { conflicts };
    let task = Task { network, conflicts: &conflicts, pilots, watcher };
    Plan::from_places(network, min_pilots, pilots, &assign(&task, settings, dealt, &mut rng)?)
}

/// The pilot of each served user, from the legal plan `dealt`. A scheduler is an arm here, a file beside this one and
/// a word in `settings/choices.rs`.
fn assign(task: &Task<'_>, settings: &Settings, dealt: Vec<usize>, rng: &mut Stream) -> Result<Vec<usize>, Invalid> {
    Ok(match settings.scheduler.unwrap_or(Scheduler::Psa) {
        Scheduler::Orthogonal => baselines::orthogonal(task.network.roster().users()),
        Scheduler::Dsatur => dealt,
        Scheduler::Random => baselines::random(task.conflicts, dealt, task.pilots, rng),
        Scheduler::Psa => psa::adjust(task, dealt),
        Scheduler::Exhaustive => refined::exhaustive(task, psa::adjust(task, dealt))?,
        Scheduler::Refined => {
            refined::search(task, objectives::utility(settings).is_fair(), psa::adjust(task, dealt), rng)
        }
    })
}
