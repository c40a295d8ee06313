//! State that calls wait on.

use std::sync::Mutex;

use tokio::sync::Notify;

use crate::lock;

/// A value behind a lock, whose changes wake those who wait for something in it.
#[derive(Default)]
pub struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    /// Changes the value.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut lock(&self.value));
        self.changed.notify_waiters();
        result
    }

    /// Waits until `look` finds something.
    pub async fn wait<R>(&self, mut look: impl FnMut(&T) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&lock(&self.value)) {
                return found;
            }
            changed.await;
        }
    }
}
