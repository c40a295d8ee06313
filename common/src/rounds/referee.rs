//! The coordinator's side of a round: it sees four numbers per node, and no channel.

use serde::{Deserialize, Serialize};

use super::node::Share;
use crate::network::Network;
use crate::pilots::Plan;
use crate::{C64, Invalid, Objective, Protocol, Settings};

/// After this many retreats in a row the nodes have tried a step that cannot lose, so only rounding is left.
pub(super) const MOST_RETREATS: u32 = 3;

/// Where a round sets out from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A fresh start, counted from 0.
    Start(u32),
    /// The last round's beams.
    Continue,
    /// Where the last round set out from, with more caution: it lowered the objective.
    Retreat,
}

/// What the coordinator tells every node at the start of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    /// From 1, counted across all starts.
    pub round: u32,
    /// The best round so far, whose beams the node must keep.
    pub best_round: u32,
    pub action: Action,
}

/// What a node tells the coordinator at the end of a round.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    /// Σ‖Δw‖² over its beams.
    pub step_w: f64,
    /// Over its users, in bit/s/Hz.
    pub sum_se_bound: f64,
    /// Its users' terms of the objective.
    pub utility: f64,
    /// Of its last QCQP.
    pub kkt_residual: f64,
}

/// Why Stage II ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Converged,
    IterationLimit,
    Deadline,
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// One round. The SE and the objective are those of the best beams so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Iteration {
    pub sum_se_bound: f64,
    /// Σ‖Δw‖² in this round, in W.
    pub step: f64,
    /// The weighted sum, or the weighted geometric mean, of the users' bounds in bit/s/Hz.
    pub objective: f64,
    /// The largest of the nodes' last QCQPs.
    pub kkt_residual: f64,
    /// The start to which the round belongs, from 0.
    pub start: u32,
}

/// The outcome of Stage II.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Design {
    pub status: Status,
    pub trace: Vec<Iteration>,
    /// Per user, in √W: its serving sites one after another.
    pub beams: Vec<Vec<C64>>,
    /// Theorem 1 per user, in bit/s/Hz.
    pub se_bound: Vec<f64>,
}

impl Design {
    /// The unweighted sum, as the trace ends on it.
    pub fn sum_se_bound(&self) -> f64 {
        self.trace.last().map_or(0.0, |last| last.sum_se_bound)
    }
}

/// Decides after each round whether to go on, go back, start afresh or stop.
#[derive(Clone, Debug)]
pub struct Referee {
    settings: Settings,
    se_per_nat: f64,
    total_weight: f64,
    next: Option<Order>,
    trace: Vec<Iteration>,
    best_round: u32,
    best: Iteration,
    status: Status,
    /// The present start: its number, its rounds, its objective and its retreats in a row.
    start: u32,
    rounds: u32,
    objective: f64,
    retreats: u32,
}

impl Referee {
    pub fn new(network: &Network, plan: &Plan, settings: &Settings) -> Self {
        Self {
            settings: *settings,
            se_per_nat: plan.pre_log(network) / std::f64::consts::LN_2,
            total_weight: network.roster().users().iter().map(|&m| network.users()[m].weight).sum(),
            next: Some(Order { round: 1, best_round: 0, action: Action::Start(0) }),
            trace: Vec::with_capacity(16),
            best_round: 0,
            best: Iteration::default(),
            status: Status::Converged,
            start: 0,
            rounds: 0,
            objective: f64::NEG_INFINITY,
            retreats: 0,
        }
    }

    /// The next round's order, or `None` when Stage II is over.
    pub fn order(&self) -> Option<Order> {
        self.next
    }

    /// The round whose beams are the result so far.
    pub fn best_round(&self) -> u32 {
        self.best_round
    }

    /// Takes the reports of the round just ordered, in node order.
    pub fn judge(&mut self, reports: &[Report]) {
        let round = self.trace.len() as u32 + 1;
        let this = self.combine(reports);
        self.rounds += 1;
        let (stands, converged) = match self.settings.protocol {
            Protocol::Paper => (true, this.step <= self.settings.rho),
            Protocol::Priced => {
                let gain = this.objective - self.objective;
                (
                    gain >= 0.0,
                    gain.abs() <= self.settings.rho * this.objective || (gain < 0.0 && self.retreats == MOST_RETREATS),
                )
            }
        };
        if stands && (self.best.start == self.start || this.objective > self.best.objective) {
            (self.best_round, self.best) = (round, this);
        }
        (self.objective, self.retreats) =
            if stands { (this.objective, 0) } else { (self.objective, self.retreats + 1) };
        self.trace.push(Iteration { sum_se_bound: self.best.sum_se_bound, objective: self.best.objective, ..this });

        let action = if converged || self.rounds == self.settings.max_iterations {
            if self.best.start == self.start {
                self.status = if converged { Status::Converged } else { Status::IterationLimit };
            }
            (self.start, self.rounds, self.objective, self.retreats) = (self.start + 1, 0, f64::NEG_INFINITY, 0);
            (self.start < self.settings.restarts).then_some(Action::Start(self.start))
        } else {
            Some(if stands { Action::Continue } else { Action::Retreat })
        };
        self.next = action.map(|action| Order { round: round + 1, best_round: self.best_round, action });
    }

    fn combine(&self, reports: &[Report]) -> Iteration {
        let sum = |of: fn(&Report) -> f64| reports.iter().fold(0.0, |sum, report| sum + of(report));
        let nats = match self.settings.objective {
            Objective::ProportionalFair if self.total_weight > 0.0 => {
                (sum(|report| report.utility) / self.total_weight).exp()
            }
            _ => sum(|report| report.utility),
        };
        Iteration {
            sum_se_bound: sum(|report| report.sum_se_bound),
            step: sum(|report| report.step_w),
            objective: self.se_per_nat * nats,
            kkt_residual: reports.iter().map(|report| report.kkt_residual).fold(0.0, f64::max),
            start: self.start,
        }
    }

    /// Joins the nodes' shares of the best round, in node order. If an order is still open, the deadline has passed.
    pub fn conclude<'a>(
        self,
        network: &Network,
        shares: impl IntoIterator<Item = &'a Share>,
    ) -> Result<Design, Invalid> {
        let users = network.users().len();
        let (mut beams, mut se_bound) = (vec![Vec::new(); users], vec![0.0; users]);
        for (node, share) in network.roster().nodes().zip(shares) {
            share.check(network, node)?;
            let mut weights = share.beams.iter();
            for (&m, &se) in network.roster().users_of(node).iter().zip(&share.se_bound) {
                (beams[m], se_bound[m]) = (weights.by_ref().take(network.beam_length(m)).copied().collect(), se);
            }
        }
        let status = if self.next.is_some() { Status::Deadline } else { self.status };
        Ok(Design { status, trace: self.trace, beams, se_bound })
    }
}
