//! The waiting times of a run.

use std::time::Duration;

use hcran_common::{Invalid, Protocol, Settings};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

/// All waiting times of a run. They follow from the time-out and the backhaul delay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "[Duration; 2]", try_from = "[Duration; 2]")]
pub struct Pace {
    timeout: Duration,
    delay: Duration,
}

impl Pace {
    /// A `timeout` from 1 ms to an hour, and an artificial `delay` of at most a minute for each message.
    pub fn new(timeout: Duration, delay: Duration) -> Result<Self, Invalid> {
        Invalid::unless_within("‹timeout›", timeout, Duration::from_millis(1)..=Duration::from_secs(3600))?;
        Invalid::unless_within("‹backhaul_delay›", delay, Duration::ZERO..=Duration::from_secs(60))?;
        Ok(Self { timeout, delay })
    }

    /// How long to wait for a process that makes no progress.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The artificial delay of each message.
    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// The pace of the calls of a run with these `settings`. Tracking delays only its news, and does so by itself.
    #[doc(hidden)]
    #[must_use]
    pub fn of_calls(self, settings: &Settings) -> Self {
        if settings.protocol == Protocol::Tracking { Self { delay: Duration::ZERO, ..self } } else { self }
    }

    /// How long a step may take without progress. A round is four messages in sequence.
    pub fn patience(&self) -> Duration {
        self.timeout + 4 * self.delay
    }

    /// How long a small message goes unanswered before it is sent again, and the time between probes.
    pub fn attempt(&self) -> Duration {
        (self.timeout / 8).min(Duration::from_secs(2)) + 4 * self.delay
    }

    /// How long a connection may be silent before it counts as dead. Half the time-out is left to make a new one.
    pub(super) fn longest_silence(&self) -> Duration {
        (self.timeout / 2).max(Duration::from_secs(2))
    }

    /// How long a node keeps a run of which it hears nothing.
    pub fn lease(&self) -> Duration {
        2 * self.patience()
    }

    /// Stands in for the slow link.
    pub(super) async fn travel(&self) {
        if !self.delay.is_zero() {
            sleep(self.delay).await;
        }
    }
}

impl From<Pace> for [Duration; 2] {
    fn from(pace: Pace) -> Self {
        [pace.timeout, pace.delay]
    }
}

impl TryFrom<[Duration; 2]> for Pace {
    type Error = Invalid;

    fn try_from([timeout, delay]: [Duration; 2]) -> Result<Self, Invalid> {
        Self::new(timeout, delay)
    }
}
