//! A run's long computation, as other tasks see it and stop it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hcran_common::Watcher;

#[derive(Default)]
pub(crate) struct Computation {
    busy: AtomicBool,
    /// How often the solver has asked whether to stop: the proof that it is getting on.
    work: AtomicU64,
    deadline: OnceLock<Instant>,
    cancelled: AtomicBool,
}

impl Computation {
    pub fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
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
        self.work.fetch_add(1, Ordering::Relaxed);
        self.is_cancelled() || self.deadline.get().is_some_and(|&deadline| Instant::now() >= deadline)
    }
}
