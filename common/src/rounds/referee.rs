//! The coordinator's side of a round: it sees four numbers per node, and no channel.

use std::sync::Arc;

use super::audit::Audit;
use super::node::Share;
use super::{Design, Ending, Iteration};
use crate::beamforming::objectives::{self, Utility};
use crate::beamforming::{FAILED, NO_CEILING, ROUGH_TOLERANCE, StepRule};
use crate::network::Network;
use crate::pilots::Plan;
use crate::{Invalid, Objective, Protocol, Settings, Watcher};

/// After this many retreats in a row the nodes have tried a step that cannot lose.
const MOST_RETREATS: usize = StepRule::AFTER_RETREATS.len() - 1;
/// A QCQP of the paper's protocol with a larger KKT residual was not solved. Rounding leaves 1e-7 at most.
const LARGEST_RESIDUAL: f64 = 1e-6;
/// A relative loss of the objective up to this is rounding, whatever ρ is.
const ROUNDING_LOSS: f64 = 1e-9;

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
    /// Where the round sets out from.
    pub action: Action,
}

/// What a node tells the coordinator at the end of a round.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    /// Σ‖Δw‖² over its beams.
    pub step_w: f64,
    /// Over its users, in bit/s/Hz.
    pub sum_se_bound: f64,
    /// Its users' terms of the objective. Under max-min the least of them, or `f64::MAX` if it has none.
    pub utility: f64,
    /// Of its last QCQP. Under max-min, how far its utility is below the round's ceiling.
    pub kkt_residual: f64,
}

/// Decides after each round whether to go on, go back, start afresh or stop.
#[derive(Clone, Debug)]
pub struct Referee {
    settings: Settings,
    utility: Arc<dyn Utility>,
    se_per_nat: f64,
    total_weight: f64,
    next: Option<Order>,
    trace: Vec<Iteration>,
    best_round: u32,
    best: Iteration,
    /// Under max-min, the lowest so far, in bit/s/Hz.
    ceiling: Option<f64>,
    /// Of the start that has the best round.
    ending: Ending,
    /// The present start: its number, its rounds, its objective and its retreats in a row.
    start: u32,
    rounds: u32,
    objective: f64,
    retreats: usize,
    /// The last audit that was ordered, and the bound on the baselines' objectives.
    audit: Option<Audit>,
    baselines_bound: f64,
}

impl Referee {
    /// A referee whose first order is round 1.
    pub fn new(network: &Network, plan: &Plan, settings: &Settings) -> Self {
        Self {
            settings: settings.in_units_of(network),
            utility: objectives::utility(settings),
            se_per_nat: plan.pre_log(network) / std::f64::consts::LN_2,
            total_weight: objectives::weights(network.by_user(), settings, network.by_user().roster().users())
                .iter()
                .sum(),
            next: Some(Order { round: 1, best_round: 0, action: Action::Start(0) }),
            trace: Vec::with_capacity(16),
            best_round: 0,
            best: Iteration::default(),
            ceiling: None,
            ending: Ending::Converged,
            start: 0,
            rounds: 0,
            objective: f64::NEG_INFINITY,
            retreats: 0,
            audit: None,
            baselines_bound: f64::INFINITY,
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
        let this = self.combine(reports);
        self.rounds += 1;
        let action = match self.next.and_then(|order| Audit::of(order.action)) {
            Some(audit) => self.judge_audit(audit, this),
            None => self.judge_climb(this),
        };
        let round = self.trace.len() as u32 + 1;
        self.next = action.map(|action| Order { round, best_round: self.best_round, action });
    }

    fn judge_climb(&mut self, mut this: Iteration) -> Option<Action> {
        let is_max_min = self.settings.objective == Objective::MaxMin;
        if is_max_min && this.kkt_residual < FAILED {
            this.kkt_residual = self.lower_ceiling(&this);
        }
        let ending = self.ending_of(&this);
        let stands = self.settings.protocol == Protocol::Paper || is_max_min || this.objective >= self.objective;
        // Of two equal rounds, the later wins within a start, and the earlier start wins.
        let is_best = this.objective > self.best.objective
            || (this.objective, this.start) == (self.best.objective, self.best.start);
        self.record(this, is_best);
        (self.objective, self.retreats) =
            if stands { (this.objective, 0) } else { (self.objective, self.retreats + 1) };

        let Some(ending) = ending else { return Some(if stands { Action::Continue } else { Action::Retreat }) };
        if self.best.start == self.start {
            self.ending = ending;
        }
        if self.start + 1 == self.settings.restarts {
            return self.next_audit();
        }
        (self.start, self.rounds, self.objective, self.retreats) = (self.start + 1, 0, f64::NEG_INFINITY, 0);
        Some(Action::Start(self.start))
    }

    /// A baseline that beats the best beams takes their place, and the nodes climb on from it.
    fn judge_audit(&mut self, audit: Audit, this: Iteration) -> Option<Action> {
        let is_best = audit != Audit::Bound && this.objective > self.best.objective;
        if audit == Audit::Bound && this.objective.is_finite() {
            self.baselines_bound = this.objective;
        }
        let reached = if is_best { this.objective } else { self.best.objective };
        let kkt_residual = self.ceiling.map_or(self.best.kkt_residual, |ceiling| Design::gap(reached, ceiling));
        self.record(Iteration { step: if is_best { this.step } else { 0.0 }, kkt_residual, ..this }, is_best);
        if is_best && self.settings.objective != Objective::MaxMin && self.rounds < self.settings.max_iterations {
            (self.objective, self.retreats) = (this.objective, 0);
            return Some(Action::Continue);
        }
        self.next_audit()
    }

    /// The next audit, while a baseline could be better and the last start has rounds left.
    fn next_audit(&mut self) -> Option<Action> {
        let is_audited = self.settings.protocol == Protocol::Priced && !self.settings.is_baseline();
        let is_in_doubt = self.baselines_bound > self.best.objective * (1.0 + ROUNDING_LOSS);
        self.audit = self.audit.map_or(Some(Audit::Bound), Audit::next);
        self.audit
            .filter(|_| is_audited && is_in_doubt && self.rounds < self.settings.max_iterations)
            .map(Audit::action)
    }

    fn record(&mut self, this: Iteration, is_best: bool) {
        if is_best {
            (self.best_round, self.best) = (self.trace.len() as u32 + 1, this);
        }
        self.trace.push(Iteration { sum_se_bound: self.best.sum_se_bound, objective: self.best.objective, ..this });
    }

    /// [`judge`](Self::judge) under a `watcher`. A round that it may have cut short is the last, and proves nothing.
    #[doc(hidden)]
    pub fn judge_watched(&mut self, reports: &[Report], watcher: &dyn Watcher) {
        self.judge(reports);
        self.tell(watcher);
        if watcher.is_stopped() {
            (self.next, self.ending) = (None, Ending::Deadline);
        }
    }

    /// Tells the `watcher` how many rounds are over.
    #[doc(hidden)]
    pub fn tell(&self, watcher: &dyn Watcher) {
        let most_rounds = u64::from(self.settings.max_iterations) * u64::from(self.settings.restarts);
        watcher.advance("rounds", self.trace.len() as u64, most_rounds);
    }

    /// Takes in the ceiling of `this` round of max-min, and returns the gap of the best beams so far.
    fn lower_ceiling(&mut self, this: &Iteration) -> f64 {
        if this.kkt_residual < 0.5 * NO_CEILING {
            let ceiling = this.objective + self.se_per_nat * this.kkt_residual;
            self.ceiling = Some(self.ceiling.map_or(ceiling, |before| before.min(ceiling)));
        }
        self.ceiling.map_or(1.0, |ceiling| Design::gap(this.objective.max(self.best.objective), ceiling))
    }

    /// Why the present start ends with `this` round, if it does.
    fn ending_of(&self, this: &Iteration) -> Option<Ending> {
        let (gain, rho) = (this.objective - self.objective, self.settings.rho);
        let is_cornered = gain < 0.0 && self.retreats == MOST_RETREATS;
        let (is_still, largest_residual) = match self.settings.protocol {
            _ if self.settings.is_baseline() => (true, 0.0),
            _ if self.settings.objective == Objective::MaxMin => (this.kkt_residual <= rho, rho),
            Protocol::Paper => (this.step <= rho, LARGEST_RESIDUAL),
            Protocol::Priced | Protocol::Tracking => {
                (gain.abs() <= if is_cornered { rho.max(ROUNDING_LOSS) } else { rho } * this.objective, ROUGH_TOLERANCE)
            }
        };
        if this.kkt_residual == FAILED {
            Some(Ending::NumericalFailure)
        } else if is_still {
            Some(if this.kkt_residual <= largest_residual { Ending::Converged } else { Ending::Inaccurate })
        } else if is_cornered {
            Some(Ending::Stalled)
        } else {
            (self.rounds == self.settings.max_iterations).then_some(Ending::IterationLimit)
        }
    }

    /// A round with a number that is not finite has the residual [`FAILED`], and is worth less than any other.
    fn combine(&self, reports: &[Report]) -> Iteration {
        let sum = |of: fn(&Report) -> f64| reports.iter().fold(0.0, |sum, report| sum + of(report));
        let utility = self.utility.total(&mut reports.iter().map(|report| report.utility));
        let this = Iteration {
            sum_se_bound: sum(|report| report.sum_se_bound),
            step: sum(|report| report.step_w),
            objective: self.se_per_nat * self.utility.as_rate(utility, self.total_weight),
            kkt_residual: reports.iter().map(|report| report.kkt_residual.min(FAILED)).fold(0.0, f64::max),
            start: self.start,
        };
        if (this.sum_se_bound + this.step + this.objective).is_finite() {
            return this;
        }
        Iteration { objective: f64::NEG_INFINITY, kkt_residual: FAILED, start: self.start, ..Iteration::default() }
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
        let ending = if self.next.is_some() { Ending::Deadline } else { self.ending };
        Ok(Design { status: ending.into(), ending, trace: self.trace, beams, se_bound, ceiling: self.ceiling })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::Scenario;
    use crate::rounds::Status;
    use crate::{Key, Objective, pilots};

    /// The best round and the ending after rounds of these (step, utility, KKT residual), which must be the last.
    fn judged(settings: Settings, rounds: &[(f64, f64, f64)]) -> (u32, Ending) {
        let drop = Scenario::default().draw(0).unwrap();
        let plan = pilots::schedule(drop.network(), &Settings::default(), Key(0)).unwrap();
        let mut referee = Referee::new(drop.network(), &plan, &settings);
        for &(step_w, utility, kkt_residual) in rounds {
            assert!(referee.order().is_some());
            referee.judge(&[Report { step_w, sum_se_bound: 1.0, utility, kkt_residual }, Report::default()]);
        }
        assert!(referee.order().is_none());
        let (best_round, design) = (referee.best_round(), referee.conclude(drop.network(), []).unwrap());
        assert_eq!(design.status == Status::Converged, design.ending == Ending::Converged);
        assert!(design.trace.iter().all(|round| round.step.is_finite() && round.kkt_residual.is_finite()));
        (best_round, design.ending)
    }

    #[test]
    fn standing_still_is_convergence_only_on_a_solved_qcqp() {
        for (settings, residual, ending) in [
            (Settings::default(), 1e-9, Ending::Converged),
            (Settings::default(), 1e-3, Ending::Inaccurate),
            (Settings::best(), 1e-3, Ending::Converged),
            (Settings::best(), 0.5, Ending::Inaccurate),
            (Settings::default(), f64::NAN, Ending::NumericalFailure),
            (Settings::best(), f64::INFINITY, Ending::NumericalFailure),
        ] {
            assert_eq!(
                judged(Settings { max_iterations: 2, ..settings }, &[(1.0, 5.0, 0.0), (0.0, 5.0, residual)]),
                (2, ending)
            );
        }
    }

    #[test]
    fn a_round_without_a_number_ends_the_start_and_keeps_the_round_before() {
        for last in [(f64::NAN, 6.0, 0.0), (0.0, f64::NAN, 0.0), (0.0, f64::INFINITY, 0.0)] {
            assert_eq!(judged(Settings::default(), &[(1.0, 5.0, 0.0), last]), (1, Ending::NumericalFailure));
        }
    }

    #[test]
    fn exhausted_retreats_are_a_stall_unless_the_loss_is_rounding() {
        let exact = Settings { rho: 0.0, ..Settings::best() };
        for (lower, ending) in [(4.0, Ending::Stalled), (5.0 - 1e-13, Ending::Converged)] {
            let rounds = [5.0, lower, lower, lower, lower, 0.0].map(|utility| (1.0, utility, 0.0));
            assert_eq!(judged(exact, &rounds), (1, ending));
        }
    }

    #[test]
    fn the_baselines_are_rated_only_while_their_bound_is_above_the_best_beams() {
        let after = |utilities: &[f64]| {
            let rounds = [5.0, 5.0].iter().chain(utilities).map(|&utility| (1.0, utility, 0.0));
            judged(Settings::best(), &Vec::from_iter(rounds))
        };
        assert_eq!(after(&[5.0]), (2, Ending::Converged));
        assert_eq!(after(&[9.0, 4.0, 4.0, 4.0]), (2, Ending::Converged), "the bound is no result");
        assert_eq!(after(&[6.5, 4.0, 6.0, 7.0, 7.0]), (7, Ending::Converged), "the nodes climb on from the second");
    }

    #[test]
    fn a_later_worse_round_never_replaces_the_best() {
        let settings = Settings { objective: Objective::ProportionalFair, restarts: 2, ..Settings::default() };
        let rounds = [(1.0, 1.0, 0.0), (0.0, 2.0, 0.0), (1.0, 3.0, 0.0), (0.0, 1.5, 0.0)];
        assert_eq!(judged(settings, &rounds), (3, Ending::Converged));
    }
}
