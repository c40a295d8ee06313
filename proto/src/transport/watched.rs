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
        let result = self.quietly(change);
        self.changed.notify_waiters();
        result
    }

    /// Looks at it, or changes it in a way that nobody waits for.
    pub fn quietly<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        change(&mut lock(&self.value))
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
