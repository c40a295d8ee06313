//! The sizes and values past which input is refused.

use std::ops::RangeInclusive;

use crate::Invalid;

/// Users of a network, and their antennas together.
pub const USERS: RangeInclusive<usize> = 1..=10_000;
/// RRHs and MBSs together.
pub const SITES: RangeInclusive<usize> = 0..=26_000;
/// MBSs among the sites.
pub const MBSS: RangeInclusive<usize> = 0..=1_000;
/// BBU pools.
pub const POOLS: usize = 1_000;
/// A network with a threshold on its links may have this many times those users, sites, MBSs and pools.
pub const CITY: usize = 10;
/// The links that a threshold keeps.
pub const LINKS: usize = 20_000_000;
/// Antennas of one site.
pub const ANTENNAS: RangeInclusive<usize> = 1..=1_024;
/// Antennas of one user.
pub const USER_ANTENNAS: RangeInclusive<usize> = 1..=64;
/// τ, in symbols.
pub const PILOTS: RangeInclusive<usize> = 1..=10_000;
/// T, in symbols.
pub const COHERENCE: RangeInclusive<usize> = 2..=1_000_000_000;
/// Users × sites: 400 MB of gains. A scenario with a threshold on its links may have more.
pub const GAINS: usize = 50_000_000;
/// Users (or pilots, if they are more) × antennas of all sites: 3.2 GB of channels. A given series counts once
/// per slot and subcarrier.
pub const CHANNEL_ENTRIES: usize = 200_000_000;
/// Users × pairs of a user and a serving site, which is the work of one round.
pub const COUPLINGS: usize = 200_000_000;
/// Entries of one node's QCQP matrices and vectors: 3.2 GB.
pub const MATRIX_ENTRIES: usize = 200_000_000;
/// Slots of one drop. A result has a row for each.
pub const SLOTS: RangeInclusive<usize> = 1..=10_000_000;
/// The slots from a sounding to its first use.
pub const CSI_DELAY: RangeInclusive<usize> = 0..=10_000_000;
/// Subcarriers of one drop: as many as an O-RAN section id can number.
pub const SUBCARRIERS: RangeInclusive<usize> = 1..=4_096;
/// The length of a slot. NR's shortest is 1/64 ms.
pub const SLOT_MS: RangeInclusive<f64> = 0.015_625..=1_000.0;
/// The users' speed.
pub const SPEED_KMH: RangeInclusive<f64> = 0.0..=30_000.0;
/// The carrier frequency.
pub const CARRIER_GHZ: RangeInclusive<f64> = 1e-3..=1_000.0;
/// Channel draws for the sampled SE.
pub const DRAWS: RangeInclusive<usize> = 0..=10_000_000;

/// A power limit or a pilot power.
pub const POWER_DBM: RangeInclusive<f64> = -150.0..=100.0;
/// N₀.
pub const NOISE_DBM: RangeInclusive<f64> = -250.0..=100.0;
/// The gain of a link that has a path.
pub const GAIN_DB: RangeInclusive<f64> = -500.0..=100.0;
/// Gain × power / noise on any link. Double precision cannot tell the noise from rounding beyond it.
pub const SNR_DB: f64 = 200.0;
/// A user's weight, unless it is 0.
pub const WEIGHT: RangeInclusive<f64> = 1e-9..=1e9;
/// Each coordinate.
pub const POSITION_M: RangeInclusive<f64> = -1e9..=1e9;

/// Refuses a network that is too large. Call it before allocating one.
pub fn check_size(users: usize, pilots: usize, sites: usize, antennas: usize) -> Result<(), Invalid> {
    check_counts(users, pilots, sites, 1)?;
    Invalid::unless_within("users × sites", users * sites, 0..=GAINS)?;
    let entries = users.max(pilots).saturating_mul(antennas);
    Invalid::unless_within("users (or pilots) × antennas of all sites", entries, 0..=CHANNEL_ENTRIES)
}

/// What holds for a sparse network too, which may have so many `times` the users and sites.
pub(crate) fn check_counts(users: usize, pilots: usize, sites: usize, times: usize) -> Result<(), Invalid> {
    Invalid::unless_within("number of users", users, 1..=times * USERS.end())?;
    Invalid::unless_within("number of sites", sites, 0..=times * SITES.end())?;
    Invalid::unless_within("pilots", pilots, PILOTS)
}

/// A measured gain within the limits, where its site has this `ceiling_db`. Below them it is no path.
pub(crate) fn gain_db(measured_db: f64, ceiling_db: f64) -> f64 {
    if measured_db >= *GAIN_DB.start() { measured_db.min(ceiling_db).min(*GAIN_DB.end()) } else { f64::NEG_INFINITY }
}
