//! Random streams. Each comes from (seed, purpose, index), so no result depends on the order of work.

use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::C64;

pub(crate) type Stream = ChaCha8Rng;

/// What a stream is for. The numbers are part of every stored result: never change one.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Placement = 1,
    Shadowing = 2,
    Fading = 3,
    PilotNoise = 4,
    Key = 5,
    Schedule = 6,
    Start = 7,
    Sampling = 8,
    Drop = 9,
    SiteKey = 10,
    Paths = 11,
    Heading = 12,
}

pub(crate) fn stream(seed: u64, purpose: Purpose, index: u64) -> Stream {
    let mut key = [0; 32];
    for (bytes, word) in key.chunks_exact_mut(8).zip([seed, purpose as u64, index]) {
        bytes.copy_from_slice(&word.to_le_bytes());
    }
    Stream::from_seed(key)
}

/// A draw from CN(0, `deviation`²).
#[inline]
pub(crate) fn complex_normal(rng: &mut Stream, deviation: f64) -> C64 {
    let unit = C64::new(rng.sample(StandardNormal), rng.sample(StandardNormal));
    unit * (deviation * std::f64::consts::FRAC_1_SQRT_2)
}

/// The seed of a study's drop number `index`. It is below 2⁵³, so that any JSON or CSV reader keeps it whole.
pub fn drop_seed(study_seed: u64, index: u64) -> u64 {
    stream(study_seed, Purpose::Drop, index).next_u64() >> 11
}

/// Fixes the random choices of the schedulers and of restarts.
///
/// It is a one-way function of the seed, so the coordinator and the nodes can share it: no channel follows from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u64);

impl Key {
    /// The key that belongs to `seed`.
    pub fn new(seed: u64) -> Self {
        Self(stream(seed, Purpose::Key, 0).next_u64())
    }

    /// The key of one site's fading and later pilot noise. Neither the seed nor another site's key follows from it.
    pub(crate) fn of_site(seed: u64, site: usize) -> Self {
        Self(stream(seed, Purpose::SiteKey, site as u64).next_u64())
    }

    pub(crate) fn stream(self, purpose: Purpose, index: u64) -> Stream {
        stream(self.0, purpose, index)
    }
}
