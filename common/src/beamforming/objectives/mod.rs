//! What a user's rate is worth. An objective is a file here, an arm of [`utility`] and a word in `settings.rs`.

mod proportional_fair;
mod sum;

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use crate::{Objective, Settings};

/// The objective is Σₘ weightₘ·U(rₘ), with U rising and concave, and rates r in nats.
pub(crate) trait Utility: Debug + Send + Sync + RefUnwindSafe {
    /// U(r).
    fn value(&self, rate: f64) -> f64;

    /// U′(r) and −U″(r).
    fn slopes(&self, rate: f64) -> (f64, f64);

    /// The objective as it is reported: a rate in nats that rises with `total` = Σ weight·U.
    fn as_rate(&self, total: f64, total_weight: f64) -> f64;

    /// Whether a weak user's estimate matters as much as a strong one's, which Stage I then heeds.
    fn is_fair(&self) -> bool;
}

pub(crate) fn utility(settings: &Settings) -> Arc<dyn Utility> {
    match settings.objective {
        Objective::Sum => Arc::new(sum::Sum),
        Objective::ProportionalFair => Arc::new(proportional_fair::ProportionalFair),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_utility_states_its_own_slopes() {
        for (name, rate) in Objective::NAMES.iter().flat_map(|name| [0.01, 1.0, 9.0].map(|rate| (name, rate))) {
            let utility = utility(&Settings { objective: name.parse().unwrap(), ..Settings::default() });
            let (step, (slope, concavity)) = (1e-4 * rate, utility.slopes(rate));
            let [below, at, above] = [-step, 0.0, step].map(|shift| utility.value(rate + shift));
            assert!(((above - below) / (2.0 * step) - slope).abs() < 1e-6 * slope, "{name}");
            assert!(((2.0 * at - above - below) / (step * step) - concavity).abs() < 1e-4 * slope / rate, "{name}");
            assert!((utility.as_rate(at, 1.0) - rate).abs() < 2e-4, "{name}");
        }
    }
}
