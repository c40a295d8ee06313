//! The local steps under a utility that is steeper than the logarithm.
//!
//! A QCQP takes the cost of interference as linear, which such a utility's is far from. So a step goes only as far
//! towards the QCQP's solution as φ rises, and a peer's price follows the leak L as c·(L/L₀)^p from the round's start.

use super::{Ascent, StepRule};
use crate::Watcher;
use crate::beamforming::{FAILED, Point, Problem};

/// p per unit of steepness, before any retreat. With none, two nodes overshoot in turns; with twice this they creep.
const PRICE_POWER: f64 = 0.25;
/// A retreat divides p by its rule's θ, but by no less than this.
const LEAST_CAUTION: f64 = 0.02;
const STEPS: usize = 8;
/// Lengths are halved down to this share of the way.
const SHORTEST: f64 = 1e-3;
/// Short steps gain little each, so they go on down to this share of the least gain.
const PATIENCE: f64 = 0.2;

/// p.
pub(super) fn price_power(problem: &Problem, rule: StepRule) -> f64 {
    PRICE_POWER * problem.steepness() / rule.relaxation.max(LEAST_CAUTION)
}

impl Ascent {
    pub(super) fn climb_steeply(
        &mut self,
        problem: &mut Problem,
        prices: &[f64],
        rule: StepRule,
        least_gain: f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        let (own, first_leaks_w) = (problem.moments.own.clone(), point.effects.leaks_w.clone());
        let (peers, power) = ((0..own.start).chain(own.end..prices.len()), price_power(problem, rule));
        // A leak that was 0, or costs nothing, has no curvature to go by.
        let power_at = |place: usize| if first_leaks_w[place] * prices[place] > 0.0 { power } else { 0.0 };
        let price_at = |point: &Point, place: usize| {
            prices[place] * (point.effects.leaks_w[place] / first_leaks_w[place]).powf(power_at(place))
        };
        let objective = |problem: &Problem, point: &Point| {
            let cost = |place: usize| price_at(point, place) * point.effects.leaks_w[place] / (1.0 + power_at(place));
            problem.own_utility(point) - peers.clone().map(cost).sum::<f64>()
        };
        let (mut residual, mut length) = (0.0, 1.0_f64);
        for _ in 0..STEPS {
            peers.clone().for_each(|place| self.prices[place] = price_at(point, place));
            problem.linearise(point, 1.0, &mut self.prices[own.clone()]);
            let Some(solved) = self.solve_trial(problem, 1.0, watcher) else { break };
            let (before, mut gain, mut shortening) = (objective(problem, point), 0.0, (2.0 * length).min(1.0));
            (residual, length) = (solved, 1.0);
            while gain == 0.0 && residual < FAILED && length > SHORTEST {
                self.trial
                    .beams
                    .iter_mut()
                    .zip(&point.beams)
                    .for_each(|(new, old)| *new = old + (*new - old) * shortening);
                problem.moments.apply(&self.trial.beams, 0..prices.len(), &mut self.trial.effects);
                (gain, length, shortening) =
                    ((objective(problem, &self.trial) - before).max(0.0), length * shortening, 0.5);
            }
            if gain > 0.0 {
                std::mem::swap(point, &mut self.trial);
            }
            if gain <= PATIENCE * least_gain * length {
                break;
            }
        }
        residual
    }
}
