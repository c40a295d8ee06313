//! Calls with a deadline, and retries with backoff.

use std::sync::Mutex;
use std::time::Duration;

use hcran_common::Invalid;
use tokio::time::{sleep, timeout};
use tonic::{Code, Request, Response, Status};

use crate::lock;

/// All waiting times of a run. They follow from `--timeout` and `--backhaul-delay`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    timeout: Duration,
    delay: Duration,
}

impl Pace {
    pub fn new(timeout: Duration, delay: Duration) -> Result<Self, Invalid> {
        Invalid::unless_within("timeout", timeout, Duration::from_millis(1)..=Duration::from_secs(3600))?;
        Invalid::unless_within("backhaul-delay", delay, Duration::ZERO..=Duration::from_secs(60))?;
        Ok(Self { timeout, delay })
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// How long a step may take without progress. A round is four messages in sequence.
    pub fn patience(&self) -> Duration {
        self.timeout + 4 * self.delay
    }

    /// The deadline of one attempt, and the time between probes.
    pub fn attempt(&self) -> Duration {
        (self.timeout / 8).min(Duration::from_secs(2)) + 4 * self.delay
    }

    /// How long a node keeps a run of which it hears nothing.
    pub fn lease(&self) -> Duration {
        2 * self.patience()
    }

    /// Stands in for the slow link.
    async fn travel(&self) {
        if !self.delay.is_zero() {
            sleep(self.delay).await;
        }
    }
}

/// Makes calls to one process, and remembers why the last one failed.
#[derive(Debug)]
pub struct Caller {
    pace: Pace,
    trouble: Mutex<Option<String>>,
}

impl Caller {
    pub fn new(pace: Pace) -> Self {
        Self { pace, trouble: Mutex::default() }
    }

    /// Why the last attempt failed, unless it succeeded.
    pub fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    /// One attempt.
    pub async fn attempt<Q, A, F>(&self, message: Q, send: impl FnOnce(Request<Q>) -> F) -> Result<A, Status>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        self.pace.travel().await;
        // The timer is ours, since tonic's own leaves out connecting. Dropping the call cancels it at the server.
        let reply = timeout(self.pace.attempt(), send(Request::new(message))).await;
        let reply = reply.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
        *lock(&self.trouble) = reply.as_ref().err().map(describe_status);
        self.pace.travel().await;
        reply.map(Response::into_inner)
    }

    /// Tries until an answer or a refusal comes. `send` is told whether it is a retry. The caller bounds the time.
    pub async fn persist<Q: Clone, A, F>(
        &self,
        message: Q,
        mut send: impl FnMut(Request<Q>, bool) -> F,
    ) -> Result<A, Status>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        let (mut backoff, mut retry) = (Duration::from_millis(5), false);
        loop {
            match self.attempt(message.clone(), |request| send(request, retry)).await {
                Err(status) if is_passing(&status) => tracing::debug!(cause = describe_status(&status), "retrying"),
                answer => return answer,
            }
            sleep(backoff).await;
            (backoff, retry) = ((2 * backoff).min(self.pace.attempt() / 4).max(Duration::from_millis(1)), true);
        }
    }
}

/// tonic reports a time-out as CANCELLED, and a broken connection as UNKNOWN or INTERNAL. A full node frees up.
fn is_passing(status: &Status) -> bool {
    use Code::{Cancelled, DeadlineExceeded, Internal, ResourceExhausted, Unavailable, Unknown};
    matches!(status.code(), Unavailable | DeadlineExceeded | Cancelled | Unknown | Internal | ResourceExhausted)
}

/// A status in one line, with its root cause.
pub fn describe_status(status: &Status) -> String {
    /// How it looks when one end speaks TLS and the other does not.
    const GARBLED: [&str; 3] = ["frame with invalid size", "InvalidContentType", "broken pipe"];
    let root = std::iter::successors(std::error::Error::source(status), |error| error.source()).last();
    let text = match root.map(ToString::to_string).filter(|root| root != status.message()) {
        Some(root) => format!("{}: {root}", status.message()),
        None if status.message().is_empty() => status.code().to_string(),
        None => status.message().to_owned(),
    };
    if GARBLED.iter().any(|sign| text.contains(sign)) { format!("{text}; does only one end use --tls?") } else { text }
}
