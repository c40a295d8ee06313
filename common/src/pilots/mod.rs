//! Stage I: which user sends which pilot. It needs large-scale gains only.
//!
//! Inside this module users are numbered by their slot in the roster: the RUEs first, then the BUEs of each MBS.

mod baselines;
mod branch_and_bound;
mod conflicts;
mod contamination;
mod descent;
mod plan;
mod psa;
mod refined;
mod tabu;

pub use plan::Plan;

use crate::network::Network;
use crate::random::Purpose;
use crate::{Csi, Invalid, Key, Objective, Scheduler, Settings};
use conflicts::Conflicts;
use contamination::Contamination;

/// Assigns pilots with the scheduler of `settings`. τ is raised to what the constraints need.
pub fn schedule(network: &Network, settings: &Settings, key: Key) -> Result<Plan, Invalid> {
    settings.check()?;
    // The conflict graph of a site with thousands of users is not worth building to find that they do not fit.
    let busiest = network.roster().sites().iter().map(|&k| network.served_by(k).len()).max();
    busiest.filter(|&users| users > 1_000).map_or(Ok(()), |users| Plan::check_length(network, users))?;
    let mut rng = key.stream(Purpose::Schedule, 0);
    let conflicts = Conflicts::new(network);
    let mut colours = conflicts.dsatur();
    if settings.scheduler == Some(Scheduler::Refined) {
        let enough = network.layout().pilots.max(conflicts.most_bues());
        colours = tabu::fewest_colours(&conflicts, colours, enough, &mut key.stream(Purpose::Schedule, 1));
    }
    let min_pilots = conflicts::count(&colours);
    let needed = network.layout().pilots.max(min_pilots).max(conflicts.most_bues());
    let served = network.roster().users();

    if settings.csi == Csi::Perfect {
        return Plan::from_slots(network, min_pilots, network.users().len(), &baselines::orthogonal(served));
    }
    if settings.scheduler.is_none() && Plan::is_fixed(network) {
        return Plan::fixed(network, min_pilots, needed);
    }
    let scheduler = settings.scheduler.unwrap_or(Scheduler::Psa);
    let pilots = if scheduler == Scheduler::Orthogonal { needed.max(served.len()) } else { needed };
    Plan::check_length(network, pilots)?;

    let dealt = baselines::deal(&conflicts, &colours, &mut rng);
    let by_slot = match scheduler {
        Scheduler::Orthogonal => baselines::orthogonal(served),
        Scheduler::Dsatur => dealt,
        Scheduler::Random => baselines::random(&conflicts, dealt, pilots, &mut rng),
        Scheduler::Psa => psa::adjust(network, &conflicts, dealt, pilots),
        Scheduler::Exhaustive => {
            let start = psa::adjust(network, &conflicts, dealt, pilots);
            refined::exhaustive(&Contamination::sum_mse(network), &conflicts, start, pilots)?
        }
        Scheduler::Refined => {
            let start = psa::adjust(network, &conflicts, dealt, pilots);
            let cost = match settings.objective {
                Objective::Sum => Contamination::sum_mse(network),
                Objective::ProportionalFair => Contamination::relative_mse(network),
            };
            refined::search(&cost, &conflicts, start, pilots, &mut rng)
        }
    };
    Plan::from_slots(network, min_pilots, pilots, &by_slot)
}
