//! Max-min fairness, by uplink-downlink duality.
//!
//! Take prices c and multipliers λ with N₀·Σcₘ = ΣλₖPₖ, and let vᵢ = (Σₘ cₘGᵢₘ + Λ)⁻¹ĝᵢ and qᵢ = ĝᵢᴴvᵢ, where Gᵢᵢ is the
//! error alone. No feasible beams give every user i an SINR above cᵢqᵢ, so max ln(1 + cᵢqᵢ)/weightᵢ is a *ceiling*. At
//! the optimum the beams point along v and all users meet it.
//!
//! Each round the nodes agree on a level t, which asks for the SINRs γᵢ = exp(t·weightᵢ) − 1. With the peers' prices and
//! leaks frozen, a node moves c, the powers and λ towards those SINRs. All beams are then scaled by the busiest site of
//! any node, which makes them feasible.

use std::ops::{Range, RangeInclusive};

use super::moments::Link;
use super::{FAILED, Moments, Point, Problem, SignalTerms, energy, matched_filters};
use crate::{C64, Key, Watcher};

/// How many numbers follow the prices, and how many the leaks. Across nodes the first three add, and of any others the
/// largest counts.
pub(crate) const SUMS: [usize; 2] = [2, 5];

/// New directions in one round, and steps of power control for each. More directions only fit stale prices and leaks.
/// This and the next four were tuned together, for the fewest rounds on 700 drops of six kinds.
const LOCAL_STEPS: usize = 3;
const POWER_STEPS: usize = 8;
/// The shares of a round's change in ln c and in the log of the signals that stand. Two nodes that took all of it would
/// answer each other in turns for ever.
const PRICE_DAMPING: f64 = 0.85;
const SIGNAL_DAMPING: f64 = 0.7;
/// A step multiplies λ by (power/P)^pace, within these factors.
const FACTORS: RangeInclusive<f64> = 0.6..=1.7;
/// The pace, which falls by the first factor when a site's λ turns round, and else rises by the second.
const PACES: RangeInclusive<f64> = 0.12..=0.5;
const PACE_FACTORS: [f64; 2] = [0.45, 1.15];
/// No beam alone takes more than this many times a site's limit, even for an SINR that is out of reach.
const LARGEST_LOAD: f64 = 3.0;
/// The share of the wanted gap that the floors under λ may cost together. A site comes back sooner from a high floor.
const FLOOR_SHARE: f64 = 0.1;
const LEAST_FLOOR: f64 = 1e-12;
/// A user below this SNR on its own cannot be reached, and is left out.
const LEAST_SNR: f64 = 1e-30;
/// The ceiling before there is one, in nats.
pub(crate) const NO_CEILING: f64 = 1e50;
/// What rounding may have taken off a ceiling.
const ROUNDING: f64 = 1e-9;

/// Joins one more node's `sums` into the `totals`.
pub(crate) fn add_sums(totals: &mut [f64], sums: &[f64]) {
    for (place, (total, &sum)) in totals.iter_mut().zip(sums).enumerate() {
        *total = if place < 3 { *total + sum } else { total.max(sum) };
    }
}

/// One node's state between rounds.
pub(crate) struct Balance {
    noise_w: f64,
    /// The least λₖPₖ, where all sum to 1.
    floor: f64,
    /// Per own user: (Σₖ √Pₖ·‖ĝₖ‖)², the most signal that it can get; 0 if it is left out.
    most_signal_w: Vec<f64>,
    /// Per own user: |ĝᴴw|² and the peers' leaks, at the scale at which Σλ·power = ΣλP.
    signals_w: Vec<f64>,
    outside_w: Vec<f64>,
    /// c per served user and λ per own site, in 1/W.
    prices: Vec<f64>,
    multipliers: Vec<f64>,
    /// Per own site: its pace, and the last round's change in ln λ.
    paces: Vec<(f64, f64)>,
    /// t in nats; 0 until a round has given one.
    level: f64,
    ceiling: f64,
    has_failed: bool,
    /// For the next message.
    pub sums: Vec<f64>,
}

impl Balance {
    /// `sites` is the number of active sites of all nodes, and `gap` the one at which the run ends.
    pub fn new(problem: &Problem, noise_w: f64, sites: usize, gap: f64) -> Self {
        let moments = &problem.moments;
        let most_signal_w = |user: usize| {
            let amplitudes = moments.links[moments.links_of[user].clone()].iter().map(|link| {
                let site = &moments.sites[link.site];
                link.scale * (site.max_power_w * energy(site.direction(link.pilot))).sqrt()
            });
            let signal_w = amplitudes.sum::<f64>().powi(2);
            if problem.weights[user] > 0.0 && signal_w > LEAST_SNR * noise_w { signal_w } else { 0.0 }
        };
        let most_signal_w: Vec<f64> = problem.users().map(most_signal_w).collect();
        let mut prices = vec![0.0; moments.users];
        for user in problem.users().filter(|&user| most_signal_w[user] > 0.0) {
            prices[moments.own.start + user] = problem.weights[user] / most_signal_w[user];
        }
        Self {
            noise_w,
            floor: (FLOOR_SHARE * gap.min(1.0)).max(LEAST_FLOOR) / sites as f64,
            signals_w: vec![0.0; most_signal_w.len()],
            outside_w: vec![0.0; most_signal_w.len()],
            multipliers: moments.sites.iter().map(|site| (sites as f64 * site.max_power_w).recip()).collect(),
            paces: vec![(*PACES.end(), 0.0); moments.sites.len()],
            level: 0.0,
            ceiling: NO_CEILING,
            has_failed: false,
            sums: vec![0.0; SUMS[0]],
            most_signal_w,
            prices,
        }
    }

    /// The own users that count.
    fn users(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.most_signal_w.len()).filter(|&user| self.most_signal_w[user] > 0.0)
    }

    pub fn own_prices(&self, moments: &Moments) -> &[f64] {
        &self.prices[moments.own.clone()]
    }

    /// Takes a round's steps on the `prices` of all served users and the `totals` that came with them. `point` is then
    /// right up to a factor that all nodes share.
    pub fn design(
        &mut self,
        problem: &mut Problem,
        prices: &[f64],
        totals: &[f64],
        watcher: &dyn Watcher,
        point: &mut Point,
    ) {
        let scale = ratio(1.0, self.noise_w * prices.iter().sum::<f64>());
        self.prices.iter_mut().zip(prices).for_each(|(own, price)| *own = price * scale);
        self.level = if let [above, below] = *totals { ratio(above, below).min(self.ceiling) } else { 0.0 };
        let (own, signals_before_w, multipliers_before) =
            (problem.moments.own.clone(), self.signals_w.clone(), self.multipliers.clone());
        let mut floor_budget = 0.0;
        for step in 0..if self.level > 0.0 { LOCAL_STEPS } else { 1 } {
            if !self.aim(problem, watcher, point) {
                break;
            }
            if step == 0 {
                floor_budget = problem.qcqp.floor_budget(&problem.moments, &self.prices);
                let ceiling_of = |user: usize| {
                    (self.prices[own.start + user] * point.effects.signal[user].re).ln_1p() / problem.weights[user]
                };
                self.ceiling = self.users().map(ceiling_of).fold(0.0, f64::max) * (1.0 + ROUNDING);
            }
            if self.level > 0.0 { self.step(problem, point) } else { self.start(problem, point) }
        }
        for user in problem.users().filter(|&user| self.level > 0.0 && signals_before_w[user] > 0.0) {
            let damp = |new: f64, old: f64, share: f64| old * ratio(new, old).powf(share);
            self.prices[own.start + user] =
                damp(self.prices[own.start + user], prices[own.start + user] * scale, PRICE_DAMPING);
            self.signals_w[user] = damp(self.signals_w[user], signals_before_w[user], SIGNAL_DAMPING);
        }
        for ((pace, last), (now, before)) in self.paces.iter_mut().zip(self.multipliers.iter().zip(multipliers_before))
        {
            let change = (now / before).ln();
            *pace = (*pace * PACE_FACTORS[usize::from(change * *last >= 0.0)]).clamp(*PACES.start(), *PACES.end());
            *last = change;
        }
        self.set_powers(&problem.moments, 0..self.prices.len(), point);

        let sites = || problem.moments.sites.iter().zip(&self.multipliers).zip(&point.effects.power_w);
        let spent = sites().fold(0.0, |sum, ((_, multiplier), power_w)| sum + multiplier * power_w);
        let budget = sites().fold(0.0, |sum, ((site, multiplier), _)| sum + multiplier * site.max_power_w);
        let load = sites().map(|((site, _), power_w)| power_w / site.max_power_w).fold(0.0, f64::max);
        self.sums = vec![spent, budget, floor_budget, load, self.ceiling];
    }

    /// Sets `point` to the directions v, whose signals are q. If that fails or is stopped, the beams are the last ones,
    /// and at the least matched filters.
    fn aim(&mut self, problem: &mut Problem, watcher: &dyn Watcher, point: &mut Point) -> bool {
        let Problem { moments, qcqp, terms, .. } = problem;
        self.users().for_each(|user| terms[user] = SignalTerms { quadratic: 0.0, linear: C64::ONE });
        let residual = qcqp.solve_at(moments, &self.prices, terms, &self.multipliers, watcher, &mut point.beams);
        let is_aimed = residual.is_some_and(|residual| residual < FAILED);
        self.has_failed |= residual == Some(FAILED);
        if !is_aimed && self.level == 0.0 {
            matched_filters(moments, Key(0), 0, &mut point.beams);
        }
        moments.apply(&point.beams, moments.own.clone(), &mut point.effects);
        if !is_aimed {
            self.signals_w.iter_mut().zip(&point.effects.signal).for_each(|(signal_w, x)| *signal_w = x.norm_sqr());
            self.ceiling = NO_CEILING;
        }
        is_aimed
    }

    /// With no level yet: cᵢ = weightᵢ/qᵢ, and the signals at which that is what each user's power costs.
    fn start(&mut self, problem: &Problem, point: &Point) {
        let moments = &problem.moments;
        for user in problem.users().filter(|&user| self.most_signal_w[user] > 0.0) {
            let (gain, links) = (point.effects.signal[user].re, &moments.links[moments.links_of[user].clone()]);
            let cost = |link: &Link| self.multipliers[link.site] * energy(&point.beams[link.span.clone()]);
            self.prices[moments.own.start + user] = ratio(problem.weights[user], gain);
            self.signals_w[user] = ratio(gain * gain, links.iter().map(cost).sum::<f64>() * moments.users as f64);
        }
    }

    /// cᵢ ← γᵢ/qᵢ; a few times, signalᵢ ← γᵢ·Jᵢ; then λₖ follows powerₖ/Pₖ.
    fn step(&mut self, problem: &Problem, point: &mut Point) {
        let (moments, own) = (&problem.moments, problem.moments.own.clone());
        let target =
            |user: usize| (self.level * problem.weights[user]).exp_m1().min(self.most_signal_w[user] / self.noise_w);
        let targets: Vec<f64> = problem.users().map(target).collect();
        for user in problem.users() {
            self.prices[own.start + user] = ratio(targets[user], point.effects.signal[user].re);
        }
        let cap_w = |user: usize| {
            let load = |link: &Link| energy(&point.beams[link.span.clone()]) / moments.sites[link.site].max_power_w;
            let load = moments.links[moments.links_of[user].clone()].iter().map(load).fold(0.0, f64::max);
            ratio(LARGEST_LOAD * point.effects.signal[user].norm_sqr(), load)
        };
        let caps_w: Vec<f64> = problem.users().map(cap_w).collect();
        self.set_powers(moments, own.clone(), point);
        for _ in 0..POWER_STEPS {
            for user in problem.users() {
                let disturbance_w = point.effects.leaks_w[own.start + user] + self.outside_w[user] + self.noise_w;
                self.signals_w[user] = (targets[user] * disturbance_w).min(caps_w[user]);
            }
            self.set_powers(moments, own.clone(), point);
        }
        for (k, (multiplier, site)) in self.multipliers.iter_mut().zip(&moments.sites).enumerate() {
            let factor = (point.effects.power_w[k] / site.max_power_w)
                .powf(self.paces[k].0)
                .clamp(*FACTORS.start(), *FACTORS.end());
            // The beams feel λ only beside the isotropic term, so a site over its limit raises their sum.
            let felt = *multiplier + if factor > 1.0 { problem.qcqp.isotropic(moments, k) } else { 0.0 };
            *multiplier = (*multiplier + felt * (factor - 1.0)).max(self.floor / site.max_power_w);
        }
    }

    /// Scales each beam to give its user the wanted signal.
    fn set_powers(&self, moments: &Moments, hearers: Range<usize>, point: &mut Point) {
        for (user, signal_w) in self.signals_w.iter().enumerate() {
            let factor = ratio(signal_w.sqrt(), point.effects.signal[user].norm());
            point.beams[moments.beam_span(user)].iter_mut().for_each(|weight| *weight *= factor);
        }
        moments.apply(&point.beams, hearers, &mut point.effects);
    }

    /// Ends a round on the `totals` that came with the peers' leaks, which `point.outside_w` holds. It scales `point` to
    /// be feasible.
    pub fn conclude(&mut self, problem: &Problem, totals: &[f64], point: &mut Point) {
        let (spent, budget, load, own) = (totals[0], totals[1], totals[3], problem.moments.own.start);
        let (scale, mut sums) = (ratio(budget, spent), vec![0.0; SUMS[0]]);
        self.multipliers.iter_mut().for_each(|multiplier| *multiplier = ratio(*multiplier, budget));
        for user in problem.users() {
            (self.signals_w[user], self.outside_w[user]) =
                (scale * self.signals_w[user], scale * point.outside_w[user]);
            let disturbance_w = scale * point.effects.leaks_w[own + user] + self.outside_w[user] + self.noise_w;
            // The next level is a harmonic mean of r/weight. Under these weights its error is of second order.
            let sinr = self.signals_w[user] / disturbance_w;
            let stake = ratio(self.prices[own + user] * disturbance_w * (1.0 + sinr), sinr);
            (sums[0], sums[1]) = (sums[0] + stake * sinr.ln_1p(), sums[1] + stake * problem.weights[user]);
        }
        // The floors made ΣλP larger than 1 by their budget, so q and the ceiling may be too small by as much.
        (self.sums, self.ceiling) = (sums, (totals[4] * (1.0 + totals[2])).min(NO_CEILING));
        point.scale_power(ratio(1.0, load));
    }

    /// The least r/weight of the node's users at `point`, and how far it is below the ceiling.
    pub fn standing(&self, problem: &Problem, point: &Point) -> (f64, f64) {
        let levels = self.users().map(|user| problem.reception(point, user).rate() / problem.weights[user]);
        let least = levels.fold(f64::MAX, f64::min);
        (least, if self.has_failed { FAILED } else { (self.ceiling - least).max(0.0) })
    }
}

/// a/b, or 0 where b is.
fn ratio(a: f64, b: f64) -> f64 {
    if b > 0.0 { a / b } else { 0.0 }
}
