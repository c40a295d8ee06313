//! Pilot scheduling and robust downlink beams for a heterogeneous cloud RAN.
//!
//! An [`Input`] and [`Options`] go in, and an [`Outcome`] comes out:
//!
//! ```
//! use hcran::{Input, Options, Scenario};
//!
//! let mut scenario = Scenario::default();
//! scenario.users = 12;
//! let outcome = hcran::solve(&Input::draw(&scenario, 7)?, &Options::best())?;
//!
//! assert_eq!(outcome.ending, Some(hcran::Ending::Converged));
//! println!("{:?} bit/s/Hz; user 0 has the beam {:?}", outcome.sum_se_sampled, outcome.beams()[0]);
//! # Ok::<(), hcran::Error>(())
//! ```
//!
//! | Function | Job |
//! |---|---|
//! | [`schedule`] | Stage I: the pilots |
//! | [`solve`] | Both stages, in this process |
//! | [`run`] | The same numbers from real gRPC processes, with a ledger of their messages |
//! | [`estimate`], [`evaluate`] | What the sites know, for an algorithm of your own; the rates of its [`Weights`] |
//! | [`Engine`] | The same method one slot at a time, inside a loop of your own |
//! | [`sweep`], [`merge`] | A Monte Carlo [`Study`], kept in a folder |
//!
//! An input is drawn ([`Input::draw`]), read ([`Input::load`]) or made from your own gains and channels ([`network`]).
//! Nothing here prints, and a [`Progress`] handle follows or stops any call.

mod amendments;
#[doc(hidden)]
pub mod cli;
mod run;
mod study;

#[doc(hidden)]
pub use amendments::Amendments;
pub use hcran_common::network::Scenario;
pub use hcran_common::rounds::{Ending, Status};
pub use hcran_common::{
    Beams, C64, Clusters, Csi, Estimator, Invalid, Model, Objective, Protocol, Scheduler, Settings,
};
pub use hcran_files::{Baseline, Conditions, Estimates, Input, Outcome, Overrides, Weights};
pub use hcran_interop::weights::read_weights;
pub use hcran_pipeline::{Engine, Error, Observation, Options, Progress, Step, estimate, evaluate, schedule, solve};
pub use hcran_study::{Scheme, Shard, Study, Summary};
pub use run::{Processes, run};
pub use study::{merge, sweep};

/// The parts from which to build an [`Input`] of your own.
///
/// ```
/// use hcran::network::{GivenChannels, Network, NetworkDrop, Site, SiteKind, User};
/// use hcran::{C64, Options, Scenario};
///
/// let site = Site::new(SiteKind::Mbs, 2, 30.0, vec![-100.0]);
/// let network = Network::new(Scenario::default().layout(vec![site], vec![User::new(vec![0])]))?;
/// let channel = Some(vec![C64::new(1e-5, 0.0), C64::new(0.0, 1e-5)]);
/// let drop = NetworkDrop::new(network, vec![GivenChannels { channel, pilot_noise: None }], 0)?;
/// assert!(hcran::solve(&drop.into(), &Options::default())?.sum_se_realised > Some(9.0));
/// # Ok::<(), hcran::Error>(())
/// ```
pub mod network {
    pub use hcran_common::network::{GivenChannels, Layout, Network, NetworkDrop, Site, SiteKind, Timeline, User};
}
