//! Maximises φ = Σ_own weightᵢ·ln(1 + Sᵢ/Jᵢ) − Σ_others cₘ·leakₘ, by iterating its KKT conditions.
//!
//! A step takes the directions that the prices c and the sites' d = λ + Σₘ cₘvₖₘ give, and pours water on them:
//! Sᵢ = max(weightᵢ·Qᵢ − Jᵢ, 0). One factor on all beams then puts the busiest site at its limit, which keeps every null.
//! The next prices are those of that point, and a [`Newton`] step gives the next d.
//!
//! That finds a stationary point. If [`selection`](super::selection) expects more without some user, the steps go on without
//! it, and are taken back unless φ has risen. A subcarrier that does not settle is handed back.

use super::multipliers::Newton;
use super::reals::{Reals, add_multiple, dot};
use super::space::Space;
use super::{Kernel, Wideband};
use crate::beamforming::simd::{Simd, with_most_lanes};
use crate::training::Heard;
use crate::{C64, Watcher};

/// Steps on the model of [`Newton`] alone, which cost little, and the most that follow them.
const GUESSES: usize = 3;
const MOST_STEPS: usize = 16;
/// In those first steps every user gets this share of its water level, so that the others begin by sparing it.
const LEAST_FIRST_SHARE: f64 = 0.1;
/// The forecast gain per unit of weight, in nats, below which a subcarrier has settled.
const LEAST_GAIN: f64 = 3e-4;
/// It grows by this factor with each step, since slow steps are a poor bargain.
const IMPATIENCE: f64 = 1.15;
/// Where the errors rule, the steps creep, and so many times the gain of one is still to come. That counts less and less,
/// by the second factor, since the next slot sets out from these J and creeps on.
const CREEP: f64 = 11.0;
const CREEP_DISCOUNT: f64 = 1.5;
/// A peer's price can understate what a leak costs it by about this factor.
const LEAKS_CARE: f64 = 10.0;
/// No price is below this over what its user could receive, so that Q keeps its digits.
const LEAST_PRICE: f64 = 1e-6;
/// Keeps d above 0 at a site that hears nothing, in 1/W. Its inverse can still be squared.
const LEAST_TRACE: f64 = 1e-102;
/// Beyond this SINR the leaks that the algebra gives are below the rounding of the beams.
const LARGEST_SINR: f64 = 1e12;
/// A user below this SINR counts as silent, and might join if it could reach it alone.
pub(super) const SILENT_SINR: f64 = 0.1;
/// The share of its limit by which a site's power on its antennas may differ from that in the users' space.
const ROUNDING: f64 = 1e-6;

/// What φ is made of.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    /// Per own user: its weight, the noise with the peers' leaks, and the mean 1/J of earlier slots or 0.
    pub weights: &'a [f64],
    pub outside_w: &'a [f64],
    pub inverse_disturbances: &'a [f64],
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

pub(super) struct Filling<'a, const N: usize> {
    pub goal: Goal<'a>,
    pub space: Space<N>,
    pub newton: Newton<N>,
    /// Per site: λ, 1/d, the power, and the factor on d.
    multipliers: Vec<Reals<N>>,
    of_site: Vec<Reals<N>>,
    power_w: Vec<Reals<N>>,
    factors: Vec<Reals<N>>,
    /// Per served user: c, 1/c, the leak, and its part through the errors.
    pub prices: Vec<Reals<N>>,
    pub of_user: Vec<Reals<N>>,
    pub leaks_w: Vec<Reals<N>>,
    pub errors_w: Vec<Reals<N>>,
    /// Per own user: its weight or 0 if it was dropped, Q if it were alone, the power p on its direction, S and J.
    pub weights: Vec<Reals<N>>,
    pub alone_w: Vec<Reals<N>>,
    p: Vec<Reals<N>>,
    pub signals_w: Vec<Reals<N>>,
    pub disturbances_w: Vec<Reals<N>>,
    /// Room for two [`state`](Self::state)s.
    states: [Vec<Reals<N>>; 2],
}

impl Wideband<'_> {
    /// The optimum on each subcarrier. The space is that of all served users.
    pub fn fill(&self, goal: Goal<'_>, watcher: &dyn Watcher) -> Vec<Option<Filled>> {
        with_most_lanes!(|simd| self.each(simd, watcher, || Filling::new(self, goal)))
    }
}

impl<const N: usize> Kernel<N> for Filling<'_, N> {
    type Made = Filled;

    #[inline(always)]
    fn design(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, known: [&[Heard]; N]) -> [Option<Filled>; N] {
        let least_gain = LEAST_GAIN * self.goal.weights.iter().sum::<f64>();
        let [mut last, mut unmoved] = std::mem::take(&mut self.states);
        self.space.load(simd, node, known);
        self.newton.load(node, &self.space);
        self.start(simd, node);
        // The lanes that go on, and once they have dropped a user, the φ that they had with it.
        let (mut open, mut to_beat) = (Reals::from(1.0), None::<Reals<N>>);
        loop {
            self.converge(simd, node, open, if to_beat.is_none() { GUESSES } else { 0 }, least_gain, &mut last);
            let failed = to_beat.map_or(Reals::ZERO, |before| open * self.objective(node).exceeds(before).is_zero());
            open = self.drop_a_user(simd, node, open * (failed + self.space.doubt).is_zero(), least_gain);
            if !(open + failed).any() {
                break;
            }
            to_beat = Some(self.objective(node));
            last.iter_mut().zip(&unmoved).for_each(|(last, unmoved)| *last = failed.choose(*unmoved, *last));
            unmoved.clone_from(&last);
            self.advance(simd, node, open, &last);
        }
        self.states = [last, unmoved];
        if self.space.doubt.is_zero().any() { self.conclude(simd, node) } else { [const { None }; N] }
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
            weights: own(),
            alone_w: own(),
            p: own(),
            signals_w: own(),
            disturbances_w: own(),
            states: Default::default(),
            goal,
        }
    }

    /// All that one step hands to the next.
    #[inline(always)]
    fn state(&mut self) -> [&mut [Reals<N>]; 6] {
        [
            &mut self.weights,
            &mut self.multipliers,
            &mut self.of_site,
            &mut self.prices,
            &mut self.of_user,
            &mut self.disturbances_w,
        ]
    }

    /// Steps until the `open` lanes have settled, after so many `guesses`. `last` gets the state from which the last step set out.
    #[inline(always)]
    fn converge(
        &mut self,
        simd: impl Simd<N>,
        node: &Wideband<'_>,
        mut open: Reals<N>,
        guesses: usize,
        mut least_gain: f64,
        last: &mut Vec<Reals<N>>,
    ) {
        let mut creep = CREEP;
        for step in 1.. {
            last.clear();
            self.state().into_iter().filter(|_| step > guesses).for_each(|list| last.extend_from_slice(list));
            self.pour(simd, node, step <= guesses);
            let gain = self.settle(simd, node, creep);
            if step > guesses {
                open = open * gain.exceeds(least_gain) * self.space.doubt.is_zero();
                if step == guesses + MOST_STEPS || !open.any() {
                    self.space.doubt += open + gain * 0.0;
                    return;
                }
                (least_gain, creep) = (least_gain * IMPATIENCE, creep / CREEP_DISCOUNT);
            }
            self.advance(simd, node, open, last);
        }
    }

    /// Makes the `open` lanes ready for their next step. The others repeat their `last`, so none depends on its neighbours.
    #[inline(always)]
    fn advance(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, open: Reals<N>, mut last: &[Reals<N>]) {
        self.weigh_sites(simd, node);
        for list in self.state().into_iter().filter(|_| open.is_zero().any()) {
            let last = last.split_off(..list.len()).unwrap_or_default();
            for (now, last) in list.iter_mut().zip(last) {
                *now = open.choose(*now, *last);
            }
        }
    }

    /// As if every SINR were high, and every user's cost shared evenly among its sites. With no usual J, all are at their limits.
    #[inline(always)]
    fn start(&mut self, simd: impl Simd<N>, node: &Wideband<'_>) {
        let goal = self.goal;
        self.factors.fill(Reals::ZERO);
        for link in &node.moments.links {
            let sites = node.moments.links_of[link.user].len() as f64;
            self.factors[link.site] += (goal.weights[link.user] / (sites * node.limit_w(link.site))).into();
        }
        for (price, &given) in self.prices.iter_mut().zip(goal.prices) {
            *price = given.into();
        }
        for (i, m) in node.own.clone().enumerate() {
            let errors_w =
                || (0..node.rows.len()).map(|site| node.variances(site)[m] * node.limit_w(site)).sum::<f64>();
            let usual_w = Some(goal.inverse_disturbances[i].recip()).filter(|usual_w| usual_w.is_normal());
            self.disturbances_w[i] = usual_w.unwrap_or_else(|| goal.outside_w[i] + errors_w()).into();
            self.weights[i] = goal.weights[i].into();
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
    fn pour(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, is_guess: bool) {
        self.newton.share_out(simd, &self.of_site, &mut self.alone_w);
        self.space.gains_w.copy_from_slice(&self.alone_w);
        for cluster in node.clusters.iter().filter(|_| !is_guess) {
            self.space.solve(simd, node, cluster, [&self.of_site, &self.of_user]);
        }
        for (i, &weight) in self.weights.iter().enumerate() {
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
    /// The errors' part of that counts `creep` times.
    #[inline(always)]
    fn settle(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, creep: f64) -> Reals<N> {
        let goal = self.goal;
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
            let price = signal_w * self.weights[i] / (disturbance_w * (signal_w + disturbance_w));
            let change = price - self.prices[m];
            gain += (change * change * (disturbance_w + self.errors_w[m] * (creep - 1.0))).over(price + self.prices[m]);
            (self.prices[m], self.disturbances_w[i]) = (price, disturbance_w);
        }
        gain
    }

    /// Goes back to the antennas, where the limits must hold too. A node that sends nothing may have heard nothing.
    #[inline(always)]
    fn conclude(&mut self, simd: impl Simd<N>, node: &Wideband<'_>) -> [Option<Filled>; N] {
        let goal = self.goal;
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
        for (i, p) in self.p.iter_mut().enumerate() {
            *p = *p / load.max(1.0);
            self.space.doubt += self.signals_w[i].exceeds(self.disturbances_w[i] * LARGEST_SINR);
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
