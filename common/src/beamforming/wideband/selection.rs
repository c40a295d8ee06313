//! The choice of whom to serve, by the forecast of the general steps' `selection`.
//!
//! In the users' space ρ² = xᵢⱼxⱼᵢ says how much the channels of two users overlap. When j leaves, each served user gains
//! about −eᵢ·ln(1 − ρ²), and a silent user m gets |aₘⱼ|²/eⱼ more of Q, with which it may take the place.

use super::Wideband;
use super::filling::{Filling, SILENT_SINR};
use super::reals::Reals;
use crate::beamforming::simd::Simd;

impl<const N: usize> Filling<'_, N> {
    /// Silences the user without whom φ is forecast to gain most, in those `lanes` where that is over `least_gain`. Gives 1 in them.
    #[inline(always)]
    pub fn drop_a_user(
        &mut self,
        simd: impl Simd<N>,
        node: &Wideband<'_>,
        lanes: Reals<N>,
        least_gain: f64,
    ) -> Reals<N> {
        let (mut most, mut leaving) = (Reals::from(least_gain), Reals::from(-1.0));
        let is_any_silent = (0..node.own.len()).any(|i| self.is_silent(i).any());
        for j in 0..node.own.len() {
            let joined = if is_any_silent { self.gain_of_joining(simd, node, j) } else { Reals::ZERO };
            // Mostly ln(1 + x) ≥ 2x/(2 + x) and −ln(1 − x) ≤ x/√(1 − x) settle it, and save the logarithms.
            let bound = self.gain_of_leaving(simd, node, j, |x| x * 2.0 / (x + 2.0), |x| x / (x * -1.0 + 1.0).sqrt());
            let is_hopeful = (bound + joined).exceeds(most) * lanes;
            if is_hopeful.any() {
                let gain = self.gain_of_leaving(simd, node, j, |x| x.map(f64::ln_1p), |x| x.map(|x| -(-x).ln_1p()));
                let is_best = is_hopeful * (gain + joined).exceeds(most);
                (most, leaving) = (is_best.choose(gain + joined, most), is_best.choose((j as f64).into(), leaving));
            }
        }
        let moves = leaving.exceeds(-1.0);
        for (j, m) in node.own.clone().enumerate().filter(|_| moves.any()) {
            // Nobody spares a silent user, so it bids as if all did.
            let unavoidable_w = self.errors_w[m] + self.goal.outside_w[j];
            self.disturbances_w[j] = (moves * self.is_silent(j)).choose(unavoidable_w, self.disturbances_w[j]);
            let stays = (leaving - j as f64).is_zero().is_zero();
            (self.weights[j], self.prices[m]) = (self.weights[j] * stays, self.prices[m] * stays);
        }
        moves
    }

    /// φ. A dropped user has no signal.
    pub fn objective(&self, node: &Wideband<'_>) -> Reals<N> {
        let term = |m: usize| match m.checked_sub(node.own.start).filter(|&i| i < node.own.len()) {
            Some(i) => {
                let sinr = self.signals_w[i] / (self.leaks_w[m] + self.goal.outside_w[i]);
                sinr.map(f64::ln_1p) * self.goal.weights[i]
            }
            None => self.leaks_w[m] * -self.goal.prices[m],
        };
        (0..node.users).map(term).fold(Reals::ZERO, |sum, term| sum + term)
    }

    /// 1 where an own `user` has a weight but next to no signal.
    #[inline(always)]
    fn is_silent(&self, user: usize) -> Reals<N> {
        (self.disturbances_w[user] * SILENT_SINR).exceeds(self.signals_w[user]) * self.weights[user].exceeds(0.0)
    }

    /// What φ would gain without own user j. `rate` stands for ln(1 + x), and `relief` for −ln(1 − x).
    #[inline(always)]
    fn gain_of_leaving(
        &self,
        simd: impl Simd<N>,
        node: &Wideband<'_>,
        j: usize,
        rate: impl Fn(Reals<N>) -> Reals<N>,
        relief: impl Fn(Reals<N>) -> Reals<N>,
    ) -> Reals<N> {
        let (sinr, mut of_others) = (self.signals_w[j] / self.disturbances_w[j], Reals::ZERO);
        for i in (0..node.own.len()).filter(|&i| i != j) {
            let x_ij = &self.space.combination(i)[node.own.start + j];
            let x_ji = &self.space.combination(j)[node.own.start + i];
            let overlap = Reals(x_ij.conjugate(simd).real_inner(simd, x_ji)).max(0.0).min(1.0 - 1e-12);
            of_others += self.newton.costs[i] * relief(overlap);
        }
        // A weak user is spared only in part.
        let spared = sinr / (sinr + 1.0);
        of_others * spared - (rate(sinr) - spared) * self.weights[j]
    }

    /// The most that a silent user would then gain, less the cost of its beam.
    #[inline(always)]
    fn gain_of_joining(&self, simd: impl Simd<N>, node: &Wideband<'_>, j: usize) -> Reals<N> {
        let mut most = Reals::ZERO;
        for (i, m) in node.own.clone().enumerate().filter(|&(i, _)| i != j && self.is_silent(i).any()) {
            let amplitude = self.space.combination(j)[m].times(simd, self.of_user[m].0);
            let freed_w = Reals(amplitude.real_inner(simd, &amplitude)).over(self.space.gains_w[j]);
            let level_w = (self.space.gains_w[i] + freed_w).min(self.alone_w[i]) * self.weights[i];
            let sinr = level_w / (self.errors_w[m] + self.goal.outside_w[i]) - 1.0;
            let joins = sinr.exceeds(SILENT_SINR) * self.is_silent(i) * self.signals_w[j].exceeds(0.0);
            if joins.any() {
                most = joins.choose(most.max((sinr.map(f64::ln_1p) - sinr / (sinr + 1.0)) * self.weights[i]), most);
            }
        }
        most
    }
}
