//! How messages travel: connections, retries, TLS, servers and the ledger.

pub mod caller;
pub mod dialer;
pub mod ledger;
pub mod line;
pub mod pace;
pub mod server;
pub mod stopwatch;
pub mod tls;
pub mod watched;
