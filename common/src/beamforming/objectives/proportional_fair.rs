//! Proportional fairness.

use super::{RATE_FLOOR, Utility};

/// U(r) = ln(r + floor), reported as the weighted geometric mean.
#[derive(Debug)]
pub(super) struct ProportionalFair;

impl Utility for ProportionalFair {
    fn value(&self, rate: f64) -> f64 {
        (rate + RATE_FLOOR).ln()
    }

    fn slopes(&self, rate: f64) -> (f64, f64) {
        let slope = (rate + RATE_FLOOR).recip();
        (slope, slope * slope)
    }

    fn as_rate(&self, total: f64, total_weight: f64) -> f64 {
        if total_weight > 0.0 { (total / total_weight).exp() } else { 0.0 }
    }

    fn is_fair(&self) -> bool {
        true
    }
}
