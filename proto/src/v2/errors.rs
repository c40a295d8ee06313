//! Errors with a typed detail. Within a process they are statuses, whose source is the error.

use std::fmt;
use std::sync::Arc;

use tonic::Status;

use super::error::Detail;
use super::{Code, Error};

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl Error {
    /// The one that `status` was made from.
    pub fn within(status: &Status) -> Option<&Self> {
        std::error::Error::source(status)?.downcast_ref()
    }
}

impl From<&Status> for Error {
    fn from(status: &Status) -> Self {
        let code = Code::try_from(status.code() as i32).unwrap_or(Code::Unavailable).into();
        Self::within(status).cloned().unwrap_or_else(|| Self { code, message: status.message().into(), detail: None })
    }
}

impl From<Error> for Status {
    /// A code that is not known here is no reason to call again.
    fn from(error: Error) -> Self {
        let code = if error.code() == Code::Unspecified { Code::Aborted.into() } else { error.code };
        let mut status = Self::new(tonic::Code::from_i32(code), error.message.clone());
        status.set_source(Arc::new(error));
        status
    }
}

impl Detail {
    /// `status` with this detail.
    pub fn explain(self, status: Status) -> Status {
        Error { detail: Some(self), ..Error::from(&status) }.into()
    }
}

/// tonic ends a stream at an oversized message with OUT_OF_RANGE, where gRPC prescribes RESOURCE_EXHAUSTED.
pub fn standard(status: Status) -> Status {
    if status.code() == tonic::Code::OutOfRange { Status::resource_exhausted(status.message()) } else { status }
}
