//! How to solve.

use std::time::Duration;

use hcran_common::network::limits;
use hcran_common::{Invalid, Protocol, Settings, quantise};

use crate::Progress;

/// The method, and what is asked of one solution. The default is the paper's method.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The method.
    pub settings: Settings,
    /// Channel draws for the sampled SE, 1,000 by default; 0 skips it. Slots and subcarriers share them.
    pub draws: usize,
    /// Quantises the RRHs' weights as O-RAN block floating point, with mantissas of 2 to 16 bits.
    pub weight_bits: Option<u32>,
    /// Ends Stage II this long after its first round began, on the best beams so far.
    pub deadline: Option<Duration>,
    /// Delays every message between nodes. With slots it counts in whole slots, rounded up.
    pub backhaul_delay: Duration,
    /// Keeps the beams of every slot in [`Outcome::slot_beams`](hcran_files::Outcome::slot_beams).
    pub keep_slot_beams: bool,
    /// Also runs the linear precoders on the same channels, and keeps the best as
    /// [`Outcome::baseline`](hcran_files::Outcome::baseline).
    pub compare: bool,
    /// Keep a clone to follow the work from another thread, or to stop it.
    pub progress: Progress,
}

impl Default for Options {
    fn default() -> Self {
        Settings::default().into()
    }
}

impl From<Settings> for Options {
    fn from(settings: Settings) -> Self {
        let (backhaul_delay, progress) = (Duration::ZERO, Progress::default());
        Self {
            settings,
            draws: 1_000,
            weight_bits: None,
            deadline: None,
            backhaul_delay,
            keep_slot_beams: false,
            compare: false,
            progress,
        }
    }
}

impl Options {
    /// The refined scheduler, the exact model and the priced protocol.
    pub fn best() -> Self {
        Settings::best().into()
    }

    /// Refuses values out of range and combinations that make no sense.
    pub fn check(&self) -> Result<(), Invalid> {
        self.settings.check()?;
        Invalid::unless_within("‹draws›", self.draws, limits::DRAWS)?;
        Invalid::unless_within("‹backhaul_delay›", self.backhaul_delay, Duration::ZERO..=Duration::from_secs(60))?;
        let waits = self.settings.protocol != Protocol::Tracking
            && !self.settings.is_baseline()
            && !self.backhaul_delay.is_zero();
        if waits && self.settings.replan_every.is_some() {
            return Err(Invalid::new(
                "‹replan_every› makes no sense with a ‹backhaul_delay› in rounds, whose beams would be ready under another \
                 plan; use ‹protocol› tracking",
            ));
        }
        self.weight_bits.map_or(Ok(()), |bits| Invalid::unless_within("‹weight_bits›", bits, quantise::BITS))
    }
}
