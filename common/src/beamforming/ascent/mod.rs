//! The priced protocol's local steps.
//!
//! With the peers' prices and leaks frozen, a node climbs φ = Σ_own Uᵢ(rᵢ) − Σ_others cₘ·leakₘ. Each step is a QCQP
//! like Algorithm 2's, but over-relaxed (see [`Reception::terms`](super::Reception::terms)), and stands only if φ rises.

mod level;
mod promotion;
mod selection;
mod steep;
mod streams;

use super::streams::Receivers;
use super::{FAILED, Point, Problem, TOLERANCE};
use crate::{Invalid, Watcher};
use selection::Selection;

/// How far one round goes.
#[derive(Clone, Copy)]
pub(crate) struct StepRule {
    steps: u32,
    /// θ of the first step.
    relaxation: f64,
    /// Whether it then tries what no step would find: other users, and a higher level.
    looks_further: bool,
}

impl StepRule {
    /// The prices of a start's first round are guesses, and not worth following far.
    pub const FIRST_ROUND: Self = Self { steps: 2, relaxation: 1.0, looks_further: false };
    /// A slot that sets out from the averages of the last ones is nearly there. A third step gains nothing.
    pub const WARM_SLOT: Self = Self { steps: 2, relaxation: 1.0, looks_further: true };
    /// By the number of retreats. More than 8 steps only fit stale prices. The last rule is one step of Algorithm 2,
    /// which cannot lower the sum even when every node takes it at once.
    pub const AFTER_RETREATS: [Self; 4] = [
        Self { steps: 8, relaxation: 1.0, looks_further: true },
        Self { steps: 2, relaxation: 0.5, looks_further: true },
        Self { steps: 1, relaxation: 0.1, looks_further: false },
        Self { steps: 1, relaxation: 0.0, looks_further: false },
    ];
}

/// The KKT residual of a fully relaxed step. Since φ is checked afterwards, its QCQP may be solved roughly.
pub(crate) const ROUGH_TOLERANCE: f64 = 1e-2;
/// A smaller gain per unit of weight, in nats or in the utility's own unit, is not worth another step on the same prices.
const LEAST_GAIN: f64 = 1e-3;
/// A loss of this share of the least gain is a tie. Its sign is rounding, which must not decide the next step.
const ROUNDING: f64 = 1e-9;
/// The residual of a safe step that clearly loses: rounding has spoilt its QCQP, however well the dual was solved.
const UNSOLVED: f64 = 1.0;
/// Beyond it a QCQP cannot tell interference from the rounding of the signal, however small its residual.
const LARGEST_SINR: f64 = 1e16;
/// A step that loses is tried again with this share of its θ, and below the least θ with none: four tries in all.
const BACKTRACKING: f64 = 0.25;
const LEAST_RELAXATION: f64 = 0.05;
/// A bundle takes so many steps for one, since its multipliers follow only by and by.
const BUNDLE_STEPS: u32 = 2;

/// Scratch space of the climb.
pub(crate) struct Ascent {
    trial: Point,
    /// c per served user: the peers', with the node's own as they change.
    prices: Vec<f64>,
    selection: Selection,
    /// The point to go back to if a move fails.
    unmoved: Point,
    /// Only for users with several antennas.
    pub receivers: Option<Box<Receivers>>,
}

impl Ascent {
    pub fn new(problem: &Problem, point: &Point) -> Result<Self, Invalid> {
        Ok(Self {
            trial: point.clone(),
            prices: vec![0.0; point.effects.leaks_w.len()],
            selection: Selection::new(point.outside_w.len()),
            unmoved: point.clone(),
            receivers: Receivers::new(problem)?,
        })
    }

    /// Moves `point` uphill, and returns the KKT residual of the last QCQP. If the `watcher` stops the work, `point`
    /// is that of the last step that stood.
    pub fn climb(
        &mut self,
        problem: &mut Problem,
        prices: &[f64],
        rule: StepRule,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        self.prices.copy_from_slice(prices);
        self.trial.outside_w.copy_from_slice(&point.outside_w);
        if let Some(mut receivers) = self.receivers.take() {
            let residual = self.climb_streams((problem, &mut receivers), prices, rule, watcher, point);
            self.receivers = Some(receivers);
            return residual;
        }
        let least_gain = LEAST_GAIN * problem.unit(point);
        if let Some(bundle) = &problem.bundle {
            let objective = |point: &Point| self.objective(problem, point);
            bundle.climb(problem, prices, (BUNDLE_STEPS * rule.steps, least_gain), objective, watcher, point);
            return 0.0;
        }
        if problem.steepness() > 0.0 {
            return self.climb_steeply(problem, prices, rule, least_gain, watcher, point);
        }
        let residual = self.step(problem, rule.steps, rule.relaxation, least_gain, watcher, point);
        if rule.looks_further {
            self.select_users(problem, least_gain, watcher, point);
            if rule.steps > StepRule::WARM_SLOT.steps {
                self.spare_users(problem, least_gain, watcher, point);
            }
            self.raise_level(problem, point);
        }
        let is_resolved = |user: usize| problem.reception(point, user).sinr() < LARGEST_SINR;
        if problem.users().all(is_resolved) { residual } else { residual.max(UNSOLVED) }
    }

    /// Takes up to so many `steps`, the first with this θ.
    fn step(
        &mut self,
        problem: &mut Problem,
        mut steps: u32,
        mut relaxation: f64,
        least_gain: f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        let (mut objective, mut residual) = (self.objective(problem, point), 0.0);
        while steps > 0 {
            problem.linearise(point, relaxation, &mut self.prices[problem.moments.own.clone()]);
            let Some(solved) = self.solve_trial(problem, relaxation, watcher) else { return residual };
            residual = solved;
            let gain = self.objective(problem, &self.trial) - objective;
            if residual < FAILED && gain >= -ROUNDING * least_gain {
                std::mem::swap(point, &mut self.trial);
                objective += gain;
                steps = if gain > least_gain { steps - 1 } else { 0 };
            } else if relaxation > 0.0 {
                relaxation = if relaxation > LEAST_RELAXATION { relaxation * BACKTRACKING } else { 0.0 };
            } else {
                residual = if gain < -least_gain { residual.max(UNSOLVED) } else { residual };
                break;
            }
        }
        residual
    }

    /// Solves the problem's next QCQP into the trial point.
    fn solve_trial(&mut self, problem: &mut Problem, relaxation: f64, watcher: &dyn Watcher) -> Option<f64> {
        let Problem { moments, qcqp, terms, .. } = problem;
        let tolerance = if relaxation == 1.0 { ROUGH_TOLERANCE } else { TOLERANCE };
        let residual = qcqp.solve(moments, &self.prices, terms, tolerance, watcher, &mut self.trial.beams)?;
        moments.apply(&self.trial.beams, 0..self.prices.len(), &mut self.trial.effects);
        Some(residual)
    }

    /// φ.
    fn objective(&self, problem: &Problem, point: &Point) -> f64 {
        problem.own_utility(point) - self.cost_to_peers(problem, point)
    }

    fn cost_to_peers(&self, problem: &Problem, point: &Point) -> f64 {
        let others = (0..problem.moments.own.start).chain(problem.moments.own.end..self.prices.len());
        others.map(|place| self.prices[place] * point.effects.leaks_w[place]).sum()
    }
}
