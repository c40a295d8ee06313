//! The gRPC protocol: generated code, checked conversions, calls with retries, server set-up, TLS and the ledger.

pub mod convert;
#[doc(hidden)]
pub mod metadata;
mod transport;
#[doc(hidden)]
pub mod v2;

pub use transport::caller::{Caller, describe_status};
#[doc(hidden)]
pub use transport::caller::{is_transient, no_room};
pub use transport::dialer::{Dialer, GrpcDialer, Wire};
pub use transport::ledger::{Kind, Ledger, Party};
#[doc(hidden)]
pub use transport::line::{Line, serve_calls};
pub use transport::pace::Pace;
pub use transport::server;
#[doc(hidden)]
pub use transport::stopwatch::Stopwatch;
pub use transport::tls::{Credentials, Role};
#[doc(hidden)]
pub use transport::watched::Watched;

/// The code generated from the older package, `proto/hcran/v1`, whose comments are its documentation.
#[allow(missing_docs)]
pub mod v1 {
    include!("generated/hcran.v1.rs");
}

/// The version that the messages of [`v1`] state.
pub const PROTOCOL_VERSION: u32 = 1;

/// The largest request that a node accepts, in bytes.
pub const LARGEST_REQUEST: usize = 16 << 20;
/// The largest reply that the coordinator accepts, in bytes. A trace can be long.
pub const LARGEST_REPLY: usize = 256 << 20;

/// Locks a mutex whose data stays sound even if a holder panicked.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
