//! Time-outs that do not run while this process itself stands still.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use crate::lock;

const TICK: Duration = Duration::from_millis(100);
/// So long between two ticks, and the process was suspended or held up.
const SHORTEST_PAUSE: Duration = Duration::from_millis(400);

/// A clock that leaves out this process's pauses, so that it blames nobody else for them.
pub struct Stopwatch {
    /// The last tick, and the pauses until then.
    state: Mutex<(Instant, Duration)>,
}

impl Default for Stopwatch {
    fn default() -> Self {
        Self { state: Mutex::new((Instant::now(), Duration::ZERO)) }
    }
}

impl Stopwatch {
    /// Must run beside whatever reads the stopwatch.
    pub async fn tick(&self) -> Infallible {
        loop {
            self.paused();
            sleep(TICK).await;
        }
    }

    /// All pauses so far.
    pub fn paused(&self) -> Duration {
        let ((ticked, paused), now) = (&mut *lock(&self.state), Instant::now());
        let gap = now - std::mem::replace(ticked, now);
        if gap > SHORTEST_PAUSE {
            *paused += gap;
        }
        *paused
    }

    /// The time, less those pauses.
    pub fn now(&self) -> Instant {
        let paused = self.paused();
        Instant::now() - paused
    }

    /// Gives `work` up when [`now`](Self::now) reaches the `limit`.
    pub async fn within<T>(&self, limit: Instant, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let done = timeout_at(limit + self.paused(), &mut work).await.ok();
            if done.is_some() || self.now() >= limit {
                return done;
            }
        }
    }
}
