//! A handle on work in progress.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use hcran_common::Watcher;
use serde::{Deserialize, Serialize};

use crate::Error;

/// Follows a computation and can stop it. Its clones are handles on the same one.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    stopped: Arc<AtomicBool>,
    step: Arc<Mutex<Option<Step>>>,
}

/// How far a computation has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// What is being counted, such as `rounds`.
    pub task: Cow<'static, str>,
    /// How many are done.
    pub done: u64,
    /// How many there can be. A search often ends long before.
    pub most: u64,
}

impl Progress {
    /// Makes the computation end soon, with [`Error::Interrupted`]. One on slots gives those that it has done.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// The latest news, if there has been any.
    pub fn step(&self) -> Option<Step> {
        self.step.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    #[doc(hidden)]
    pub fn set_step(&self, step: Step) {
        *self.step.lock().unwrap_or_else(PoisonError::into_inner) = Some(step);
    }

    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Error> {
        if self.is_stopped() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// A handle for one of many tasks: it stops with this one, and keeps its steps to itself.
    #[doc(hidden)]
    #[must_use]
    pub fn subtask(&self) -> Self {
        Self { stopped: self.stopped.clone(), step: Arc::default() }
    }

    /// A watcher that also stops once it `is_late`.
    #[doc(hidden)]
    pub fn until(&self, is_late: impl Fn() -> bool + Sync) -> impl Watcher {
        Until(self, is_late)
    }
}

#[doc(hidden)]
impl Watcher for Progress {
    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    fn advance(&self, task: &'static str, done: u64, most: u64) {
        self.set_step(Step { task: task.into(), done, most });
    }
}

struct Until<'a, F>(&'a Progress, F);

impl<F: Fn() -> bool + Sync> Watcher for Until<'_, F> {
    fn is_stopped(&self) -> bool {
        self.0.is_stopped() || (self.1)()
    }

    fn advance(&self, task: &'static str, done: u64, most: u64) {
        self.0.advance(task, done, most);
    }
}
