//! How a run can fail.

use std::fmt;

use hcran_common::Invalid;
use hcran_pipeline::Error;
use serde::{Deserialize, Serialize};

/// Why there is no result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Failure {
    /// The input is wrong, or the nodes' files do not belong to it.
    Input(Invalid),
    /// A node failed. Round 0 is the set-up.
    Node {
        /// Its name, and its URL if it has one.
        node: String,
        /// The round in which it failed; in tracking, about the slot.
        round: u32,
        /// What happened.
        cause: String,
    },
    /// The job's progress handle stopped it.
    Interrupted,
}

impl From<Invalid> for Failure {
    fn from(error: Invalid) -> Self {
        Self::Input(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Input(error) => Self::Input(error),
            Failure::Node { node, round, cause } => Self::node(node, round, cause),
            Failure::Interrupted => Self::Interrupted,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(error) => Self::Input(error),
            Error::Interrupted => Self::Interrupted,
            Error::Node { node, round, cause, .. } => Self::Node { node, round, cause },
            other => Self::Node { node: "coordinator".to_owned(), round: 0, cause: other.to_string() },
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Error::from(self.clone()).fmt(f)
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
