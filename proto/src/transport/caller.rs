//! Calls, and their retries.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tonic::{Code, Request, Response, Status};

use crate::v2::error::Detail;
use crate::{Dialer, Pace, lock, v2};

/// The time that a byte takes at 100 kbit/s. No second copy of a message competes with the first before that.
const SLOWEST_BYTE: Duration = Duration::from_micros(80);
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
/// How the refusal of a full node ends, which is all that marks it in `hcran.v1`.
const NO_ROOM: &str = "runs are open already";

/// Makes calls to one process, and remembers why the last one failed.
#[derive(Debug)]
pub struct Caller {
    pace: Pace,
    /// Whether silence may be a lost message.
    copies: bool,
    trouble: Mutex<Option<String>>,
}

impl Caller {
    /// A caller that waits as `pace` says.
    pub fn new(pace: Pace) -> Self {
        Self { pace, copies: true, trouble: Mutex::default() }
    }

    /// One for the wires of `dialer`. Where those lose nothing, silence is only load, and a copy would add to it.
    pub fn over(dialer: &dyn Dialer, pace: Pace) -> Self {
        Self { copies: dialer.loses_calls() && !dialer.carries_streams(), ..Self::new(pace) }
    }

    /// Why the last attempt failed, unless it succeeded.
    pub fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    /// One attempt, which is given up after a quarter of the time-out.
    pub async fn attempt<Q, A, F>(&self, message: Q, send: impl FnOnce(Request<Q>) -> F) -> Result<A, Status>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        // The timer is ours, since tonic's own leaves out connecting. Dropping the call cancels it at the server.
        let limit = self.pace.attempt().max(self.pace.timeout() / 4);
        self.carry(async { timeout(limit, send(Request::new(message))).await.unwrap_or_else(|_| Err(silence())) }).await
    }

    /// Tries until an answer or a refusal comes. `send` is told whether it is a retry. The caller bounds the time.
    pub async fn persist<Q: Clone, A, F>(
        &self,
        message: Q,
        send: impl FnMut(Request<Q>, bool) -> F,
    ) -> Result<A, Status>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        self.persist_sized(message, 0, send).await
    }

    /// [`persist`](Self::persist) for a message that has about `bytes` with its answer.
    ///
    /// Where silence may be a lost message as well as a slow link, the oldest unanswered call stays open beside the newest.
    #[doc(hidden)]
    pub async fn persist_sized<Q: Clone, A, F>(
        &self,
        message: Q,
        bytes: usize,
        mut send: impl FnMut(Request<Q>, bool) -> F,
    ) -> Result<A, Status>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        let wait = self.pace.attempt() + 2 * self.pace.delay() + SLOWEST_BYTE * bytes.try_into().unwrap_or(u32::MAX);
        let (mut oldest, mut backoff, mut retry) = (None, FIRST_BACKOFF, false);
        loop {
            let mut newest = Box::pin(self.carry(send(Request::new(message.clone()), retry)));
            retry = true;
            let answer = tokio::select! {
                biased;
                Some(answer) = async { Some(oldest.as_mut()?.await) } => {
                    oldest = Some(newest);
                    answer
                }
                answer = &mut newest => answer,
                () = sleep(wait), if self.copies => {
                    self.note(Some(&silence()));
                    oldest.get_or_insert(newest);
                    continue;
                }
            };
            match answer {
                Err(status) if is_transient(&status) => tracing::debug!(cause = describe_status(&status), "retrying"),
                answer => return answer,
            }
            sleep(backoff).await;
            backoff = (2 * backoff).min(self.pace.attempt() / 4).max(Duration::from_millis(1));
        }
    }

    /// Notes why a stream has broken, or that it works.
    #[doc(hidden)]
    pub fn note(&self, trouble: Option<&Status>) {
        *lock(&self.trouble) = trouble.map(describe_status);
    }

    /// Takes a call there and back.
    async fn carry<A>(&self, call: impl Future<Output = Result<Response<A>, Status>>) -> Result<A, Status> {
        self.pace.travel().await;
        let reply = call.await;
        self.note(reply.as_ref().err());
        self.pace.travel().await;
        reply.map(Response::into_inner)
    }
}

fn silence() -> Status {
    Status::deadline_exceeded("no answer")
}

/// The refusal of a node that has its `most` runs open.
#[doc(hidden)]
pub fn no_room(most: usize) -> Status {
    Detail::OpenRuns(most as u32).explain(Status::resource_exhausted(format!("{most} {NO_ROOM}")))
}

/// Whether the same call may succeed later. tonic reports a time-out as CANCELLED, and a broken connection as UNKNOWN
/// or INTERNAL. A full node frees up, but an oversized message stays so.
#[doc(hidden)]
pub fn is_transient(status: &Status) -> bool {
    use Code::{Cancelled, DeadlineExceeded, Internal, ResourceExhausted, Unavailable, Unknown};
    let is_full = || match v2::Error::within(status) {
        Some(error) => matches!(error.detail, Some(Detail::OpenRuns(_))),
        None => status.message().ends_with(NO_ROOM),
    };
    matches!(status.code(), Unavailable | DeadlineExceeded | Cancelled | Unknown | Internal)
        || (status.code() == ResourceExhausted && is_full())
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
    if ["BadSignature", "UnknownIssuer"].iter().any(|sign| text.contains(sign)) {
        return format!("{text}; are both certificates from one CA?");
    }
    if GARBLED.iter().any(|sign| text.contains(sign)) { format!("{text}; does only one end use TLS?") } else { text }
}
