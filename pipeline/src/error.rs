//! Why there is no result.

use std::{fmt, io};

use hcran_common::Invalid;

/// Why there is no result.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The input or an option is wrong.
    Input(Invalid),
    /// A node of a run failed.
    #[non_exhaustive]
    Node {
        /// Its name, and its URL if it has one.
        node: String,
        /// 0 is the set-up.
        round: u32,
        /// What happened.
        cause: String,
    },
    /// [`Progress::stop`](crate::Progress::stop) was called.
    Interrupted,
    /// A file could not be written, or a process not be started.
    Io(io::Error),
}

impl Error {
    #[doc(hidden)]
    pub fn node(node: String, round: u32, cause: String) -> Self {
        Self::Node { node, round, cause }
    }

    /// Puts the name of the input in front of an error in it.
    #[doc(hidden)]
    #[must_use]
    pub fn within(self, input: impl fmt::Display) -> Self {
        if let Self::Input(error) = self { error.within(input).into() } else { self }
    }
}

impl From<Invalid> for Error {
    fn from(error: Invalid) -> Self {
        Self::Input(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input(error) => error.fmt(f),
            Self::Node { node, round: 0, cause } => write!(f, "{node} failed in round 0, the set-up: {cause}"),
            Self::Node { node, round, cause } => write!(f, "{node} failed in round {round}: {cause}"),
            Self::Interrupted => f.write_str("stopped before there was a result"),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
