//! What a user's rate is worth, and the QCQP terms that follow from it.

use crate::beams::Demand;
use crate::{C64, Objective};

/// Keeps ln(rate) finite for a user that nothing reaches, in nats.
const RATE_FLOOR: f64 = 1e-4;
/// A user below this SINR is switched off, before its numbers decay into denormals.
const STARVED_SINR: f64 = 1e-60;

/// Where a user stands under Theorem 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reception {
    /// x = ĝᴴw, in √W.
    pub signal: C64,
    /// J, interference and noise.
    pub disturbance_w: f64,
}

impl Reception {
    pub fn sinr(&self) -> f64 {
        self.signal.norm_sqr() / self.disturbance_w
    }

    /// r = ln(1 + SINR), in nats.
    pub fn rate(&self) -> f64 {
        self.sinr().ln_1p()
    }
}

/// U(r): weight·r for the sum, weight·ln(r + floor) for proportional fairness.
#[derive(Clone, Copy, Debug)]
pub(super) struct Utility {
    pub objective: Objective,
    pub weight: f64,
}

impl Utility {
    pub fn of(&self, rate: f64) -> f64 {
        match self.objective {
            Objective::Sum => self.weight * rate,
            Objective::ProportionalFair => self.weight * (rate + RATE_FLOOR).ln(),
        }
    }

    /// U′ and −U″ at a reception; 0 for a starved user.
    fn slopes(&self, at: &Reception) -> (f64, f64) {
        match self.objective {
            _ if at.sinr() < STARVED_SINR => (0.0, 0.0),
            Objective::Sum => (self.weight, 0.0),
            Objective::ProportionalFair => {
                let scale = (at.rate() + RATE_FLOOR).recip();
                (self.weight * scale, self.weight * scale * scale)
            }
        }
    }

    /// Equations 25 and 33, with the weight folded into u: f = x / (|x|² + J) in 1/√W, and u = 1 + ln(U′·(1 + SINR)).
    pub fn equaliser(&self, at: &Reception) -> (C64, f64) {
        let (slope, _) = self.slopes(at);
        if slope == 0.0 {
            return (C64::ZERO, 1.0);
        }
        let total_w = at.signal.norm_sqr() + at.disturbance_w;
        (at.signal / total_w, 1.0 + (slope * total_w / at.disturbance_w).ln())
    }

    /// The price c = −∂U/∂J in 1/W, and the demand whose QCQP has the gradient of U at this reception.
    ///
    /// With `boldness` 0, κ = c: the step of Algorithm 2, which moves a user's power by a share of about 1/SINR. With
    /// `boldness` 1, κ = c / (1 + SINR), near the true curvature of the rate, and the step is like Newton's.
    pub fn terms(&self, at: &Reception, boldness: f64) -> (f64, Demand) {
        let (slope, concavity) = self.slopes(at);
        let (sinr, inverse_total) = (at.sinr(), (at.signal.norm_sqr() + at.disturbance_w).recip());
        let price = slope * sinr * inverse_total;
        let boost = 1.0 + (boldness * sinr).min(1e7);
        let curvature = price / boost + 2.0 * concavity * (at.signal * inverse_total).norm_sqr();
        (price, Demand { curvature, drive: at.signal * (slope * inverse_total + curvature) })
    }
}

/// c = exp(u − 1)·|f|², in 1/W.
pub(super) fn price(f: C64, u: f64) -> f64 {
    (u - 1.0).exp() * f.norm_sqr()
}
