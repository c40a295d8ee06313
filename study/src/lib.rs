//! Monte Carlo studies, the paper's figures, and a page for one result.

mod batch;
mod chart;
mod definition;
mod folder;
mod grid;
mod measure;
mod plots;
mod point;
pub mod report;
mod scheme;
mod statistics;
mod summary;
mod sweep;

pub use definition::Study;
#[doc(hidden)]
pub use grid::parse_values;
pub use measure::{METRICS, backhaul_bytes_per_round};
pub use scheme::Scheme;
pub use summary::{Difference, Row, Summary};
#[doc(hidden)]
pub use sweep::sweep_watched;
pub use sweep::{Shard, merge, sweep};

use std::{fmt, io};

use hcran_common::Invalid;

/// The name and the study file of each figure.
pub const FIGURES: &[(&str, &str)] = &[
    ("figure3", include_str!("../figures/figure3.toml")),
    ("figure4", include_str!("../figures/figure4.toml")),
    ("figure5", include_str!("../figures/figure5.toml")),
    ("figure6a", include_str!("../figures/figure6a.toml")),
    ("figure6b", include_str!("../figures/figure6b.toml")),
    ("figure7", include_str!("../figures/figure7.toml")),
    ("figure8", include_str!("../figures/figure8.toml")),
    ("figure9", include_str!("../figures/figure9.toml")),
    ("options", include_str!("../figures/options.toml")),
    ("delay", include_str!("../figures/delay.toml")),
    ("speed", include_str!("../figures/speed.toml")),
    ("tradeoff", include_str!("../figures/tradeoff.toml")),
];

/// Why a study did not finish.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The study, or a file of its folder, is wrong.
    Input(Invalid),
    /// A file could not be written.
    Output(io::Error),
    /// It was stopped. Its finished batches are kept.
    Interrupted,
}

impl From<Error> for hcran_pipeline::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(error) => Self::Input(error),
            Error::Output(error) => Self::Io(error),
            Error::Interrupted => Self::Interrupted,
        }
    }
}

impl From<Invalid> for Error {
    fn from(error: Invalid) -> Self {
        Self::Input(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

#[doc(hidden)]
impl From<csv::Error> for Error {
    fn from(error: csv::Error) -> Self {
        Self::Output(error.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(error) => error.fmt(f),
            Self::Output(error) => error.fmt(f),
            Self::Interrupted => hcran_pipeline::Error::Interrupted.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
