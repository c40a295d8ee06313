//! One set of beams for several subcarriers.
//!
//! A user's rate is its mean over the B subcarriers, each of which has a price c and signal terms κ and b of its own. With
//! A = Σ_f Σₘ cₘ_f·Gₘ_f + Λ over a cluster's antennas, Y = A⁻¹[ĝ_f], T = [ĝ_f]ᴴY and E = diag √(c_f − κ_f), a step is
//!
//! w = Y·(b + Ev), where (I − ETE)v = ETb.
//!
//! That has B own terms where [`Qcqp`](super::Qcqp) has one, so Λ only follows the sites' loads from step to step. Each
//! step's beams are scaled into the limits, and the best stand.

use super::{Effects, Moments, Point, Problem, Reception, inner};
use crate::dense::{self, Cholesky};
use crate::network::{Network, NodeId, limits};
use crate::pilots::Plan;
use crate::training::Band;
use crate::{C64, Invalid, Model, Settings, Watcher};

/// How often a step solves for its beams. Each time, λ changes by the root of its site's load, within these factors.
const SOLVES: usize = 2;
const FACTORS: [f64; 2] = [0.3, 3.0];
/// The share of its trace that keeps A definite in doubles.
const FLOOR: f64 = 1e-13;

#[derive(Clone)]
pub(crate) struct Bundle {
    /// The exact model's, per subcarrier. The last bundle of a slot may use only the first few.
    moments: Vec<Moments>,
    width: usize,
    /// The own users, by the sites that serve them.
    clusters: Vec<Vec<usize>>,
}

/// A user's b and √(c − κ) on one subcarrier.
type OwnTerms = (C64, f64);

impl Bundle {
    /// `None` if the `band` is one subcarrier.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        band: Band<'_>,
    ) -> Result<Option<Self>, Invalid> {
        let (exact, width) = (Settings { model: Model::Exact, ..*settings }, band.subcarriers().len());
        if width == 1 {
            return Ok(None);
        }
        let moments = band.subcarriers().map(|known| Moments::new(network, plan, &exact, node, known));
        let moments: Vec<Moments> = moments.collect::<Result<_, _>>()?;
        let clusters = moments[0].clusters();
        let entries = clusters.iter().map(|users| moments[0].beam_span(users[0]).len().pow(2)).sum();
        Invalid::unless_within("matrix entries that a ‹bundle› needs", entries, 0..=limits::MATRIX_ENTRIES)?;
        Ok(Some(Self { moments, width, clusters }))
    }

    pub fn observe(&mut self, network: &Network, plan: &Plan, band: Band<'_>) {
        let each = self.resized(band.subcarriers().len()).iter_mut().zip(band.subcarriers());
        each.for_each(|(moments, known)| moments.observe(network, plan, known));
    }

    /// The moments of each subcarrier.
    pub fn subcarriers(&self) -> &[Moments] {
        &self.moments[..self.width]
    }

    /// The same for a bundle of this `width`, which is at most the first.
    pub fn resized(&mut self, width: usize) -> &mut [Moments] {
        self.width = width;
        &mut self.moments[..width]
    }

    /// What the beams of `point` do on each subcarrier. Its own effects become their mean, with the signals that give
    /// the mean rates, so that all else can take the bundle for one subcarrier.
    pub fn apply(&self, point: &mut Point) -> Vec<Effects> {
        let on = |moments: &Moments| {
            let mut effects = moments.silence();
            moments.apply(&point.beams, 0..moments.users, &mut effects);
            effects
        };
        let (each, own): (Vec<_>, _) = (self.moments[..self.width].iter().map(on).collect(), self.moments[0].own.start);
        let mean = |of: &dyn Fn(&Effects) -> f64| each.iter().map(of).sum::<f64>() / self.width as f64;
        point.effects.power_w.copy_from_slice(&each[0].power_w);
        (0..self.moments[0].users).for_each(|place| point.effects.leaks_w[place] = mean(&|on| on.leaks_w[place]));
        for (user, &outside_w) in point.outside_w.iter().enumerate() {
            let rate = mean(&|on| reception(on, own, user, outside_w).rate());
            point.effects.signal[user] =
                ((point.effects.leaks_w[own + user] + outside_w) * rate.exp_m1()).sqrt().into();
        }
        each
    }

    /// Moves `point` to the best by `objective` of up to so many `steps` on the peers' `prices`. The first step takes
    /// every user to be spared all that beams can spare it, as zero forcing does.
    pub fn climb(
        &self,
        problem: &Problem,
        prices: &[f64],
        (steps, least_gain): (u32, f64),
        objective: impl Fn(&Point) -> f64,
        watcher: &dyn Watcher,
        point: &mut Point,
    ) {
        let (first, mut trial) = (&self.moments[0], point.clone());
        let mut each = self.apply(&mut trial);
        for (moments, effects) in self.moments.iter().zip(&mut each) {
            moments.apply_errors(&trial.beams, 0..first.users, effects);
        }
        let (mut multipliers, mut best, mut last) = (Vec::new(), objective(point), f64::NEG_INFINITY);
        for _ in (0..steps).take_while(|_| !watcher.is_stopped()) {
            let (prices, terms) = self.linearise(problem, prices, &trial, &each);
            if multipliers.is_empty() {
                let worth = |prices: &Vec<f64>| {
                    prices[first.own.clone()].iter().zip(&trial.outside_w).map(|(c, j)| c * j).sum::<f64>()
                };
                let share = prices.iter().map(worth).sum::<f64>() / first.sites.len() as f64;
                multipliers.extend(first.sites.iter().map(|site| share / site.max_power_w));
            }
            let load = self.step(&prices, &terms, &mut multipliers, watcher, &mut trial);
            let mut feasible = trial.clone();
            feasible.beams.iter_mut().for_each(|weight| *weight /= load.max(1.0).sqrt());
            self.apply(&mut feasible);
            let reached = objective(&feasible);
            if reached > best && !watcher.is_stopped() {
                (best, *point) = (reached, feasible);
            }
            if !reached.is_finite() || (reached - std::mem::replace(&mut last, reached)).abs() < least_gain {
                break;
            }
            each = self.apply(&mut trial);
        }
    }

    /// The prices of all served users per subcarrier, and the own terms as `[user][subcarrier]`.
    fn linearise(
        &self,
        problem: &Problem,
        prices: &[f64],
        point: &Point,
        each: &[Effects],
    ) -> (Vec<Vec<f64>>, Vec<OwnTerms>) {
        let (own, share) = (self.moments[0].own.start, (self.width as f64).recip());
        let (mut prices, mut terms) =
            (vec![Vec::from_iter(prices.iter().map(|price| price * share)); self.width], Vec::new());
        for user in problem.users() {
            let (slope, concavity) = problem.slopes(user, &problem.reception(point, user));
            for (prices, effects) in prices.iter_mut().zip(each) {
                let at = reception(effects, own, user, point.outside_w[user]);
                let (price, signal) = at.terms((slope * share, concavity * share), 1.0);
                let excess = (signal.quadratic - price).max(0.0);
                terms.push((signal.linear - at.signal * excess, (price - signal.quadratic + excess).max(0.0).sqrt()));
                prices[own + user] = price;
            }
        }
        (prices, terms)
    }

    /// Writes the step's beams, and returns the load of the busiest site.
    fn step(
        &self,
        prices: &[Vec<f64>],
        terms: &[OwnTerms],
        multipliers: &mut [f64],
        watcher: &dyn Watcher,
        point: &mut Point,
    ) -> f64 {
        let (first, mut load) = (&self.moments[0], 0.0);
        let (mut errors, mut of_subcarrier) = (vec![0.0; first.variance_rows()], vec![0.0; first.variance_rows()]);
        for (moments, prices) in self.moments.iter().zip(prices) {
            moments.weigh_variances(prices, &mut of_subcarrier);
            errors.iter_mut().zip(&of_subcarrier).for_each(|(sum, error)| *sum += error);
        }
        let clusters = || self.clusters.iter().take_while(|_| !watcher.is_stopped());
        let matrices: Vec<_> = clusters().map(|users| self.matrix(users[0], prices, &errors)).collect();
        for _ in 0..SOLVES {
            for (users, matrix) in clusters().zip(&matrices) {
                let (mut matrix, n) = (matrix.clone(), first.beam_span(users[0]).len());
                let (sites, floor) = (first.sites_of(users[0]), FLOOR * dense::trace(&matrix, n) + f64::MIN_POSITIVE);
                let by_antenna =
                    sites.flat_map(|site| std::iter::repeat_n(multipliers[site], first.sites[site].antennas));
                matrix
                    .iter_mut()
                    .step_by(n + 1)
                    .zip(by_antenna)
                    .for_each(|(entry, multiplier)| entry.re += multiplier + floor);
                let factor = Cholesky::new(matrix, n);
                for &user in users {
                    let terms = &terms[user * self.width..][..self.width];
                    self.solve(&factor, user, terms, &mut point.beams[first.beam_span(user)]);
                }
            }
            load = 0.0;
            for (site, multiplier) in first.sites.iter().zip(&mut *multipliers) {
                let beams = site.links.iter().map(|&link| &point.beams[first.links[link].span.clone()]);
                let own_load = beams.map(super::energy).sum::<f64>() / site.max_power_w;
                // The beams feel λ only beside the errors' term, so a site over its limit raises their sum.
                let felt = if own_load > 1.0 { errors[site.variance_rows.start].max(0.0) } else { 0.0 };
                *multiplier += (*multiplier + felt) * (own_load.sqrt().clamp(FACTORS[0], FACTORS[1]) - 1.0);
                load = own_load.max(load);
            }
        }
        load
    }

    /// A without Λ, for the cluster of `user`. `errors` is Σ cV per row of the variances.
    fn matrix(&self, user: usize, prices: &[Vec<f64>], errors: &[f64]) -> Vec<C64> {
        let (first, n) = (&self.moments[0], self.moments[0].beam_span(user).len());
        let (mut matrix, mut column, mut start) = (dense::identity(n, 0.0), Vec::new(), 0);
        for (moments, prices) in self.moments.iter().zip(prices) {
            for (place, price) in prices.iter().enumerate().filter(|(_, price)| **price > 0.0) {
                column.clear();
                column.extend(moments.stacked(user, place).map(|entry| entry * price.sqrt()));
                let rows = matrix.chunks_exact_mut(n).enumerate().filter(|&(i, _)| column[i] != C64::ZERO);
                rows.for_each(|(i, row)| {
                    row[..=i].iter_mut().zip(&column).for_each(|(sum, x)| *sum += column[i] * x.conj())
                });
            }
        }
        for site in first.sites_of(user).map(|site| &first.sites[site]) {
            let errors = &errors[site.variance_rows.clone()];
            for (i, j) in (0..site.antennas).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                matrix[(start + i) * n + start + j] += match first.is_correlated() {
                    true => dense::unpacked(|at| errors[at], site.antennas, i, j),
                    false => (errors[0] * f64::from(i == j)).into(),
                };
            }
            start += site.antennas;
        }
        matrix
    }

    /// The module's formula, with X = L⁻¹[ĝ_f] for the `factor` LLᴴ = A. Then T = XᴴX.
    fn solve(&self, factor: &Cholesky<Vec<C64>>, user: usize, terms: &[OwnTerms], beam: &mut [C64]) {
        let (n, width, place) = (beam.len(), self.width, self.moments[0].own.start + user);
        let mut columns: Vec<C64> = self.moments[..width].iter().flat_map(|on| on.stacked(user, place)).collect();
        columns.chunks_exact_mut(n).for_each(|column| factor.forward(column));
        let (column, mut shares) =
            (|f: usize| &columns[f * n..][..n], Vec::from_iter(terms.iter().map(|(linear, _)| *linear)));
        dense::combine(&columns, &shares, beam);
        let mut v: Vec<C64> = (0..width).map(|f| inner(column(f), beam) * terms[f].1).collect();
        let mut deflated = dense::identity(width, 1.0);
        for (f, g) in (0..width).flat_map(|f| (0..=f).map(move |g| (f, g))) {
            deflated[f * width + g] -= inner(column(f), column(g)) * (terms[f].1 * terms[g].1);
        }
        Cholesky::new(deflated, width).solve(&mut v);
        shares.iter_mut().zip(v.iter().zip(terms)).for_each(|(share, (v, (_, root)))| *share += v * root);
        dense::combine(&columns, &shares, beam);
        factor.backward(beam);
    }
}

/// Of an own `user` on one subcarrier. The own users' places begin at `own`.
fn reception(effects: &Effects, own: usize, user: usize, outside_w: f64) -> Reception {
    Reception { signal: effects.signal[user], disturbance_w: effects.leaks_w[own + user] + outside_w }
}
