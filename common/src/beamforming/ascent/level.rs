//! The level of all of a node's beams together.
//!
//! Where interference rules, φ hardly depends on it, while a QCQP's step sees each user's full curvature. So the steps
//! would leave it wherever it has drifted to, however far below the limits.

use super::Ascent;
use crate::beamforming::{Point, Problem, Reception};

/// Halvings of the range of ln t. Five decades are then known to 0.2 dB.
const BISECTIONS: usize = 8;
const LARGEST_FACTOR: f64 = 1e5;
/// A smaller rise is not worth a search.
const LEAST_FACTOR: f64 = 1.02;
/// A site with less to spare is at its limit.
const AT_THE_LIMIT: f64 = 1e-9;

impl Ascent {
    /// Multiplies the node's powers by the t ≥ 1 that maximises φ, which is concave in t, within the power limits.
    pub(super) fn raise_level(&self, problem: &Problem, point: &mut Point) {
        let (own, loads) = (&problem.moments.own, problem.moments.sites.iter().zip(&point.effects.power_w));
        let load = loads.map(|(site, power_w)| power_w / site.max_power_w).fold(0.0, f64::max);
        let cost = self.cost_to_peers(problem, point);
        // t·dφ/dt = Σ c·(the disturbance that does not grow with t) − t·cost.
        let rises = |factor: f64| {
            let gain = |user: usize| {
                let outside_w = point.outside_w[user];
                let disturbance_w = factor * point.effects.leaks_w[own.start + user] + outside_w;
                let at = Reception { signal: point.effects.signal[user] * factor.sqrt(), disturbance_w };
                at.terms(problem.slopes(user, &at), 0.0).0 * outside_w
            };
            problem.users().map(gain).sum::<f64>() > factor * cost
        };
        let (mut low, mut high) = (LEAST_FACTOR, load.recip().min(LARGEST_FACTOR));
        if high > 1.0 + AT_THE_LIMIT && rises(high) {
            low = high;
        } else if high > low && rises(low) {
            for _ in 0..BISECTIONS {
                let middle = (low * high).sqrt();
                *if rises(middle) { &mut low } else { &mut high } = middle;
            }
        } else {
            return;
        }
        point.beams.iter_mut().for_each(|weight| *weight *= low.sqrt());
        problem.moments.apply(&point.beams, 0..self.prices.len(), &mut point.effects);
    }
}
