//! A Newton step of each site's d towards its power limit, on a model that ignores how the users' channels overlap.
//!
//! User i then has the share βₖᵢ ∝ ‖ĥₖᵢ‖²/dₖ of its gain from site k, and its beam costs eᵢ = Sᵢ/Qᵢ. With water-filling,
//! bₖ = Σᵢ eᵢβₖᵢ is dₖ times the site's power, and
//!
//! −bₖ·∂ln(powerₖ)/∂ln(dₗ) = 2bₖδₖₗ − Σᵢ (2eᵢ − weightᵢ)·βₖᵢβₗᵢ.
//!
//! The model only sets the pace: the powers that it corrects are the true ones.

use super::Wideband;
use super::reals::{Reals, dot};
use super::space::Space;

/// Conjugate gradients on a matrix whose eigenvalues lie within a factor of about 2.
const SWEEPS: usize = 2;
/// One step takes a site to be at most this factor from its limit.
const FARTHEST: f64 = 30.0;
/// The factor on the d of a site that sends nothing, or has power to spare at λ = 0.
const SINKING: f64 = 0.25;

pub(super) struct Newton<const N: usize> {
    /// β per link; e and 2e − weight per own user, which the caller sets.
    shares: Vec<Reals<N>>,
    pub costs: Vec<Reals<N>>,
    pub couplings: Vec<Reals<N>>,
    /// Per site: b, 1/b or 0 if its d stays, and the vectors of the search.
    budgets: Vec<Reals<N>>,
    freedom: Vec<Reals<N>>,
    step: Vec<Reals<N>>,
    residual: Vec<Reals<N>>,
    direction: Vec<Reals<N>>,
    product: Vec<Reals<N>>,
}

impl<const N: usize> Newton<N> {
    pub fn new(node: &Wideband<'_>) -> Self {
        let [per_user, per_site] = [node.own.len(), node.rows.len()].map(|count| move || vec![Reals::ZERO; count]);
        Self {
            shares: vec![Reals::ZERO; node.moments.links.len()],
            costs: per_user(),
            couplings: per_user(),
            budgets: per_site(),
            freedom: per_site(),
            step: per_site(),
            residual: per_site(),
            direction: per_site(),
            product: per_site(),
        }
    }

    /// Sets β for these 1/d, and writes each own user's Q in the model.
    #[inline(always)]
    pub fn share_out(&mut self, node: &Wideband<'_>, space: &Space<N>, of_site: &[Reals<N>], gains_w: &mut [Reals<N>]) {
        for (links, gain_w) in node.moments.links_of.iter().zip(gains_w) {
            let shares = &mut self.shares[links.clone()];
            *gain_w = Reals::ZERO;
            for (share, link) in shares.iter_mut().zip(&node.moments.links[links.clone()]) {
                *share = space.strength(link.site, node.own.start + link.user) * of_site[link.site];
                *gain_w += *share;
            }
            let inverse = Reals::from(1.0).over(*gain_w);
            for share in shares {
                *share = *share * inverse;
            }
        }
    }

    /// b, once the costs are set.
    #[inline(always)]
    pub fn budgets(&mut self, node: &Wideband<'_>) -> &[Reals<N>] {
        self.budgets.fill(Reals::ZERO);
        for (link, share) in node.moments.links.iter().zip(&self.shares) {
            self.budgets[link.site] += self.costs[link.user] * *share;
        }
        &self.budgets
    }

    /// Writes the factor on each d that would bring its `power_w` to the limit. The [`budgets`](Self::budgets) must be current.
    #[inline(always)]
    pub fn factors(
        &mut self,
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
            let size = dot(&self.product, &self.residual);
            let kept = size.over(std::mem::replace(&mut last, size));
            for (direction, new) in self.direction.iter_mut().zip(&self.product) {
                *direction = *direction * kept + *new;
            }
            self.multiply(node);
            let length = size.over(dot(&self.direction, &self.product));
            for site in 0..factors.len() {
                self.step[site] += self.direction[site] * length;
                self.residual[site] = self.residual[site] - self.product[site] * length;
            }
        }
        for (site, factor) in factors.iter_mut().enumerate() {
            let half = self.step[site] * 0.5;
            let root = half + (half * half + 1.0).sqrt();
            *factor = root * root * self.freedom[site].exceeds(0.0).max(SINKING);
        }
    }

    /// The product of the model's matrix and the direction.
    #[inline(always)]
    fn multiply(&mut self, node: &Wideband<'_>) {
        for site in 0..self.product.len() {
            self.product[site] = self.direction[site] * self.budgets[site] * 2.0;
        }
        for (links, coupling) in node.moments.links_of.iter().zip(&self.couplings) {
            let (shares, links, mut sum) =
                (&self.shares[links.clone()], &node.moments.links[links.clone()], Reals::ZERO);
            for (link, share) in links.iter().zip(shares) {
                sum += *share * self.direction[link.site];
            }
            let sum = sum * *coupling;
            for (link, share) in links.iter().zip(shares) {
                self.product[link.site] = self.product[link.site] - *share * sum;
            }
        }
    }
}
