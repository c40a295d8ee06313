//! The library's errors as Python's exceptions.

use hcran::{Error, Invalid};
use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError, PyValueError};
use pyo3::{PyErr, import_exception};

import_exception!(hcran._errors, NodeError);

/// Why a call has no result.
pub struct Failure(PyErr);

pub type Result<T> = std::result::Result<T, Failure>;

/// A message as Python's users should read it. There a scenario key is a keyword of its own, with no `set` before it.
pub fn spelt(message: &str) -> String {
    message.replace("`set`: ", "").replace("`set` ", "")
}

impl From<Invalid> for Failure {
    fn from(error: Invalid) -> Self {
        Self(PyValueError::new_err(spelt(&error.to_string())))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        Self(match error {
            Error::Input(error) => return error.into(),
            Error::Node { node, round, .. } => NodeError::new_err((message, node, round)),
            Error::Interrupted => PyKeyboardInterrupt::new_err(message),
            Error::Io(error) => error.into(),
            _ => PyRuntimeError::new_err(message),
        })
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self(error.into())
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        Invalid::new(error).into()
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let other = |error: anyhow::Error| Self(PyRuntimeError::new_err(format!("{error:#}")));
        let as_io = |error: anyhow::Error| error.downcast::<std::io::Error>().map_or_else(other, Self::from);
        error.downcast::<Invalid>().map_or_else(as_io, Self::from)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        failure.0
    }
}
