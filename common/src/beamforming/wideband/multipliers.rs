//! A Newton step of each site's d towards its power limit, on a model in which the users' channels hardly overlap.
//!
//! User i then has the share βₖᵢ ∝ ‖ĥₖᵢ‖²/dₖ of its gain from site k, and its beam costs eᵢ = Sᵢ/Qᵢ. With water-filling,
//! bₖ = Σᵢ eᵢβₖᵢ is dₖ times the site's power, and
//!
//! −bₖ·∂ln(powerₖ)/∂ln(dₗ) = Σᵢ σᵢβₖᵢδₖₗ − (σᵢ − weightᵢ)·βₖᵢβₗᵢ.
//!
//! With no overlap σᵢ = 2eᵢ. A beam that must keep nulls is less free to move between sites, by about the share of its gain
//! that the nulls leave it, so σᵢ has that factor.
//!
//! The model only sets the pace: the powers that it corrects are the true ones.

use super::Wideband;
use super::reals::{Reals, add_multiple, dot};
use super::space::Space;
use crate::beamforming::simd::Simd;

/// Conjugate gradients on a matrix whose eigenvalues lie within a factor of about 2.
const SWEEPS: usize = 2;
/// Two users who are much alike lose more gain than freedom, so the share counts as no less than this.
const LEAST_KEPT: f64 = 0.75;
/// One step takes a site to be at most this factor from its limit.
const FARTHEST: f64 = 30.0;
/// The factor on the d of a site that sends nothing, or has power to spare at λ = 0.
const SINKING: f64 = 0.25;

pub(super) struct Newton<const N: usize> {
    /// ‖ĥ‖² and β as `[site][own user]`, and 0 where the site does not serve.
    strengths: Vec<Reals<N>>,
    shares: Vec<Reals<N>>,
    /// Per own user: e, σ, σ − weight, and scratch space.
    pub costs: Vec<Reals<N>>,
    slopes: Vec<Reals<N>>,
    couplings: Vec<Reals<N>>,
    sums: Vec<Reals<N>>,
    /// Per site: b, 1/b or 0 if its d stays, Σσβ, and the vectors of the search.
    budgets: Vec<Reals<N>>,
    freedom: Vec<Reals<N>>,
    diagonal: Vec<Reals<N>>,
    step: Vec<Reals<N>>,
    residual: Vec<Reals<N>>,
    direction: Vec<Reals<N>>,
    product: Vec<Reals<N>>,
}

impl<const N: usize> Newton<N> {
    pub fn new(node: &Wideband<'_>) -> Self {
        let [per_user, per_site, per_link] = [node.own.len(), node.rows.len(), node.own.len() * node.rows.len()]
            .map(|count| move || vec![Reals::ZERO; count]);
        Self {
            strengths: per_link(),
            shares: per_link(),
            sums: per_user(),
            costs: per_user(),
            couplings: per_user(),
            slopes: per_user(),
            diagonal: per_site(),
            budgets: per_site(),
            freedom: per_site(),
            step: per_site(),
            residual: per_site(),
            direction: per_site(),
            product: per_site(),
        }
    }

    /// Takes in the subcarriers that the `space` has.
    #[inline(always)]
    pub fn load(&mut self, node: &Wideband<'_>, space: &Space<N>) {
        for link in &node.moments.links {
            self.strengths[link.site * node.own.len() + link.user] =
                space.strengths(link.site)[node.own.start + link.user];
        }
    }

    /// Sets β for these 1/d, and writes each own user's Q in the model.
    #[inline(always)]
    pub fn share_out(&mut self, simd: impl Simd<N>, of_site: &[Reals<N>], gains_w: &mut [Reals<N>]) {
        let users = gains_w.len();
        gains_w.fill(Reals::ZERO);
        for (strengths, inverse_w) in self.strengths.chunks(users).zip(of_site) {
            add_multiple(simd, gains_w, *inverse_w, strengths);
        }
        for (inverse, gain_w) in self.sums.iter_mut().zip(gains_w) {
            *inverse = Reals::from(1.0).over(*gain_w);
        }
        for ((shares, strengths), inverse_w) in
            self.shares.chunks_mut(users).zip(self.strengths.chunks(users)).zip(of_site)
        {
            for ((share, strength), inverse) in shares.iter_mut().zip(strengths).zip(&self.sums) {
                *share = strength.times(simd, *inverse_w).times(simd, *inverse);
            }
        }
    }

    /// Takes in e of an own `user`, the share of its Q that is `kept` beside the nulls, and its weight or 0 if it is silent.
    #[inline(always)]
    pub fn set_user(&mut self, user: usize, cost: Reals<N>, kept: Reals<N>, weight: Reals<N>) {
        let slope = cost * kept.max(LEAST_KEPT) * 2.0;
        (self.costs[user], self.slopes[user], self.couplings[user]) = (cost, slope, slope - weight);
    }

    /// b, once every user is set.
    #[inline(always)]
    pub fn budgets(&mut self, simd: impl Simd<N>) -> &[Reals<N>] {
        for (budget, shares) in self.budgets.iter_mut().zip(self.shares.chunks(self.costs.len())) {
            *budget = dot(simd, shares, &self.costs);
        }
        for (diagonal, shares) in self.diagonal.iter_mut().zip(self.shares.chunks(self.costs.len())) {
            *diagonal = dot(simd, shares, &self.slopes);
        }
        &self.budgets
    }

    /// Writes the factor on each d that would bring its `power_w` to the limit. The [`budgets`](Self::budgets) must be current.
    #[inline(always)]
    pub fn factors(
        &mut self,
        simd: impl Simd<N>,
        node: &Wideband<'_>,
        power_w: &[Reals<N>],
        multipliers: &[Reals<N>],
        factors: &mut [Reals<N>],
    ) {
        for site in 0..factors.len() {
            let load = power_w[site] / node.limit_w(site);
            self.freedom[site] = multipliers[site].exceeds(0.0).max(load.exceeds(1.0)).over(self.budgets[site]);
            // √x − 1/√x stands in for ln x, and its inverse for the exponential.
            let root = load.max(FARTHEST.recip()).min(FARTHEST).sqrt();
            self.residual[site] = (root - root.recip()) * self.budgets[site];
        }
        self.step.fill(Reals::ZERO);
        self.direction.fill(Reals::ZERO);
        let mut last = Reals::ZERO;
        for _ in 0..SWEEPS {
            for site in 0..factors.len() {
                self.product[site] = self.residual[site] * self.freedom[site];
            }
            let size = dot(simd, &self.product, &self.residual);
            let kept = size.over(std::mem::replace(&mut last, size));
            for (direction, new) in self.direction.iter_mut().zip(&self.product) {
                *direction = *direction * kept + *new;
            }
            self.multiply(simd);
            let length = size.over(dot(simd, &self.direction, &self.product));
            add_multiple(simd, &mut self.step, length, &self.direction);
            add_multiple(simd, &mut self.residual, length * -1.0, &self.product);
        }
        for (site, factor) in factors.iter_mut().enumerate() {
            let half = self.step[site] * 0.5;
            let root = half + (half * half + 1.0).sqrt();
            *factor = root * root * self.freedom[site].exceeds(0.0).max(SINKING);
        }
    }

    /// The product of the model's matrix and the direction.
    #[inline(always)]
    fn multiply(&mut self, simd: impl Simd<N>) {
        let rows = self.shares.chunks(self.sums.len()).zip(&self.direction);
        self.sums.fill(Reals::ZERO);
        for (shares, direction) in rows.clone() {
            add_multiple(simd, &mut self.sums, *direction, shares);
        }
        for (sum, coupling) in self.sums.iter_mut().zip(&self.couplings) {
            *sum = sum.times(simd, *coupling);
        }
        for ((product, diagonal), (shares, direction)) in self.product.iter_mut().zip(&self.diagonal).zip(rows) {
            *product = *direction * *diagonal - dot(simd, shares, &self.sums);
        }
    }
}
