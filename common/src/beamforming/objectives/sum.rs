//! The weighted sum rate.

use super::Utility;
use crate::beamforming::Reception;

/// U(r) = r.
#[derive(Debug)]
pub(super) struct Sum;

impl Utility for Sum {
    fn value(&self, rate: f64) -> f64 {
        rate
    }

    fn slopes(&self, _rate: f64) -> (f64, f64) {
        (1.0, 0.0)
    }

    fn slopes_at(&self, _at: &Reception) -> (f64, f64) {
        (1.0, 0.0)
    }

    fn as_rate(&self, total: f64, _total_weight: f64) -> f64 {
        total
    }

    fn is_fair(&self) -> bool {
        false
    }
}
