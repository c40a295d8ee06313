//! How a caller follows long work, and ends it early. The caller has the clock.

/// Follows a computation, perhaps from several threads. `()` is the watcher that never interferes.
#[doc(hidden)]
pub trait Watcher: Sync {
    /// Whether to end at once. It is asked every few milliseconds of work at most, and once true must stay so.
    fn is_stopped(&self) -> bool;

    /// `done` of at most `most` steps of `task` are over.
    fn advance(&self, _task: &'static str, _done: u64, _most: u64) {}
}

impl Watcher for () {
    fn is_stopped(&self) -> bool {
        false
    }
}
