//! When each slot begins, in real time.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::fine_timer::FineTimer;

/// The runtime's timer is up to 2 ms late, which only slots of this length can afford.
const COARSE_SLOT: Duration = Duration::from_millis(10);
/// A node that is further behind leaves slots out. Until then it catches up, so a hiccup costs none.
const LONGEST_LAG: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// At `set_at`, so long had passed since slot 0 began.
    set_at: Instant,
    reading_ns: i128,
    slot: Duration,
}

impl Clock {
    pub fn new(reading_us: i64, slot: Duration) -> Self {
        Self { set_at: Instant::now(), reading_ns: 1_000 * i128::from(reading_us), slot }
    }

    /// By how much `slot` has begun, in ns; negative before it does.
    fn lag_ns(&self, slot: usize) -> i128 {
        self.reading_ns + self.set_at.elapsed().as_nanos() as i128 - slot as i128 * self.slot.as_nanos() as i128
    }

    /// The slot to work on, where `next` is the first that has not been.
    pub fn catch_up(&self, next: usize) -> usize {
        match self.lag_ns(next) {
            lag_ns if lag_ns <= LONGEST_LAG.max(self.slot).as_nanos() as i128 => next,
            lag_ns => next.saturating_add((lag_ns / self.slot.as_nanos() as i128 + 1).try_into().unwrap_or(usize::MAX)),
        }
    }

    /// The present slot, where `slot` has begun.
    pub fn present(&self, slot: usize) -> usize {
        slot.saturating_add(
            ((self.lag_ns(slot) - 1).max(0) / self.slot.as_nanos() as i128).try_into().unwrap_or(usize::MAX),
        )
    }

    pub async fn wait_for(&self, slot: usize, timer: &mut FineTimer) {
        while let Ok(left_ns @ 1..) = u64::try_from(-self.lag_ns(slot)) {
            let left = Duration::from_nanos(left_ns);
            if self.slot >= COARSE_SLOT {
                sleep_until(Instant::now() + left).await;
            } else if left > COARSE_SLOT {
                sleep_until(Instant::now() + left - COARSE_SLOT / 2).await;
            } else {
                return timer.sleep(left).await;
            }
        }
    }
}
