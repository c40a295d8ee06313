//! A run's long computation, as other tasks see it and stop it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hcran_common::Watcher;
use tonic::Status;

#[derive(Default)]
pub(crate) struct Computation {
    busy: AtomicBool,
    /// How often the solver has asked whether to stop: the proof that it is getting on.
    work: AtomicU64,
    work_when_asked: AtomicU64,
    deadline: OnceLock<Instant>,
    cancelled: AtomicBool,
}

impl Computation {
    /// Does `work` here, or if it `is_heavy` on another thread, so that the node keeps answering.
    pub async fn run<T: Send + 'static>(
        &self,
        is_heavy: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        if !is_heavy {
            return Ok(work());
        }
        self.busy.store(true, Ordering::Relaxed);
        let done = tokio::task::spawn_blocking(work).await;
        self.busy.store(false, Ordering::Relaxed);
        done.map_err(|error| Status::aborted(format!("the computation failed: {error}")))
    }

    /// Notes progress that the solver has not seen, such as a finished slot or a peer's message.
    pub fn advance(&self) {
        self.work.fetch_add(1, Ordering::Relaxed);
    }

    /// Whether it is at work now, or has been since the last time that this was asked.
    pub fn is_getting_on(&self) -> bool {
        (self.work_when_asked.swap(self.work(), Ordering::Relaxed) < self.work()) | self.is_busy()
    }

    pub fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed)
    }

    pub fn work(&self) -> u64 {
        self.work.load(Ordering::Relaxed)
    }

    /// A run has one deadline, so only the first word of it counts.
    pub fn stop_after(&self, time_left: Duration) {
        if let Some(deadline) = Instant::now().checked_add(time_left) {
            self.deadline.get_or_init(|| deadline);
        }
    }

    /// Stops the present computation, whose result nobody wants, and any later one.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }
}

impl Watcher for Computation {
    fn is_stopped(&self) -> bool {
        self.advance();
        self.is_cancelled() || self.deadline.get().is_some_and(|&deadline| Instant::now() >= deadline)
    }
}
