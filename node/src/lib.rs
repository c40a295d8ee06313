//! What the BBU pool and an MBS share: the control and backhaul services, and one actor per open run.

mod actor;
mod computation;
mod host;
mod metrics;
mod peer;
mod radio;
mod run;
mod runs;
mod service;
mod tracking;
mod v1;

pub use metrics::Metrics;
#[doc(hidden)]
pub use radio::SlotRadio;
pub use radio::{OwnAntennas, Radio};
pub use run::Run;
pub use runs::MOST_OPEN_RUNS;
pub use service::NodeService;
