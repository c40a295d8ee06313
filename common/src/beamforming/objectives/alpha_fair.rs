//! α-fairness, from the sum at α = 0 towards max-min.

use std::sync::Arc;

use super::proportional_fair::ProportionalFair;
use super::{RATE_FLOOR, Utility};

/// U(r) = ((r + floor)^(1 − α) − 1) / (1 − α) near α = 1, where the 1 keeps it from cancelling, and without the 1
/// elsewhere. It is reported as the weighted power mean of order 1 − α.
#[derive(Debug)]
pub(super) struct AlphaFair {
    pub alpha: f64,
}

impl AlphaFair {
    fn is_nearly_logarithmic(&self) -> bool {
        (1.0 - self.alpha).abs() < 0.1
    }
}

impl Utility for AlphaFair {
    fn value(&self, rate: f64) -> f64 {
        let (order, logarithm) = (1.0 - self.alpha, (rate + RATE_FLOOR).ln());
        let power = if self.is_nearly_logarithmic() { f64::exp_m1 } else { f64::exp };
        power(order * logarithm) / order
    }

    fn slopes(&self, rate: f64) -> (f64, f64) {
        let slope = (rate + RATE_FLOOR).powf(-self.alpha);
        (slope, self.alpha * slope / (rate + RATE_FLOOR))
    }

    fn unit(&self, rate: f64) -> f64 {
        (rate + RATE_FLOOR).powf(1.0 - self.alpha)
    }

    fn steepness(&self) -> f64 {
        (self.alpha - 1.0).max(0.0)
    }

    /// The rates of a start differ so much that only the weakest user would count. So α doubles from 1.
    fn milder(&self, round: u32) -> Option<Arc<dyn Utility>> {
        let alpha = f64::from(round).exp2();
        (alpha < self.alpha).then(|| -> Arc<dyn Utility> {
            if round == 0 { Arc::new(ProportionalFair) } else { Arc::new(Self { alpha }) }
        })
    }

    fn as_rate(&self, total: f64, total_weight: f64) -> f64 {
        let order = 1.0 - self.alpha;
        let logarithm = if self.is_nearly_logarithmic() { f64::ln_1p } else { f64::ln };
        if total_weight > 0.0 { (logarithm(order * total / total_weight) / order).exp() } else { 0.0 }
    }

    fn is_fair(&self) -> bool {
        self.alpha >= 0.5
    }
}
