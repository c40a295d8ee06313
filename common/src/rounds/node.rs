//! One node's side of a round.

use super::audit::Audit;
use super::referee::{Action, Order, Report};
use crate::beamforming::streams::{Receivers, add_prices};
use crate::beamforming::{
    Ascent, Balance, Baselines, FAILED, PeerGains, Point, Problem, SUMS, SignalTerms, StepRule, TOLERANCE, price,
};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::training::{Band, Heard};
use crate::{C64, Invalid, Key, Objective, Protocol, Settings, Watcher};

/// The share of their interference at full power that priced peers are first taken to cause. With all of it, a default
/// drop takes 1.5 rounds more.
const PRICED_RESIDUE: f64 = 0.01;

/// Whether a step of `node` takes more than about a millisecond. Only then is it worth a thread, or cutting short.
#[doc(hidden)]
pub fn is_heavy(network: &Network, node: NodeId) -> bool {
    const LIGHT_WORK: usize = 200_000;
    let beam_lengths = network.roster().users_of(node).iter().map(|&m| network.beam_length(m));
    let sites = network.roster().sites_of(node);
    let links = sites.iter().map(|&k| network.linked(k).len()).max().unwrap_or(0);
    let work = beam_lengths.map(|length| length.saturating_mul(length * length + links));
    work.fold(0, usize::saturating_add) > LIGHT_WORK
}

/// A node's part of the result, as it stood after one round.
#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    /// From 1; round 0 is w = 0.
    pub round: u32,
    /// In √W: user after user, and within a user site after site.
    pub beams: Vec<C64>,
    /// Theorem 1 per own user, in bit/s/Hz.
    pub se_bound: Vec<f64>,
}

impl Share {
    /// Refuses a share that does not fit `node`.
    pub fn check(&self, network: &Network, node: NodeId) -> Result<(), Invalid> {
        let users = network.roster().users_of(node);
        Invalid::unless_length("beams", self.beams.len(), network.node_beam_length(node), "serving antenna")?;
        Invalid::unless_length("se_bound", self.se_bound.len(), users.len(), "user")?;
        self.se_bound.iter().try_for_each(|&se| Invalid::unless_within("se_bound", se, 0.0..=f64::MAX))
    }
}

/// How a node gets from prices to beams.
#[expect(clippy::large_enum_variant, reason = "a node has one, and never moves it")]
enum Steps {
    /// One QCQP, behind receivers if users have several antennas.
    Algorithm2(Option<Box<Receivers>>),
    Priced(Ascent),
    MaxMin(Balance),
    /// It has no use for prices.
    Baseline,
}

impl Steps {
    /// The own users' part of the objective at `point`, and under max-min how far that is below the ceiling.
    fn standing(&self, problem: &Problem, point: &Point) -> (f64, Option<f64>) {
        if let Self::MaxMin(balance) = self {
            let (least, gap) = balance.standing(problem, point);
            return (least, Some(gap));
        }
        let terms = problem.users().map(|user| problem.objective(user, problem.rate(point, user)));
        (terms.fold(0.0, |sum, term| sum + term), None)
    }
}

/// A BBU pool or an MBS. A round is [`open`](Self::open), [`design`](Self::design), then `assess`.
///
/// For a user with N antennas, a price and a leak are Hermitian matrices of N² numbers, and (f, u) is there for each
/// stream and antenna.
pub struct Node {
    settings: Settings,
    key: Key,
    /// Per own user: the noise to design for, and what its bound counts on top.
    noise_w: Vec<f64>,
    reserve_w: Vec<f64>,
    /// Turns nats into bit/s/Hz, pre-log included.
    se_per_nat: f64,
    is_heavy: bool,
    sends_leaks: bool,
    problem: Problem,
    peer_gains: PeerGains,
    steps: Steps,
    /// Algorithm 2 has no use for them.
    baselines: Option<Baselines>,
    /// What this round is, if it rates them.
    audit: Option<Audit>,
    /// Of all nodes' [`sums`](Self::sums) in the last exchange.
    totals: Vec<f64>,
    rule: StepRule,
    retreats: usize,
    /// Before this one; as good as all after a retreat.
    rounds_of_start: u32,
    round: u32,
    point: Point,
    /// The point from which this round set out.
    origin: Point,
    equalisers: Vec<(C64, f64)>,
    prices: Vec<f64>,
    kkt_residual: f64,
    /// After the last finished round, and after the best one.
    latest: Share,
    kept: Share,
}

impl Node {
    /// `observed` is [`observe`](crate::training::observe) for each active site of node `id`, and for no other.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        id: NodeId,
        observed: Vec<Vec<C64>>,
    ) -> Result<Self, Invalid> {
        Self::knowing(network, plan, settings, key, id, Band::new(&[Heard::fresh(observed)]))
    }

    /// `band` has the node's own sites alone.
    pub(super) fn knowing(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        id: NodeId,
        band: Band<'_>,
    ) -> Result<Self, Invalid> {
        settings.check_in(network)?;
        if settings.protocol == Protocol::Tracking {
            return Err(Invalid::new("the tracking protocol has no rounds"));
        }
        let (users, settings) = (network.roster().users_of(id), settings.in_units_of(network));
        let problem = Problem::new(network, plan, &settings, id, band)?;
        let is_priced = settings.protocol == Protocol::Priced;
        let baselines = is_priced.then(|| Baselines::new(network, plan, &settings, id, (&problem, band.middle())));
        let [noise_w, reserve_w] = [Network::noise_at_w, Network::reserve_w].map(|of| {
            let per_place = Vec::from_iter(users.iter().map(|&m| of(network, m)));
            problem.on_diagonals(problem.moments.own.clone(), &per_place).into_owned()
        });
        let point = problem.silence(noise_w.clone());
        let silent = Share { round: 0, beams: point.beams.clone(), se_bound: vec![0.0; users.len()] };
        let steps = if settings.is_baseline() {
            Steps::Baseline
        } else if settings.objective == Objective::MaxMin {
            Steps::MaxMin(Balance::new(&problem, network.noise_w(), network.roster().sites().len(), settings.rho))
        } else if settings.protocol == Protocol::Priced {
            Steps::Priced(Ascent::new(&problem, &point)?)
        } else {
            Steps::Algorithm2(Receivers::new(&problem)?)
        };
        Ok(Self {
            settings,
            key,
            equalisers: vec![(C64::ZERO, 1.0); noise_w.len()],
            prices: vec![0.0; noise_w.len()],
            noise_w,
            reserve_w,
            se_per_nat: plan.pre_log(network) / std::f64::consts::LN_2,
            is_heavy: is_heavy(network, id),
            sends_leaks: settings.sends_leaks_in(network),
            problem,
            peer_gains: PeerGains::new(network, id),
            steps,
            baselines: baselines.transpose()?,
            audit: None,
            totals: Vec::new(),
            rule: StepRule::FIRST_ROUND,
            retreats: 0,
            rounds_of_start: 0,
            round: 0,
            origin: point.clone(),
            point,
            kkt_residual: 0.0,
            latest: silent.clone(),
            kept: silent,
        })
    }

    /// Begins a round. Afterwards [`equalisers`](Self::equalisers) and [`prices`](Self::prices) are ready to send.
    pub fn open(&mut self, order: &Order) {
        self.open_watched(order, &());
    }

    /// If the `watcher` stops the work, the start is a poorer one.
    pub(super) fn open_watched(&mut self, order: &Order, watcher: &dyn Watcher) {
        self.round = order.round;
        if order.best_round == self.latest.round {
            self.kept.round = self.latest.round;
            self.kept.beams.copy_from_slice(&self.latest.beams);
            self.kept.se_bound.copy_from_slice(&self.latest.se_bound);
        }
        self.audit = Audit::of(order.action).filter(|_| self.baselines.is_some());
        if self.audit.is_some() {
            // Any climb from here is on the objective itself.
            (self.retreats, self.rounds_of_start) = (0, u32::MAX);
            self.blank_sums(0);
            return self.prices.fill(0.0);
        }
        let is_algorithm_2 = match &self.steps {
            Steps::Algorithm2(_) => true,
            Steps::Priced(_) => false,
            Steps::Baseline => return,
            Steps::MaxMin(balance) => return self.prices.copy_from_slice(balance.own_prices(&self.problem.moments)),
        };
        self.choose_rule(order.action);
        match order.action {
            Action::Start(0) if is_algorithm_2 => return self.start_as_in_the_paper(),
            Action::Start(start) => self.start(start, watcher),
            Action::Continue => {}
            Action::Retreat => self.point.copy_from(&self.origin),
        }
        if self.problem.streams.is_some() {
            return self.problem.price_streams(&self.point, &mut self.equalisers, &mut self.prices);
        }
        self.problem.linearise(&self.point, 0.0, &mut self.prices);
        for user in self.problem.users().filter(|_| is_algorithm_2) {
            let at = self.problem.reception(&self.point, user);
            let (f, u) = at.equaliser(self.problem.slopes(user, &at).0);
            // The very number that a peer works out from (f, u).
            (self.equalisers[user], self.prices[user]) = ((f, u), price(f, u));
        }
    }

    /// After a retreat, the rest of that start stays a little cautious.
    fn choose_rule(&mut self, action: Action) {
        self.retreats = match action {
            Action::Start(_) => 0,
            Action::Continue => self.retreats.min(1),
            Action::Retreat => (self.retreats + 1).min(StepRule::AFTER_RETREATS.len() - 1),
        };
        self.rounds_of_start = match action {
            Action::Start(_) => 0,
            Action::Continue => self.rounds_of_start.saturating_add(1),
            Action::Retreat => u32::MAX,
        };
        self.problem.enter_round(self.rounds_of_start);
        let is_first = matches!(action, Action::Start(_));
        self.rule = if is_first { StepRule::FIRST_ROUND } else { StepRule::AFTER_RETREATS[self.retreats] };
    }

    /// Line 1 of Algorithm 2: w = 0, f = 1 and u = 1, which a weight turns into 1 + ln(weight). Stream s has that f
    /// on antenna s alone.
    fn start_as_in_the_paper(&mut self) {
        self.point.beams.fill(C64::ZERO);
        for (user, &weight) in self.problem.weights.iter().enumerate() {
            let (f, u) =
                if weight > 0.0 { (self.settings.first_equaliser.into(), 1.0 + weight.ln()) } else { (C64::ZERO, 1.0) };
            if let Some(streams) = &self.problem.streams {
                let (numbers, n) = (streams.numbers_of(user), streams.places_of(user).len());
                let (equalisers, prices) = (&mut self.equalisers[numbers.clone()], &mut self.prices[numbers]);
                equalisers.fill((C64::ZERO, u));
                equalisers.iter_mut().step_by(n + 1).take(streams.most).for_each(|own| own.0 = f);
                prices.fill(0.0);
                add_prices(equalisers, prices);
                continue;
            }
            (self.equalisers[user], self.prices[user]) = ((f, u), price(f, u));
            self.problem.terms[user] = SignalTerms { quadratic: self.prices[user], linear: f * weight };
        }
    }

    /// Sets out from matched filters, or in start 0 from a baseline that is better. No peer has spoken yet, so their
    /// leaks are a guess.
    fn start(&mut self, start: u32, watcher: &dyn Watcher) {
        let (problem, point, watcher) = (&self.problem, &mut self.point, if self.is_heavy { watcher } else { &() });
        let residue = if self.baselines.is_some() { PRICED_RESIDUE } else { 1.0 };
        let peers_w = problem.on_diagonals(problem.moments.own.clone(), &self.peer_gains.at_full_power_w);
        for (user, outside_w) in point.outside_w.iter_mut().enumerate() {
            *outside_w = self.noise_w[user] + residue * peers_w[user];
        }
        problem.match_filters(self.key, start, point);
        self.baselines
            .iter_mut()
            .filter(|_| start == 0)
            .for_each(|baselines| baselines.improve(problem, watcher, point));
    }

    /// (f, u) per own user, in the paper's protocol.
    pub fn equalisers(&self) -> &[(C64, f64)] {
        &self.equalisers
    }

    /// What a watt of interference costs each own user.
    pub fn prices(&self) -> &[f64] {
        &self.prices
    }

    /// What the node's next message has beside its prices or leaks. Only max-min has anything.
    pub(super) fn sums(&self) -> &[f64] {
        if let Steps::MaxMin(balance) = &self.steps { &balance.sums } else { &[] }
    }

    /// Takes in all nodes' [`sums`](Self::sums) of an exchange, joined in node order.
    pub(super) fn hear_totals(&mut self, totals: &[f64]) {
        totals.clone_into(&mut self.totals);
    }

    /// Designs the beams for the `prices` of all served users: one QCQP, or the priced protocol's local steps.
    pub fn design(&mut self, prices: &[f64]) {
        self.design_watched(prices, &());
    }

    /// If the `watcher` stops the work, the beams are the last feasible ones, and at the least matched filters.
    pub(super) fn design_watched(&mut self, prices: &[f64], watcher: &dyn Watcher) {
        let watcher = if self.is_heavy { watcher } else { &() };
        self.origin.copy_from(&self.point);
        if let Some(audit) = self.audit {
            return self.design_audit(audit, watcher);
        }
        let (problem, point) = (&mut self.problem, &mut self.point);
        match &mut self.steps {
            Steps::Algorithm2(_) => self.solve_qcqp(prices, watcher),
            Steps::Priced(ascent) => self.kkt_residual = ascent.climb(problem, prices, self.rule, watcher, point),
            Steps::MaxMin(balance) => balance.design(problem, prices, &self.totals, watcher, point),
            Steps::Baseline => {
                self.baselines
                    .iter()
                    .for_each(|baselines| baselines.design(self.settings.beams, usize::MAX, problem, watcher, point));
            }
        }
    }

    fn design_audit(&mut self, audit: Audit, watcher: &dyn Watcher) {
        self.blank_sums(1);
        let Some(baselines) = &mut self.baselines else { return };
        let points = baselines.points(&self.problem, watcher, &self.point);
        audit.move_to(points, self.problem.streams.is_some(), &mut self.point);
        self.kkt_residual = 0.0;
    }

    /// An audit's messages have the length of any other round's.
    fn blank_sums(&mut self, exchange: usize) {
        if let Steps::MaxMin(balance) = &mut self.steps {
            balance.sums = vec![0.0; SUMS[exchange]];
        }
    }

    fn solve_qcqp(&mut self, prices: &[f64], watcher: &dyn Watcher) {
        let (problem, point) = (&mut self.problem, &mut self.point);
        let residual = if let Steps::Algorithm2(Some(receivers)) = &mut self.steps {
            let first = (self.round == 1).then_some(self.settings.first_equaliser);
            receivers.step_as_in_the_paper(problem, prices, first, watcher, point)
        } else {
            let Problem { moments, qcqp, terms, .. } = problem;
            let residual = qcqp.solve(moments, prices, terms, TOLERANCE, watcher, &mut point.beams);
            let hearers = if self.sends_leaks { 0..prices.len() } else { moments.own.clone() };
            moments.apply(&point.beams, hearers, &mut point.effects);
            residual
        };
        if self.round == 1 && residual.is_none_or(|residual| residual == FAILED) {
            problem.match_filters(self.key, 0, point);
        }
        self.kkt_residual = residual.unwrap_or(self.kkt_residual);
    }

    /// The node's beams in √W: user after user, and within a user site after site.
    pub fn beams(&self) -> &[C64] {
        &self.point.beams
    }

    /// The power of each own site.
    pub(super) fn power_w(&self) -> &[f64] {
        &self.point.effects.power_w
    }

    /// The interference that the node causes to each served user, if the settings send leaks.
    pub(super) fn leaks_w(&self) -> &[f64] {
        &self.point.effects.leaks_w
    }

    /// Ends a round, given the power of every active site.
    pub(super) fn assess_powers(&mut self, power_w: &[f64]) -> Report {
        let (own, outside_w) = (self.problem.moments.own.clone(), &mut self.point.outside_w);
        self.peer_gains.interference(power_w, &mut outside_w[..own.len()]);
        if self.problem.streams.is_some() {
            *outside_w = self.problem.on_diagonals(own, outside_w).into_owned();
        }
        self.assess()
    }

    /// Ends a round, given the sum of the other nodes' leaks to each own user.
    pub(super) fn assess_leaks(&mut self, leaks_w: &[f64]) -> Report {
        self.point.outside_w.copy_from_slice(leaks_w);
        self.assess()
    }

    fn assess(&mut self) -> Report {
        if let (Steps::MaxMin(balance), None) = (&mut self.steps, self.audit) {
            balance.conclude(&self.problem, &self.totals, &mut self.point);
        }
        self.point.outside_w.iter_mut().zip(&self.noise_w).for_each(|(outside_w, noise_w)| *outside_w += noise_w);
        if let Some(streams) = self.problem.streams.as_ref().filter(|_| !self.settings.is_baseline()) {
            streams.turn(&self.problem.moments, &mut self.point);
        }
        let moves = self.point.beams.iter().zip(&self.origin.beams).map(|(new, old)| (new - old).norm_sqr());
        let step_w = moves.fold(0.0, |sum, squared| sum + squared);
        let (utility, gap) = self.steps.standing(&self.problem, &self.point);
        let mut report = Report { step_w, sum_se_bound: 0.0, utility, kkt_residual: gap.unwrap_or(self.kkt_residual) };
        self.problem.write_rates(&self.point, &self.reserve_w, &mut self.latest.se_bound);
        for se in &mut self.latest.se_bound {
            *se *= self.se_per_nat;
            report.sum_se_bound += *se;
        }
        if let (Some(baselines), Some(Audit::Bound)) = (&mut self.baselines, self.audit) {
            let points = baselines.points(&self.problem, &(), &self.point).iter();
            report.utility = points.map(|point| self.steps.standing(&self.problem, point).0).fold(f64::MIN, f64::max);
        }
        self.latest.round = self.round;
        self.latest.beams.copy_from_slice(&self.point.beams);
        report
    }

    /// The node's share after `round`, if that is the last finished round or the best one. Round 0 is w = 0.
    pub fn share(&self, round: u32) -> Option<&Share> {
        [&self.latest, &self.kept].into_iter().find(|share| share.round == round)
    }
}
