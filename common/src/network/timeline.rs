//! The slots and subcarriers through which one network lives.

use std::time::Duration;

use super::limits;
use crate::Invalid;

const LIGHT_M_PER_S: f64 = 299_792_458.0;

/// The slots and subcarriers of a drop. Each pair of the two has its own channels, received pilots and beams.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Timeline {
    /// How many slots.
    pub slots: usize,
    /// How many subcarriers. Each has the sites' full power limits and the full noise.
    pub subcarriers: usize,
    /// The length of a slot.
    pub slot_ms: f64,
    /// The users' speed, for drawn fading and for the age of the latest pilots.
    pub speed_kmh: f64,
    /// The carrier frequency, for the same.
    pub carrier_ghz: f64,
    /// The users send pilots in slot 0, and then after every so many slots.
    pub sound_every: usize,
    /// The slots until those pilots are first used.
    pub csi_delay: usize,
}

impl Default for Timeline {
    fn default() -> Self {
        super::Scenario::default().timeline()
    }
}

impl Timeline {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless_within("slots", self.slots, limits::SLOTS)?;
        Invalid::unless_within("subcarriers", self.subcarriers, limits::SUBCARRIERS)?;
        Invalid::unless_within("slot_ms", self.slot_ms, limits::SLOT_MS)?;
        Invalid::unless_within("speed_kmh", self.speed_kmh, limits::SPEED_KMH)?;
        Invalid::unless_within("sound_every", self.sound_every, limits::SLOTS)?;
        Invalid::unless_within("csi_delay", self.csi_delay, limits::CSI_DELAY)?;
        Invalid::unless_within("carrier_ghz", self.carrier_ghz, limits::CARRIER_GHZ)
    }

    /// Whether there is one slot with one subcarrier.
    pub fn is_single(&self) -> bool {
        (self.slots, self.subcarriers) == (1, 1)
    }

    /// Whether the users send pilots in `slot`.
    pub fn is_sounded(&self, slot: usize) -> bool {
        slot.is_multiple_of(self.sound_every)
    }

    /// Whether every slot has pilots of its own, and uses them at once.
    pub fn is_always_fresh(&self) -> bool {
        (self.sound_every, self.csi_delay) == (1, 0)
    }

    /// Whether the soundings are fewer than two to a period of the largest Doppler shift.
    pub(crate) fn is_aliased(&self) -> bool {
        2.0 * self.doppler_hz() * self.slot_ms / 1e3 * self.sound_every as f64 > 1.0
    }

    /// J₀(2π·f_D·τ), the correlation of Jakes fading over so many `slots`.
    pub(crate) fn correlation(&self, slots: usize) -> f64 {
        libm::j0(std::f64::consts::TAU * self.doppler_hz() * self.slot_ms / 1e3 * slots as f64)
    }

    /// The length of a slot, to the nanosecond.
    pub fn slot(&self) -> Duration {
        Duration::from_nanos((self.slot_ms * 1e6).round() as u64)
    }

    /// `delay` in slots, rounded up.
    pub fn slots_in(&self, delay: Duration) -> usize {
        delay.as_nanos().div_ceil(self.slot().as_nanos().max(1)).try_into().unwrap_or(usize::MAX)
    }

    /// f_D = v·f_c / c, the largest Doppler shift.
    pub fn doppler_hz(&self) -> f64 {
        self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / LIGHT_M_PER_S
    }
}
