//! What Stage II gives, and why it ended.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::C64;

/// Whether Stage II converged. [`Ending`] has the full reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// It met ρ on QCQPs that were really solved, or it tracked every slot.
    Converged,
    /// It gave up without converging.
    IterationLimit,
    /// Its time ran out.
    Deadline,
}

/// Why Stage II ended. The beams keep the power limits whatever the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Ending {
    /// It met ρ, on QCQPs that were really solved.
    Converged,
    /// It used all its rounds.
    IterationLimit,
    /// Its time ran out.
    Deadline,
    /// Even the most cautious step lowered the objective.
    Stalled,
    /// The beams stopped moving, but the last QCQP was far from solved.
    Inaccurate,
    /// A computation overflowed, or gave no number.
    NumericalFailure,
    /// Every slot was run, and in a protocol with rounds every design converged.
    Completed,
    /// It was stopped, and has the slots until then.
    Interrupted,
}

impl From<Ending> for Status {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Converged | Ending::Completed => Self::Converged,
            Ending::Deadline | Ending::Interrupted => Self::Deadline,
            Ending::IterationLimit | Ending::Stalled | Ending::Inaccurate | Ending::NumericalFailure => {
                Self::IterationLimit
            }
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One round. The SE and the objective are those of the best beams so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Iteration {
    /// The unweighted sum of the users' bounds, in bit/s/Hz.
    pub sum_se_bound: f64,
    /// Σ‖Δw‖² in this round, in W.
    pub step: f64,
    /// The weighted sum, mean or least of the users' bounds, as the objective has it, in bit/s/Hz. It counts links
    /// that are left out at their usual power, and the bounds at their full one.
    pub objective: f64,
    /// The largest of the nodes' last QCQPs; `f64::MAX` if one gave no number. Under max-min, the gap so far.
    pub kkt_residual: f64,
    /// The start to which the round belongs, from 0.
    pub start: u32,
}

/// The outcome of Stage II.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Design {
    /// Whether the winning start converged.
    pub status: Status,
    /// Why it ended.
    pub ending: Ending,
    /// An entry per round.
    pub trace: Vec<Iteration>,
    /// Per user, in √W: its serving sites one after another.
    pub beams: Vec<Vec<C64>>,
    /// Theorem 1 per user, in bit/s/Hz.
    pub se_bound: Vec<f64>,
    /// Under max-min: no beams give every user a bound above this times its weight.
    pub ceiling: Option<f64>,
}

impl Design {
    /// The share of a `ceiling` by which the objective that was `reached` falls short of it.
    #[doc(hidden)]
    pub fn gap(reached: f64, ceiling: f64) -> f64 {
        if ceiling > reached { 1.0 - reached / ceiling } else { 0.0 }
    }

    /// The unweighted sum, as the trace ends on it.
    pub fn sum_se_bound(&self) -> f64 {
        self.trace.last().map_or(0.0, |last| last.sum_se_bound)
    }
}
