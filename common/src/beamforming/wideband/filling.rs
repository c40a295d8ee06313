//! Maximises φ = Σ_own weightᵢ·ln(1 + Sᵢ/Jᵢ) − Σ_others cₘ·leakₘ, by iterating its KKT conditions.
//!
//! A step takes the directions that the prices c and the sites' d = λ + Σₘ cₘvₖₘ give, and pours water on them:
//! Sᵢ = max(weightᵢ·Qᵢ − Jᵢ, 0). One factor on all beams then puts the busiest site at its limit, which keeps every null.
//! The next prices are those of that point, and a [`Newton`] step gives the next d.
//!
//! That finds a stationary point, but chooses no users. So a subcarrier on which one might gain by leaving or joining is
//! handed back, like one that does not settle.

use super::multipliers::Newton;
use super::reals::{Reals, add_multiple, dot};
use super::space::Space;
use super::{Kernel, Wideband};
use crate::beamforming::simd::{LANES, Simd, with_most_lanes};
use crate::training::Heard;
use crate::{C64, Watcher};

/// Steps on the model of [`Newton`] alone, which cost little, and the most that follow them.
const GUESSES: usize = 3;
const MOST_STEPS: usize = 16;
/// In those first steps every user gets this share of its water level, so that the others begin by sparing it.
const LEAST_FIRST_SHARE: f64 = 0.1;
/// The forecast gain per unit of weight, in nats, below which a subcarrier has settled.
const LEAST_GAIN: f64 = 3e-4;
/// Where the errors rule, the steps creep, and so many more of them are still to gain.
const ERRORS_LAG: f64 = 10.0;
/// A peer's price can understate what a leak costs it by about this factor.
const LEAKS_CARE: f64 = 10.0;
/// No price is below this over what its user could receive, so that Q keeps its digits.
const LEAST_PRICE: f64 = 1e-6;
/// Keeps d above 0 at a site that hears nothing, in 1/W. Its inverse can still be squared.
const LEAST_TRACE: f64 = 1e-102;
/// Beyond this SINR the leaks that the algebra gives are below the rounding of the beams.
const LARGEST_SINR: f64 = 1e12;
/// A user below this SINR counts as silent, and might join if it could reach it alone.
const SILENT_SINR: f64 = 0.1;
/// The share of its limit by which a site's power on its antennas may differ from that in the users' space.
const ROUNDING: f64 = 1e-6;

/// What φ is made of.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    /// Per own user: its weight, and the noise with the peers' leaks.
    pub weights: &'a [f64],
    pub outside_w: &'a [f64],
    /// c per served user, in 1/W. The own users' are not read.
    pub prices: &'a [f64],
}

/// The beams of one subcarrier in √W, with what they do.
pub(crate) struct Filled {
    pub beams: Vec<C64>,
    /// Per own user: ĝᴴw in √W, Q if it is silent or else 0, and the part of J that no direction avoids.
    pub users: Vec<[f64; 3]>,
    /// Per served user.
    pub leaks_w: Vec<f64>,
}

struct Filling<'a, const N: usize> {
    goal: Goal<'a>,
    space: Space<N>,
    newton: Newton<N>,
    /// Per site: λ, 1/d, the power, and the factor on d.
    multipliers: Vec<Reals<N>>,
    of_site: Vec<Reals<N>>,
    power_w: Vec<Reals<N>>,
    factors: Vec<Reals<N>>,
    /// Per served user: c, 1/c, the leak, and its part through the errors.
    prices: Vec<Reals<N>>,
    of_user: Vec<Reals<N>>,
    leaks_w: Vec<Reals<N>>,
    errors_w: Vec<Reals<N>>,
    /// Per own user: Q if it were alone, the power p on its direction, S and J.
    alone_w: Vec<Reals<N>>,
    p: Vec<Reals<N>>,
    signals_w: Vec<Reals<N>>,
    disturbances_w: Vec<Reals<N>>,
    /// The [`state`](Self::state) from which the last step set out.
    before: Vec<Reals<N>>,
}

impl Wideband<'_> {
    /// The optimum on each subcarrier. The space is that of all served users.
    pub fn fill(&self, goal: Goal<'_>, watcher: &dyn Watcher) -> Vec<Option<Filled>> {
        with_most_lanes!(|simd| self.each(simd, watcher, || Filling::new(self, goal)))
    }
}

impl<const N: usize> Kernel<N> for Filling<'_, N> {
    type Made = Filled;

    /// Subcarriers settle in fours, whatever N is. A four that is done repeats its last step while it waits.
    #[inline(always)]
    fn design(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, known: [&[Heard]; N]) -> [Option<Filled>; N] {
        let (goal, mut before) = (self.goal, std::mem::take(&mut self.before));
        let least_gain = LEAST_GAIN * goal.weights.iter().sum::<f64>();
        self.space.load(simd, node, known);
        self.newton.load(node, &self.space);
        self.start(simd, node, goal);
        for step in 1..=GUESSES + MOST_STEPS {
            before.clear();
            if N > LANES && step > GUESSES {
                self.state().into_iter().for_each(|list| before.extend_from_slice(list));
            }
            self.pour(simd, node, goal, step <= GUESSES);
            let gain = self.settle(simd, node, goal);
            let is_open =
                |lane: usize| step <= GUESSES || (gain.0[lane] > least_gain && self.space.doubt.0[lane] == 0.0);
            let is_done = |four: usize| !(four * LANES..(four + 1) * LANES).any(is_open);
            if step == GUESSES + MOST_STEPS || (0..N / LANES).all(is_done) {
                self.space.doubt += gain.exceeds(least_gain) + gain * 0.0;
                break;
            }
            const { assert!(N <= 2 * LANES, "at most one four waits") };
            let done = (0..N / LANES).find(|&four| is_done(four)).map(|four| four * LANES..(four + 1) * LANES);
            self.weigh_sites(simd, node);
            if let Some(done) = done {
                for (now, before) in self.state().into_iter().flatten().zip(&before) {
                    now.0[done.clone()].copy_from_slice(&before.0[done.clone()]);
                }
            }
        }
        self.before = before;
        self.doubt_the_users(simd, node, goal, least_gain);
        if self.space.doubt.0.contains(&0.0) { self.conclude(simd, node, goal) } else { [const { None }; N] }
    }
}

impl<'a, const N: usize> Filling<'a, N> {
    fn new(node: &Wideband<'_>, goal: Goal<'a>) -> Self {
        let [site, user, own] =
            [node.rows.len(), node.users, node.own.len()].map(|count| move || vec![Reals::ZERO; count]);
        Self {
            space: Space::new(node),
            newton: Newton::new(node),
            multipliers: site(),
            of_site: site(),
            power_w: site(),
            factors: site(),
            prices: user(),
            of_user: user(),
            leaks_w: user(),
            errors_w: user(),
            alone_w: own(),
            p: own(),
            signals_w: own(),
            disturbances_w: own(),
            before: Vec::new(),
            goal,
        }
    }

    /// All that one step hands to the next.
    #[inline(always)]
    fn state(&mut self) -> [&mut [Reals<N>]; 5] {
        [&mut self.multipliers, &mut self.of_site, &mut self.prices, &mut self.of_user, &mut self.disturbances_w]
    }

    /// As if every site were at its limit, every SINR high, and every user's cost shared evenly among its sites.
    #[inline(always)]
    fn start(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, goal: Goal<'_>) {
        self.factors.fill(Reals::ZERO);
        for link in &node.moments.links {
            let sites = node.moments.links_of[link.user].len() as f64;
            self.factors[link.site] += (goal.weights[link.user] / (sites * node.limit_w(link.site))).into();
        }
        for (price, &given) in self.prices.iter_mut().zip(goal.prices) {
            *price = given.into();
        }
        for (i, m) in node.own.clone().enumerate() {
            let errors_w: f64 = (0..node.rows.len()).map(|site| node.variances(site)[m] * node.limit_w(site)).sum();
            self.disturbances_w[i] = (goal.outside_w[i] + errors_w).into();
            self.prices[m] = self.disturbances_w[i].recip() * goal.weights[i];
        }
        self.of_site.fill(1.0.into());
        self.weigh_sites(simd, node);
    }

    /// Multiplies each d by its factor as far as λ ≥ 0 allows, and sets 1/c.
    #[inline(always)]
    fn weigh_sites(&mut self, simd: impl Simd<N>, node: &Wideband<'_>) {
        self.of_user.fill(f64::MIN_POSITIVE.sqrt().into());
        for site in 0..node.rows.len() {
            let isotropic = dot(simd, &self.prices, node.variances(site));
            let trace = dot(simd, &self.prices, self.space.strengths(site)) + LEAST_TRACE;
            let floor = isotropic.max(trace / (LARGEST_SINR * 10.0));
            let d = (self.factors[site] / self.of_site[site]).max(floor);
            (self.multipliers[site], self.of_site[site]) = (d - floor, d.recip());
            add_multiple(simd, &mut self.of_user, self.of_site[site], self.space.strengths(site));
        }
        for (reach_w, price) in self.of_user.iter_mut().zip(&self.prices) {
            *reach_w = price.recip().min(reach_w.times(simd, LEAST_PRICE.recip()));
        }
    }

    /// Sets S, p, the powers and the leaks at the present c, d and J. A guess takes every null to be free and exact.
    #[inline(always)]
    fn pour(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, goal: Goal<'_>, is_guess: bool) {
        self.newton.share_out(simd, &self.of_site, &mut self.alone_w);
        self.space.gains_w.copy_from_slice(&self.alone_w);
        for cluster in node.clusters.iter().filter(|_| !is_guess) {
            self.space.solve(simd, node, cluster, [&self.of_site, &self.of_user]);
        }
        for (i, &weight) in goal.weights.iter().enumerate() {
            let (level_w, inverse) = (self.space.gains_w[i] * weight, Reals::from(1.0).over(self.space.gains_w[i]));
            let signal_w =
                (level_w - self.disturbances_w[i]).max(level_w * if is_guess { LEAST_FIRST_SHARE } else { 0.0 });
            let cost = signal_w * inverse;
            (self.signals_w[i], self.p[i]) = (signal_w, cost * inverse);
            let kept = self.space.gains_w[i].over(self.alone_w[i]);
            self.newton.set_user(i, cost, kept, signal_w.exceeds(0.0) * weight);
        }
        let budgets = self.newton.budgets(simd);
        self.leaks_w.fill(Reals::ZERO);
        for (site, power_w) in self.power_w.iter_mut().enumerate() {
            *power_w = if is_guess { budgets[site] / self.of_site[site] } else { Reals::ZERO };
        }
        for cluster in node.clusters.iter().filter(|_| !is_guess) {
            self.space.add_energies(simd, cluster, &self.p, &mut self.power_w);
            for &i in &cluster.members {
                let (own_w, p) = (self.leaks_w[node.own.start + i], self.p[i]);
                for (leak_w, x) in self.leaks_w.iter_mut().zip(self.space.combination(i)) {
                    *leak_w = leak_w.plus_product(simd, Reals(x.real_inner(simd, x)), p);
                }
                self.leaks_w[node.own.start + i] = own_w;
            }
        }
        self.errors_w.fill(Reals::ZERO);
        for (site, (power_w, inverse)) in self.power_w.iter_mut().zip(&self.of_site).enumerate() {
            *power_w = (*power_w * *inverse * *inverse).max(0.0);
            add_multiple(simd, &mut self.errors_w, *power_w, node.variances(site));
        }
        for m in 0..node.users {
            self.leaks_w[m] = self.leaks_w[m].times(simd, self.of_user[m]) * self.of_user[m] + self.errors_w[m];
        }
        self.newton.factors(simd, node, &self.power_w, &self.multipliers, &mut self.factors);
    }

    /// Scales all beams to the limits, or to less if the peers' prices say so, and takes the prices of that point.
    /// Returns what further steps are forecast to gain: the worth of the unused power, and of the change in the prices.
    #[inline(always)]
    fn settle(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, goal: Goal<'_>) -> Reals<N> {
        let [mut load, mut worth, mut cost, mut gain] = [Reals::ZERO; 4];
        for (site, power_w) in self.power_w.iter().enumerate() {
            load = load.max(*power_w / node.limit_w(site));
        }
        for (m, price) in self.prices.iter().enumerate() {
            match node.own.contains(&m) {
                true => worth += *price * goal.outside_w[m - node.own.start],
                false => cost += *price * self.leaks_w[m],
            }
        }
        let level = (worth / cost).sqrt().min(Reals::from(1.0).over(load));
        // φ hardly changes with a common factor on all d, but the leaks go with its square, and peers feel that in full.
        gain += cost * (level - 1.0).map(f64::abs) * LEAKS_CARE;
        for list in [&mut self.power_w, &mut self.leaks_w, &mut self.errors_w, &mut self.signals_w, &mut self.p] {
            for value in list {
                *value = value.times(simd, level);
            }
        }
        for (site, (multiplier, power_w)) in self.multipliers.iter().zip(&self.power_w).enumerate() {
            gain += *multiplier * (Reals::from(node.limit_w(site)) - *power_w);
        }
        for (i, m) in node.own.clone().enumerate() {
            let (signal_w, disturbance_w) = (self.signals_w[i], self.leaks_w[m] + goal.outside_w[i]);
            let price = signal_w * goal.weights[i] / (disturbance_w * (signal_w + disturbance_w));
            let change = price - self.prices[m];
            gain += (change * change * (disturbance_w + self.errors_w[m] * ERRORS_LAG)).over(price + self.prices[m]);
            (self.prices[m], self.disturbances_w[i]) = (price, disturbance_w);
        }
        gain
    }

    /// A silent user might join if it would be heard alone. When a served user j leaves, each other gains about
    /// −eᵢ·ln(1 − ρ²) ≤ eᵢρ²/√(1 − ρ²), where ρ² = xᵢⱼxⱼᵢ says how much their channels overlap.
    #[inline(always)]
    fn doubt_the_users(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, goal: Goal<'_>, least_gain: f64) {
        for (j, m) in node.own.clone().enumerate() {
            let (sinr, mut relief) = (self.signals_w[j] / self.disturbances_w[j], Reals::ZERO);
            let best_sinr = self.alone_w[j] * goal.weights[j] / (self.errors_w[m] + goal.outside_w[j]) - 1.0;
            for i in (0..node.own.len()).filter(|&i| i != j) {
                let (x_ij, x_ji) = (&self.space.combination(i)[m], &self.space.combination(j)[node.own.start + i]);
                let overlap = Reals(x_ij.conjugate(simd).real_inner(simd, x_ji)).max(0.0).min(1.0 - 1e-12);
                relief += self.newton.costs[i] * overlap / (Reals::from(1.0) - overlap).sqrt();
            }
            // A weak user is spared only in part.
            let spared = sinr / (sinr + 1.0);
            // Mostly the bound ln(1 + SINR) ≥ 2·SINR/(2 + SINR) settles it, and saves the logarithms.
            let gain_over = |rate: Reals<N>| relief * spared - (rate - spared) * goal.weights[j];
            let mut gain = gain_over(sinr * 2.0 / (sinr + 2.0));
            if gain.exceeds(least_gain).0.contains(&1.0) {
                gain = gain_over(sinr.map(f64::ln_1p));
            }
            let may_join = Reals::from(SILENT_SINR).exceeds(sinr) * best_sinr.exceeds(SILENT_SINR);
            self.space.doubt += gain.exceeds(least_gain) + may_join + sinr.exceeds(LARGEST_SINR);
        }
    }

    /// Goes back to the antennas, where the limits must hold too. A node that sends nothing may have heard nothing.
    #[inline(always)]
    fn conclude(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, goal: Goal<'_>) -> [Option<Filled>; N] {
        for cluster in &node.clusters {
            self.space.expand(simd, node, cluster, &self.of_site);
        }
        let (sent_w, mut load) = (&mut self.factors, Reals::ZERO);
        self.space.sum_powers(node, &self.p, sent_w);
        for (site, (sent_w, power_w)) in sent_w.iter().zip(&self.power_w).enumerate() {
            let error = (*sent_w - *power_w).map(f64::abs) / node.limit_w(site);
            self.space.doubt += Reals::from(1.0) - Reals::from(ROUNDING).exceeds(error);
            load = load.max(*sent_w / node.limit_w(site));
        }
        self.space.doubt += Reals::from(1.0) - load.exceeds(0.0);
        for p in &mut self.p {
            *p = *p / load.max(1.0);
        }
        let mut beams = self.space.beams(simd, node, &self.p);
        std::array::from_fn(|lane| {
            let user = |(i, m): (usize, usize)| {
                let signal_w = self.signals_w[i].0[lane];
                let is_silent = signal_w < SILENT_SINR * self.disturbances_w[i].0[lane] && goal.weights[i] > 0.0;
                let gain_w = if is_silent { self.space.gains_w[i].0[lane] } else { 0.0 };
                [signal_w.sqrt(), gain_w, self.errors_w[m].0[lane] + goal.outside_w[i]]
            };
            Some(Filled {
                beams: beams[lane].take()?,
                users: node.own.clone().enumerate().map(user).collect(),
                leaks_w: self.leaks_w.iter().map(|leak_w| leak_w.0[lane]).collect(),
            })
        })
    }
}
