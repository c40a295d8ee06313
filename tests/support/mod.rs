//! What the tests and the benchmarks share.

pub mod afresh;
pub mod conic;
pub mod dense;
pub mod processes;
