//! The mathematics of hcran and the logic of one round. No I/O, no clock, no global random state.
//!
//! Data flows one way: [`network`] → [`pilots`] → [`training`] → [`rounds`] → [`rates`].
//! Quantities are in SI units unless their name says otherwise.
//!
//! ```
//! use hcran_common::{Key, Settings, network::Scenario, pilots, rounds};
//!
//! let (seed, settings) = (7, Settings::best());
//! let drop = Scenario::default().draw(seed)?;
//! let plan = pilots::schedule(drop.network(), &settings, Key::new(seed))?;
//! let design = rounds::solve(&drop, &plan, &settings, Key::new(seed), || false)?;
//! assert!(design.sum_se_bound() > 0.0);
//! # Ok::<(), hcran_common::Invalid>(())
//! ```

mod beamforming;
mod dense;
mod invalid;
pub mod network;
pub mod pilots;
pub mod quantise;
mod random;
pub mod rates;
#[doc(hidden)]
pub mod replanning;
pub mod rounds;
mod settings;
mod spans;
pub mod training;
mod watcher;

pub use invalid::{Invalid, nearest};
pub use random::{Key, drop_seed};
pub use settings::{Beams, Clusters, Csi, Estimator, Model, Objective, Protocol, Scheduler, Settings};
#[doc(hidden)]
pub use watcher::Watcher;

/// A complex number in double precision.
pub type C64 = num_complex::Complex<f64>;
