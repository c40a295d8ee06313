//! Stage II on a drop with slots and subcarriers.

mod renewal;
mod scorer;
mod simulation;
mod sounder;
mod tally;

pub use renewal::calendar;
pub(crate) use renewal::{Renewal, sites_in_the_air, stage_of};
pub(crate) use scorer::MOST_KEPT_ENTRIES;
pub use scorer::{Scorer, check_kept_entries};
pub(crate) use simulation::solve;
pub(crate) use sounder::{Frame, Sounder};
pub use tally::Tally;

pub use crate::score::{Scored, plan_of};

use hcran_common::network::Network;
use hcran_common::{Invalid, Protocol, Settings};

/// Whether Stage II runs on slots. One slot on one subcarrier under a protocol with rounds is the paper's problem.
pub fn apply(network: &Network, settings: &Settings) -> bool {
    settings.protocol == Protocol::Tracking || !network.timeline().is_single()
}

/// Refuses a protocol with rounds on slots, which only one process can run.
pub fn check_distributed(
    network: &Network,
    settings: &Settings,
    realtime: bool,
    unscored: bool,
) -> Result<(), Invalid> {
    match settings.protocol {
        Protocol::Tracking => Ok(()),
        _ if realtime => Err(Invalid::new("‹realtime› makes no sense without ‹protocol› tracking")),
        _ if unscored => Err(Invalid::new("‹unscored› makes no sense without ‹protocol› tracking")),
        _ if network.timeline().is_single() => Ok(()),
        _ if settings.is_baseline() => Err(Invalid::new(
            "over gRPC a baseline makes one set of ‹beams›, and this drop has several slots or subcarriers; use `solve`",
        )),
        protocol => Err(Invalid::new(format_args!(
            "over gRPC the {protocol} protocol designs one set of beams, and this drop has several slots or subcarriers; \
             use ‹protocol› tracking, or `solve`, which charges each design its delay"
        ))),
    }
}
