//! Where one user stands, and the terms of the QCQP that follow from it.

use super::SignalTerms;
use crate::C64;

/// Caps the factor by which a Newton-like step lowers κ. Beyond it the QCQP would lose half its digits.
const MOST_RELAXATION: f64 = 1e7;

/// A user under Theorem 1.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reception {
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

    /// Equations 25 and 33 for a utility of `slope` U′: f = x / (|x|² + J) in 1/√W, and u = 1 + ln(U′·(1 + SINR)).
    pub fn equaliser(&self, slope: f64) -> (C64, f64) {
        if slope == 0.0 {
            return (C64::ZERO, 1.0);
        }
        let total_w = self.signal.norm_sqr() + self.disturbance_w;
        (self.signal / total_w, 1.0 + (slope * total_w / self.disturbance_w).ln())
    }

    /// The price c = −∂U/∂J = U′·SINR / (|x|² + J) in 1/W, and the κ and b whose QCQP has the gradient of U here:
    ///
    /// κ = c / (1 + θ·SINR) − 2U″|f|² and b = U′f + κx, with θ the `relaxation`.
    ///
    /// θ = 0 is the step of Algorithm 2, which is safe but moves a user's power by a share of about 1/SINR. With
    /// θ = 1, κ is near the true curvature of the rate, and the step is like Newton's.
    pub fn terms(&self, (slope, concavity): (f64, f64), relaxation: f64) -> (f64, SignalTerms) {
        let (sinr, inverse_total) = (self.sinr(), (self.signal.norm_sqr() + self.disturbance_w).recip());
        let price = slope * sinr * inverse_total;
        let quadratic = price / (1.0 + (relaxation * sinr).min(MOST_RELAXATION))
            + 2.0 * concavity * (self.signal * inverse_total).norm_sqr();
        (price, SignalTerms { quadratic, linear: self.signal * (slope * inverse_total + quadratic) })
    }
}

/// c = exp(u − 1)·|f|², in 1/W.
pub(crate) fn price(f: C64, u: f64) -> f64 {
    (u - 1.0).exp() * f.norm_sqr()
}

#[cfg(test)]
mod tests {
    use super::*;

    const AT: Reception = Reception { signal: C64::new(3.0, -1.0), disturbance_w: 0.4 };

    #[test]
    fn the_terms_have_the_gradient_of_the_rate_at_any_relaxation() {
        let slope_along = |signal: C64, disturbance_w: f64| {
            let moved = |by: f64| Reception {
                signal: AT.signal + signal * by,
                disturbance_w: AT.disturbance_w + disturbance_w * by,
            };
            2.5 * (moved(1e-6).rate() - moved(-1e-6).rate()) / 2e-6
        };
        for relaxation in [0.0, 0.1, 1.0] {
            let (price, SignalTerms { quadratic, linear }) = AT.terms((2.5, 0.7), relaxation);
            let gradient = (linear - AT.signal * quadratic) * 2.0;
            assert!((price + slope_along(C64::ZERO, 1.0)).abs() < 1e-7);
            assert!((gradient - C64::new(slope_along(C64::ONE, 0.0), slope_along(C64::I, 0.0))).norm() < 1e-7);
        }
    }

    #[test]
    fn without_relaxation_they_are_those_of_algorithm_2() {
        let ((f, u), (c, terms)) = (AT.equaliser(2.5), AT.terms((2.5, 0.0), 0.0));
        assert!((c - price(f, u)).abs() < 1e-13 && terms.quadratic == c);
        assert!((terms.linear - f * (u - 1.0).exp()).norm() < 1e-13);
    }
}
