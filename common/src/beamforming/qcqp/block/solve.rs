//! A block at given multipliers: its members' solutions, and how the sites' powers change with the multipliers.

use super::{Block, Rows, Space};
use crate::Watcher;
use crate::beamforming::qcqp::envelope::Envelope;
use crate::beamforming::qcqp::hermitian::{Factor, is_cut_short};
use crate::beamforming::qcqp::quad::{self, Quad};
use crate::beamforming::simd::{LANES, Simd, unrolled};

/// s = 1 − ct is positive. Below one rounding of 1 nothing is known of it but that.
const LEAST_DEFLATION: f64 = 1e-16;

impl Block {
    /// Finds y, t and s of every member at the part's `multipliers`.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd, multipliers: &[f64], watcher: &dyn Watcher) {
        unrolled!(self.dimension, |n| self.solve_sized(simd, n, multipliers, watcher));
    }

    /// With LLᴴ = A + Λ: t = ‖L⁻¹ĝ‖² and y = L⁻ᴴL⁻¹ĝ.
    #[inline(always)]
    fn solve_sized(&mut self, simd: impl Simd, n: usize, multipliers: &[f64], watcher: &dyn Watcher) {
        let Space { matrix, factor, solutions, estimates, .. } =
            Space::of(&mut self.quads, n, self.members.len(), self.rows.len());
        let (inverses, energies) = self.reals.split_at_mut(n);
        self.rows.iter().for_each(|rows| inverses[rows.span.clone()].fill(multipliers[rows.site]));
        let mut factor = Factor { bands: factor, inverses };
        factor.compute(simd, n, matrix, watcher);
        for (group, members) in self.members.chunks_mut(LANES).enumerate() {
            if is_cut_short(n, watcher) {
                return;
            }
            let y = &mut solutions[group * n..][..n];
            y.copy_from_slice(&estimates[group * n..][..n]);
            factor.forward(simd, n, y);
            for (member, gain) in members.iter_mut().zip(quad::energies(simd, y)) {
                (member.gain, member.deflation) = (gain, (1.0 - member.own_price * gain).max(LEAST_DEFLATION));
            }
            factor.backward(simd, n, y);
            for (k, rows) in self.rows.iter().enumerate() {
                let at_site = quad::energies(simd, &y[rows.span.clone()]);
                for (lane, energy) in at_site.into_iter().enumerate().take(members.len()) {
                    energies[(group * LANES + lane) * self.rows.len() + k] = energy;
                }
            }
        }
    }

    /// Adds −∂powerₖ/∂λₗ = 2·Re Σᵢ wₖᵢᴴ[(Fᵢ + Λ)⁻¹]ₖₗwₗᵢ for the block's sites that are not `fixed`.
    ///
    /// With xₖ = L⁻¹(y on the rows of site k), a member adds 2|scale|²·(Re xₖᴴxₗ + correction·‖yₖ‖²‖yₗ‖²).
    #[inline(always)]
    pub fn add_hessian(&mut self, simd: impl Simd, fixed: &[bool], hessian: &mut Envelope, watcher: &dyn Watcher) {
        match &self.rows[..] {
            rows if rows.iter().all(|rows| fixed[rows.site]) => {}
            &[Rows { site, .. }] => {
                hessian.add(site, site, unrolled!(self.dimension, |n| self.hessian_of_one_site(simd, n, watcher)))
            }
            _ => unrolled!(self.dimension, |n| self.add_hessian_between_sites(simd, n, fixed, hessian, watcher), 8 12),
        }
    }

    /// With a member per lane.
    #[inline(always)]
    fn hessian_of_one_site(&mut self, simd: impl Simd, n: usize, watcher: &dyn Watcher) -> f64 {
        let Space { factor, solutions, scratch: x, .. } = Space::of(&mut self.quads, n, self.members.len(), 1);
        let (inverses, energies) = self.reals.split_at_mut(n);
        let (factor, mut sum) = (Factor { bands: factor, inverses }, 0.0);
        for (group, members) in self.members.chunks(LANES).enumerate().take_while(|_| !is_cut_short(n, watcher)) {
            x.copy_from_slice(&solutions[group * n..][..n]);
            factor.forward(simd, n, x);
            let lanes = members.iter().zip(quad::energies(simd, x)).zip(&energies[group * LANES..]);
            for ((member, product), energy) in lanes {
                let term = 2.0 * member.scale.norm_sqr() * (product + member.correction * energy * energy);
                sum += if member.active { term } else { 0.0 };
            }
        }
        sum
    }

    /// With a site per lane.
    #[inline(always)]
    fn add_hessian_between_sites(
        &mut self,
        simd: impl Simd,
        n: usize,
        fixed: &[bool],
        hessian: &mut Envelope,
        watcher: &dyn Watcher,
    ) {
        let Space { factor, solutions, scratch: x, .. } =
            Space::of(&mut self.quads, n, self.members.len(), self.rows.len());
        let (inverses, energies) = self.reals.split_at_mut(n);
        let factor = Factor { bands: factor, inverses };
        let free = || self.rows.iter().enumerate().filter(|(_, rows)| !fixed[rows.site]);
        for (place, member) in self.members.iter().enumerate().filter(|(_, member)| member.active) {
            let (y, energies) = (&solutions[place / LANES * n..][..n], &energies[place * self.rows.len()..]);
            x.fill(Quad::default());
            for (k, rows) in free() {
                rows.span.clone().for_each(|i| x[k / LANES * n + i].set(k, y[i].get(place)));
            }
            for group in x.chunks_exact_mut(n).take_while(|_| !is_cut_short(n, watcher)) {
                factor.forward(simd, n, group);
            }
            for (k, rows_k) in free() {
                if is_cut_short(n, watcher) {
                    return;
                }
                // xₖ is 0 above the rows of site k.
                let below = |site: usize| &x[site / LANES * n..][rows_k.span.start..n];
                for (l, rows_l) in free().take_while(|&(l, _)| l <= k) {
                    let product: f64 =
                        below(k).iter().zip(below(l)).map(|(x_k, x_l)| (x_k.get(k).conj() * x_l.get(l)).re).sum();
                    let of_y = product + member.correction * energies[k] * energies[l];
                    hessian.add(rows_k.site, rows_l.site, 2.0 * member.scale.norm_sqr() * of_y);
                }
            }
        }
    }
}
