//! How a run can fail.

use std::fmt;

use hcran_common::Invalid;

/// Why there is no result.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// The input is wrong, or the nodes' files do not belong to it.
    Input(Invalid),
    /// A node failed. Round 0 is the set-up.
    Node { node: String, round: u32, cause: String },
}

impl From<Invalid> for Failure {
    fn from(error: Invalid) -> Self {
        Self::Input(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(error) => error.fmt(f),
            Self::Node { node, round: 0, cause } => write!(f, "{node} failed in round 0, the set-up: {cause}"),
            Self::Node { node, round, cause } => write!(f, "{node} failed in round {round}: {cause}"),
        }
    }
}

impl std::error::Error for Failure {}

/// Why one attempt ended.
pub(crate) enum Fault {
    /// A node no longer knows the run. It is there again, so a new attempt can succeed.
    Lost(Failure),
    Fatal(Failure),
}

impl From<Invalid> for Fault {
    fn from(error: Invalid) -> Self {
        Self::Fatal(error.into())
    }
}
