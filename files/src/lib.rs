//! The files of hcran: scenarios, drops, the parts of a split drop, and results.
//!
//! Readers return [`Invalid`](hcran_common::Invalid) with the file and the field. Writers are atomic.

pub mod atomic;
mod drop;
mod input;
mod json;
mod outcome;
pub mod scenario;
mod split;
pub mod text;

pub use drop::write_drop;
pub use input::{Input, Overrides};
pub use outcome::{Outcome, Quantisation, RecordedSettings, Seconds, SiteOutcome, Traffic, UserOutcome};
pub use split::{Fingerprint, Holder, NetworkFile, NodeFile, Split};
