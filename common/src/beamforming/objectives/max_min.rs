//! The max-min objective. [`Balance`](crate::beamforming::Balance) maximises it, with no use for slopes.

use super::Utility;

/// The least of r / weight, over the users who have a weight and can be reached.
#[derive(Debug)]
pub(super) struct MaxMin;

impl Utility for MaxMin {
    fn value(&self, rate: f64) -> f64 {
        rate
    }

    fn slopes(&self, _rate: f64) -> (f64, f64) {
        (1.0, 0.0)
    }

    fn total(&self, parts: &mut dyn Iterator<Item = f64>) -> f64 {
        parts.fold(f64::MAX, |least, part| if part < least || part.is_nan() { part } else { least })
    }

    fn as_rate(&self, total: f64, _total_weight: f64) -> f64 {
        if total == f64::MAX { 0.0 } else { total }
    }

    fn is_fair(&self) -> bool {
        true
    }
}
