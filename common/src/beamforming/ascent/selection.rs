//! The choice of whom to serve.
//!
//! No gradient brings a silent user back, since nobody spares it interference, and none removes a user who costs the
//! others more than it gets. So a node forecasts what φ would gain if one user left, one joined, or both, and tries the
//! likeliest of those moves with a few steps.
//!
//! The forecast is exact for zero forcing on one site. Let aₘᵢ be what user m receives of beam i, and let
//! eᵢ = U′·SINR/(1 + SINR) be what that beam costs in power and leaks. If j leaves and m joins, each other user i loses
//!
//! eᵢ·ln(1 − |βᵢ|²‖wⱼ‖²/‖wᵢ‖² + |aₘᵢ − βᵢaₘⱼ|²/(eᵢQ)), with βᵢ = wⱼᴴwᵢ/‖wⱼ‖² and Q = Qₘ + |aₘⱼ|²/eⱼ,
//!
//! and m gets the signal U′Q − J, where J is the part of its disturbance that no beam of this node can avoid.

use super::Ascent;
use crate::beamforming::{FAILED, Moments, Point, Problem, Reception, SignalTerms, energy, inner};
use crate::{C64, Watcher};

/// The most moves of one climb, the likeliest that are tried for each, and the steps of a try.
const MOVES: usize = 6;
const TRIES: usize = 2;
const STEPS: u32 = 2;
/// The served users whose place a silent one may take. A third gains nothing.
const RIVALS: usize = 2;
/// A user below this SINR counts as silent.
const SILENT_SINR: f64 = 0.1;
/// Users with one channel do not null each other, but jam each other to an SINR of 1 or less.
const JAMMED_SINR: f64 = 1.5;
/// The share of its cost that a beam is taken to keep when its twin leaves.
const LEAST_KEPT: f64 = 1e-3;
/// b·√J of the probe for a silent user's Q: too little to move any other beam.
const PROBE: f64 = 1e-12;

/// One user leaves, one joins with the reception that is forecast, or both.
#[derive(Clone, Copy)]
struct Move {
    gain: f64,
    leaving: Option<usize>,
    joining: Option<(usize, Reception)>,
}

/// An own user before a move.
#[derive(Clone, Copy, Default)]
struct Standing {
    /// e, in the utility's unit; 0 if it is silent.
    cost: f64,
    /// weight·U above that of silence.
    worth: f64,
    /// ‖w‖².
    power_w: f64,
    /// If it is silent: Q and J.
    gain_w: f64,
    unavoidable_w: f64,
}

/// Scratch space, per own user but for the moves.
pub(super) struct Selection {
    likeliest: [Option<Move>; TRIES],
    standings: Vec<Standing>,
    /// wⱼᴴwᵢ, of the users who share a site with a move's.
    overlaps: Vec<Option<C64>>,
    near: Vec<usize>,
    /// aₘᵢ, of the silent user whose rivals were last sought.
    arrivals: Vec<Option<C64>>,
}

/// Puts `entry` into its place among the `best` so far. One whose `merit` is not above 0 has none.
fn rank<T: Copy>(best: &mut [Option<T>], entry: T, merit: impl Fn(&T) -> f64) {
    if let Some(place) = best.iter().position(|other| merit(&entry) > other.as_ref().map_or(0.0, &merit)) {
        best[place..].rotate_right(1);
        best[place] = Some(entry);
    }
}

/// The reception that a silent `user` would get with this Q and J, its U′ there, and its gain less its beam's cost.
fn join(problem: &Problem, user: usize, gain_w: f64, disturbance_w: f64) -> Option<(Reception, f64, f64)> {
    let slope = problem.slope_at(user, (problem.weights[user] * gain_w / disturbance_w).ln_1p());
    let signal_w = slope * gain_w - disturbance_w;
    let at = Reception { signal: signal_w.sqrt().into(), disturbance_w };
    let gain = problem.utility(user, at.rate()) - problem.utility(user, 0.0) - signal_w / gain_w;
    (signal_w.is_normal() && signal_w >= SILENT_SINR * disturbance_w).then_some((at, slope, gain))
}

/// What `user` gains when the beam of a `jammer` ends and no other changes, beyond the price that the beam's cost holds.
fn relief(problem: &Problem, point: &Point, jammer: usize, user: usize) -> f64 {
    let (at, leak_w) =
        (problem.reception(point, user), problem.moments.amplitude(&point.beams, jammer, user).norm_sqr());
    let freed = Reception { disturbance_w: (at.disturbance_w - leak_w).max(point.outside_w[user]), ..at };
    let price = at.terms(problem.slopes(user, &at), 0.0).0;
    problem.utility(user, freed.rate()) - problem.utility(user, at.rate()) - price * leak_w
}

impl Selection {
    pub fn new(users: usize) -> Self {
        Self {
            likeliest: [None; TRIES],
            standings: vec![Standing::default(); users],
            overlaps: vec![None; users],
            arrivals: vec![None; users],
            near: Vec::with_capacity(users),
        }
    }

    /// Lists the served users who share a site with `user`, and adds their overlaps with its beam, which a silent one lacks.
    fn gather(&mut self, moments: &Moments, beams: &[C64], user: usize) {
        for link in &moments.links[moments.links_of[user].clone()] {
            let others = moments.sites[link.site].links.iter().map(|&other| &moments.links[other]);
            for other in others.filter(|other| self.standings[other.user].cost > 0.0) {
                let overlap = self.overlaps[other.user].get_or_insert_with(|| {
                    self.near.push(other.user);
                    C64::ZERO
                });
                if self.standings[user].cost > 0.0 {
                    *overlap += inner(&beams[link.span.clone()], &beams[other.span.clone()]);
                }
            }
        }
    }

    fn forget(&mut self) {
        self.near.drain(..).for_each(|user| self.overlaps[user] = None);
    }

    /// The served users whose beams reach a silent `user` the most for what they cost.
    fn rivals(&mut self, moments: &Moments, beams: &[C64], user: usize) -> [Option<usize>; RIVALS] {
        self.gather(moments, beams, user);
        self.arrivals.fill(None);
        let mut rivals = [None; RIVALS];
        for &other in &self.near {
            let reach = self.arrivals[other].insert(moments.amplitude(beams, other, user)).norm_sqr()
                / self.standings[other].cost;
            rank(&mut rivals, (reach, other), |rival| rival.0);
        }
        self.forget();
        rivals.map(|rival| rival.map(|(_, other)| other))
    }

    /// Notes the move, with the gain that the module's formula gives it.
    fn forecast(&mut self, problem: &Problem, point: &Point, leaving: Option<usize>, joining: Option<usize>) {
        let beams = &point.beams;
        let (moments, left) = (&problem.moments, leaving.map(|user| self.standings[user]));
        let arrives = |known: &[Option<C64>], from: Option<usize>| {
            from.zip(joining).map_or(C64::ZERO, |(i, m)| known[i].unwrap_or_else(|| moments.amplitude(beams, i, m)))
        };
        let mut next = Move { gain: left.map_or(0.0, |left| left.cost - left.worth), leaving, joining: None };
        let (freed, mut room_w) = (arrives(&self.arrivals, leaving), 1.0);
        if let Some(user) = joining {
            let Standing { gain_w, unavoidable_w, .. } = self.standings[user];
            let gain_w = gain_w + left.map_or(0.0, |left| freed.norm_sqr() / left.cost);
            let Some((at, slope, gain)) = join(problem, user, gain_w, unavoidable_w) else { return };
            next.gain += gain;
            (next.joining, room_w) = (Some((user, at)), gain_w + unavoidable_w / slope);
        }
        let jammer = leaving.filter(|&user| joining.is_none() && problem.reception(point, user).sinr() < JAMMED_SINR);
        leaving.into_iter().chain(joining).for_each(|user| self.gather(moments, beams, user));
        for &user in self.near.iter().filter(|&&user| Some(user) != leaving) {
            let (Standing { cost, worth, power_w, .. }, overlap) = (self.standings[user], self.overlaps[user]);
            let (overlap, left_w) = (overlap.unwrap_or_default(), left.map_or(1.0, |left| left.power_w));
            let spared = (arrives(&self.arrivals, Some(user)) - freed * overlap / left_w).norm_sqr() / (cost * room_w);
            let kept = (1.0 - overlap.norm_sqr() / (left_w * power_w)).max(LEAST_KEPT);
            let gain = -(cost * (kept + spared).ln()).min(worth);
            next.gain += jammer.map_or(gain, |jammer| gain.max(relief(problem, point, jammer, user)));
        }
        self.forget();
        rank(&mut self.likeliest, next, |next| next.gain);
    }
}

impl Ascent {
    /// What a `user` whom the last climb left silent would gain if it were spared `spared_w` of the peers' leaks.
    pub fn gain_if_spared(&self, problem: &Problem, user: usize, spared_w: f64) -> f64 {
        if let Some(receivers) = &self.receivers {
            return receivers.gain_if_spared(user, spared_w);
        }
        let Standing { gain_w, unavoidable_w, .. } = self.selection.standings[user];
        let joined = (gain_w > 0.0).then(|| join(problem, user, gain_w, unavoidable_w - spared_w));
        joined.flatten().map_or(0.0, |(.., gain)| gain)
    }

    /// Notes the Q and J that a `user` has at a point that was found in another way. Q is 0 unless it is silent.
    pub fn note(&mut self, user: usize, gain_w: f64, unavoidable_w: f64) {
        self.selection.standings[user] = Standing { gain_w, unavoidable_w, ..Standing::default() };
    }

    /// Makes the moves that raise φ by more than `least_gain`, until the likeliest fail.
    pub(super) fn select_users(
        &mut self,
        problem: &mut Problem,
        least_gain: f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) {
        for _ in 0..MOVES {
            let Some(likeliest) = self.forecast_moves(problem, watcher, point) else { return };
            let mut hopeful = likeliest.into_iter().flatten().filter(|next| next.gain > least_gain);
            if !hopeful.any(|next| self.try_move(problem, (next.leaving, next.joining), least_gain, watcher, point)) {
                return;
            }
        }
    }

    /// The likeliest moves from `point`, unless the `watcher` stops the work.
    fn forecast_moves(
        &mut self,
        problem: &mut Problem,
        watcher: &dyn Watcher,
        point: &Point,
    ) -> Option<[Option<Move>; TRIES]> {
        let (own, selection) = (problem.moments.own.clone(), &mut self.selection);
        problem.linearise(point, 1.0, &mut self.prices[own.clone()]);
        problem.moments.apply_errors(&point.beams, own.clone(), &mut self.trial.effects);
        let mut is_any_silent = false;
        for (user, standing) in selection.standings.iter_mut().enumerate() {
            let at = problem.reception(point, user);
            *standing = Standing::default();
            if at.sinr() >= SILENT_SINR {
                standing.cost = problem.slopes(user, &at).0 * at.sinr() / (1.0 + at.sinr());
                standing.worth = problem.utility(user, at.rate()) - problem.utility(user, 0.0);
                standing.power_w = energy(&point.beams[problem.moments.beam_span(user)]);
            } else if problem.weights[user] > 0.0 {
                standing.unavoidable_w = point.outside_w[user] + self.trial.effects.leaks_w[own.start + user];
                let linear = (PROBE * problem.weights[user] / standing.unavoidable_w.sqrt()).into();
                (problem.terms[user], is_any_silent) = (SignalTerms { quadratic: 0.0, linear }, true);
            }
        }
        if is_any_silent {
            self.solve_trial(problem, 1.0, watcher)?;
        }
        let selection = &mut self.selection;
        selection.likeliest = [None; TRIES];
        for user in problem.users().take_while(|_| !watcher.is_stopped()) {
            if selection.standings[user].cost > 0.0 {
                selection.forecast(problem, point, Some(user), None);
            } else if selection.standings[user].unavoidable_w > 0.0 {
                selection.standings[user].gain_w = self.trial.effects.signal[user].re / problem.terms[user].linear.re;
                let rivals = selection.rivals(&problem.moments, &point.beams, user).into_iter().flatten();
                for leaving in [None].into_iter().chain(rivals.map(Some)) {
                    selection.forecast(problem, point, leaving, Some(user));
                }
            }
        }
        Some(selection.likeliest)
    }

    /// Whether the move stands.
    pub(super) fn try_move(
        &mut self,
        problem: &mut Problem,
        (leaving, joining): (Option<usize>, Option<(usize, Reception)>),
        least_gain: f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> bool {
        let (before, own) = (self.objective(problem, point), problem.moments.own.clone());
        problem.linearise(point, 1.0, &mut self.prices[own.clone()]);
        if let Some(user) = leaving {
            (self.prices[own.start + user], problem.terms[user]) = Default::default();
        }
        if let Some((user, at)) = joining {
            (self.prices[own.start + user], problem.terms[user]) = at.terms(problem.slopes(user, &at), 1.0);
        }
        if self.solve_trial(problem, 1.0, watcher).is_none_or(|residual| residual == FAILED) {
            return false;
        }
        self.unmoved.copy_from(point);
        std::mem::swap(point, &mut self.trial);
        self.step(problem, STEPS, 1.0, least_gain, watcher, point);
        let stands = self.objective(problem, point) > before + least_gain;
        if !stands {
            std::mem::swap(point, &mut self.unmoved);
        }
        stands
    }
}
