//! What a reader needs in order to judge a result: how its users fare, beside a baseline, and under which conditions.

use hcran_common::Beams;
use hcran_common::network::Network;
use serde::{Deserialize, Serialize};

/// A user below this SE, in bit/s/Hz, has next to nothing.
#[doc(hidden)]
pub const STARVED_SE: f64 = 0.05;

/// The linear precoder with the highest realised sum SE on a result's channels, with its clusters and its way of estimating.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Baseline {
    /// Which one that is.
    pub beams: Beams,
    /// The most streams that it gives a user, if users have several antennas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub streams: Option<u32>,
    /// In bit/s/Hz.
    pub sum_se_realised: f64,
    /// The same per user.
    pub se_realised: Vec<f64>,
}

impl Baseline {
    /// That whose users have this `se_realised`.
    #[doc(hidden)]
    pub fn new(beams: Beams, streams: Option<u32>, se_realised: Vec<f64>) -> Self {
        Self { beams, streams, sum_se_realised: se_realised.iter().sum(), se_realised }
    }
}

/// The numbers of a network that a result's sites and timeline do not show. They are named as a scenario's keys.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conditions {
    /// The noise power at each antenna.
    pub noise_dbm: f64,
    /// The pilot power of a user that RRHs serve.
    pub rue_pilot_dbm: f64,
    /// The pilot power of a user that an MBS serves.
    pub bue_pilot_dbm: f64,
    /// The symbols of a coherence interval.
    pub coherence: usize,
    /// The speed for which channels fade, or pilots age.
    pub speed_kmh: f64,
}

impl Conditions {
    pub(crate) fn of(network: &Network) -> Self {
        let layout = network.layout();
        Self {
            noise_dbm: layout.noise_dbm,
            rue_pilot_dbm: layout.rue_pilot_dbm,
            bue_pilot_dbm: layout.bue_pilot_dbm,
            coherence: layout.coherence,
            speed_kmh: layout.timeline.speed_kmh,
        }
    }
}
