//! The files of hcran: scenarios, drops, the parts of a split drop, and results.
//!
//! Readers return [`Invalid`](hcran_common::Invalid) with the file and the field. Writers are atomic.

mod aliases;
mod arrays;
pub mod atomic;
mod drop;
mod input;
mod json;
mod messages;
mod outcome;
mod overrides;
mod overview;
pub mod scenario;
mod slots;
mod split;
pub mod text;

pub use arrays::{Estimates, Weights};
pub use drop::{check_drop_fits, write_drop};
pub use input::Input;
#[doc(hidden)]
pub use input::Schedulable;
pub use messages::{LoggedMessage, Traffic};
pub use outcome::{Outcome, Quantisation, RecordedSettings, Seconds, SiteOutcome, UserOutcome, Violation};
pub use overrides::Overrides;
pub use overview::{Baseline, Conditions, STARVED_SE};
pub use slots::{NewsAge, NodeOutcome, RecordedTimeline, SlotOutcome, Spread};
pub use split::{Fingerprint, Holder, NetworkFile, NodeFile, Split};
