//! What a user's rate is worth. An objective is a file here, an arm of [`utility`] and a word in `settings/choices.rs`.

mod alpha_fair;
mod max_min;
mod proportional_fair;
mod sum;

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::Reception;
use crate::network::Network;
use crate::{Csi, Objective, Settings};

/// Keeps a fair utility finite for a user that nothing reaches, in nats. No useful rate is near it.
const RATE_FLOOR: f64 = 1e-4;

/// The objective is Σₘ weightₘ·U(rₘ), with U rising and concave, and rates r in nats.
pub(crate) trait Utility: Debug + Send + Sync + RefUnwindSafe {
    /// U(r).
    fn value(&self, rate: f64) -> f64;

    /// U′(r) and −U″(r).
    fn slopes(&self, rate: f64) -> (f64, f64);

    /// The same at the rate of a reception, whose logarithm a linear U saves.
    fn slopes_at(&self, at: &Reception) -> (f64, f64) {
        self.slopes(at.rate())
    }

    /// The size against which a gain in U is judged.
    fn unit(&self, _rate: f64) -> f64 {
        1.0
    }

    /// By how much −r·U″/U′ exceeds the logarithm's 1. Such a utility needs shorter steps than a QCQP takes.
    fn steepness(&self) -> f64 {
        0.0
    }

    /// The utility to climb in a start's round number `round`, from 0, if it is not this one.
    fn milder(&self, _round: u32) -> Option<Arc<dyn Utility>> {
        None
    }

    /// The whole objective, from each node's part.
    fn total(&self, parts: &mut dyn Iterator<Item = f64>) -> f64 {
        parts.fold(0.0, |sum, part| sum + part)
    }

    /// The objective as it is reported: a rate in nats that rises with `total` = Σ weight·U.
    fn as_rate(&self, total: f64, total_weight: f64) -> f64;

    /// Whether a weak user's estimate matters as much as a strong one's, which Stage I then heeds.
    fn is_fair(&self) -> bool;
}

pub(crate) fn utility(settings: &Settings) -> Arc<dyn Utility> {
    match settings.objective {
        Objective::Sum => Arc::new(sum::Sum),
        Objective::ProportionalFair => Arc::new(proportional_fair::ProportionalFair),
        Objective::AlphaFair if settings.alpha == 0.0 => Arc::new(sum::Sum),
        Objective::AlphaFair if settings.alpha == 1.0 => Arc::new(proportional_fair::ProportionalFair),
        Objective::AlphaFair => Arc::new(alpha_fair::AlphaFair { alpha: settings.alpha }),
        Objective::MaxMin => Arc::new(max_min::MaxMin),
    }
}

/// The weight of each of `users`. Under a steep utility it is 0 for a user out of reach, whose constant term would
/// drown all others.
pub(crate) fn weights(network: &Network, settings: &Settings, users: &[usize]) -> Vec<f64> {
    let is_steep = utility(settings).steepness() > 0.0;
    // With no interference at all: Σ N·α·P/N₀, less what the noise on the pilot takes from each estimate.
    let best_snr = |m: usize| {
        let of_site = |&k: &usize| {
            let gain = network.gain(k, m) / network.noise_w();
            let pilot_snr = gain * network.pilot_power_w()[m];
            let known = if settings.csi != Csi::Estimated { 1.0 } else { pilot_snr / (1.0 + pilot_snr) };
            network.sites()[k].antennas as f64 * network.max_power_w(k) * gain * known
        };
        network.users()[m].serving.iter().map(of_site).sum::<f64>()
    };
    users.iter().map(|&m| if is_steep && best_snr(m) < RATE_FLOOR { 0.0 } else { network.users()[m].weight }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_utility_states_its_own_slopes() {
        let alphas = [0.3, 0.95, 1.0 + 1e-12, 6.0].map(|alpha| (&"alpha-fair", alpha));
        let objectives = Objective::NAMES.iter().map(|name| (name, 2.0)).chain(alphas);
        for ((name, alpha), rate) in objectives.flat_map(|objective| [0.01, 1.0, 9.0].map(|rate| (objective, rate))) {
            let utility = utility(&Settings { objective: name.parse().unwrap(), alpha, ..Settings::default() });
            let (step, (slope, concavity)) = (1e-4 * rate, utility.slopes(rate));
            let [below, at, above] = [-step, 0.0, step].map(|shift| utility.value(rate + shift));
            assert!(((above - below) / (2.0 * step) - slope).abs() < 1e-6 * slope, "{name}");
            assert!(((2.0 * at - above - below) / (step * step) - concavity).abs() < 1e-4 * slope / rate, "{name}");
            assert!((utility.as_rate(at, 1.0) - rate).abs() < 2e-4, "{name}");
        }
    }
}
