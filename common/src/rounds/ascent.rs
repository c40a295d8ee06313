//! The priced protocol's local steps.
//!
//! With the peers' prices and leaks frozen, a node climbs φ = Σ_own Uᵢ(rᵢ) − Σ_others cₘ·leakₘ. Each step is a QCQP
//! like Algorithm 2's, but bold (see [`Utility::terms`](super::utility::Utility::terms)), and stands only if φ rises.

use super::node::{Point, Problem, TOLERANCE};
use super::referee::{Action, MOST_RETREATS};

/// How far one round goes.
#[derive(Clone, Copy)]
struct Stride {
    steps: u32,
    boldness: f64,
}

/// The prices of a start's first round are guesses, and not worth following far.
const OPENING: Stride = Stride { steps: 2, boldness: 1.0 };
/// By the number of retreats. The last is one step of Algorithm 2, which cannot lower the sum even when every node
/// takes it at once.
const STRIDES: [Stride; MOST_RETREATS as usize + 1] = [
    Stride { steps: 8, boldness: 1.0 },
    Stride { steps: 2, boldness: 0.5 },
    Stride { steps: 1, boldness: 0.1 },
    Stride { steps: 1, boldness: 0.0 },
];
/// Since φ is checked afterwards, a bold step's QCQP may be solved roughly.
const ROUGH_TOLERANCE: f64 = 1e-2;
/// A smaller gain per unit of weight, in nats, is not worth another step on the same prices.
const LEAST_GAIN: f64 = 1e-3;

pub(super) struct Ascent {
    trial: Point,
    /// The peers' prices, with the node's own as they change.
    prices: Vec<f64>,
    stride: Stride,
    retreats: usize,
}

impl Ascent {
    pub fn new(point: &Point) -> Self {
        Self { trial: point.clone(), prices: vec![0.0; point.effects.leaks_w.len()], stride: OPENING, retreats: 0 }
    }

    /// Chooses the round's stride. After a retreat, the rest of that start stays a little cautious.
    pub fn heed(&mut self, action: Action) {
        self.retreats = match action {
            Action::Start(_) => 0,
            Action::Continue => self.retreats.min(1),
            Action::Retreat => (self.retreats + 1).min(STRIDES.len() - 1),
        };
        self.stride = if matches!(action, Action::Start(_)) { OPENING } else { STRIDES[self.retreats] };
    }

    /// Moves `point` uphill, and returns the KKT residual of the last QCQP.
    pub fn climb(&mut self, problem: &mut Problem, prices: &[f64], point: &mut Point) -> f64 {
        self.prices.copy_from_slice(prices);
        self.trial.outside_w.copy_from_slice(&point.outside_w);
        let least_gain = LEAST_GAIN * problem.utilities.iter().map(|utility| utility.weight).sum::<f64>();
        let Stride { mut steps, mut boldness } = self.stride;
        let (mut height, mut residual) = (self.height(problem, point), 0.0);
        while steps > 0 {
            residual = self.try_step(problem, point, boldness);
            let gain = self.height(problem, &self.trial) - height;
            if gain >= 0.0 {
                std::mem::swap(point, &mut self.trial);
                height += gain;
                steps = if gain > least_gain { steps - 1 } else { 0 };
            } else if boldness > 0.0 {
                boldness = if boldness > 0.05 { boldness / 4.0 } else { 0.0 };
            } else {
                break;
            }
        }
        residual
    }

    fn try_step(&mut self, problem: &mut Problem, from: &Point, boldness: f64) -> f64 {
        let Problem { moments, qcqp, utilities, demands } = problem;
        for (user, utility) in utilities.iter().enumerate() {
            (self.prices[moments.own.start + user], demands[user]) =
                utility.terms(&from.reception(moments, user), boldness);
        }
        let tolerance = if boldness == 1.0 { ROUGH_TOLERANCE } else { TOLERANCE };
        let residual = qcqp.solve(moments, &self.prices, demands, tolerance, &mut self.trial.beams);
        moments.apply(&self.trial.beams, 0..self.prices.len(), &mut self.trial.effects);
        residual
    }

    /// φ.
    fn height(&self, problem: &Problem, point: &Point) -> f64 {
        let (moments, own) = (&problem.moments, &problem.moments.own);
        let worth = problem
            .utilities
            .iter()
            .enumerate()
            .map(|(user, utility)| utility.of(point.reception(moments, user).rate()));
        let cost = (0..own.start)
            .chain(own.end..self.prices.len())
            .map(|slot| self.prices[slot] * point.effects.leaks_w[slot]);
        worth.sum::<f64>() - cost.sum::<f64>()
    }
}
