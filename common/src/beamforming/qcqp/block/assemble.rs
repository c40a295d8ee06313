//! Forms a block's matrix A from the prices.

use super::{Block, Member, Space};
use crate::beamforming::Moments;
use crate::beamforming::qcqp::Scratch;
use crate::beamforming::qcqp::hermitian::{self, is_cut_short};
use crate::beamforming::qcqp::quad::Quad;
use crate::beamforming::simd::{LANES, Simd};
use crate::{Watcher, dense};

/// With perfect CSI nothing is isotropic and A can be singular. This share of a site's trace, some hundred roundings,
/// keeps it definite in doubles.
const RELATIVE_FLOOR: f64 = 1e-13;
/// The floor of a site whose trace is 0, in units of 1/P. Its inverse can still be cubed without overflow.
const ABSOLUTE_FLOOR: f64 = 1e-50;

impl Block {
    /// A ← Σₘ cₘĝₘĝₘᴴ + blkdiag(isotropicₖ·I). `prices` is c per served user, and `isotropic` Σₘ cₘvₖₘ per own site.
    #[inline(always)]
    pub fn assemble(
        &mut self,
        simd: impl Simd,
        moments: &Moments,
        prices: &[f64],
        isotropic: &[f64],
        scratch: &mut Scratch,
        watcher: &dyn Watcher,
    ) {
        let place = |member: &Member| moments.own.start + moments.links[member.link].user;
        let alone = (self.members.len() == 1).then(|| place(&self.members[0]));
        for member in &mut self.members {
            member.own_price = if alone.is_some() { 0.0 } else { prices[place(member)] };
        }
        if self.dimension == 1 && alone.is_some() && !moments.is_coherent() {
            // The commonest block by far: an RRH with one user, whose A is the isotropic term alone.
            Space::of(&mut self.quads, 1, 1, 1).matrix[0] = Quad::default();
        } else {
            let hidden = moments.by_pilot.as_ref().zip(alone).map(|(lanes, user)| (lanes.lane(user), prices[user]));
            hidden.iter().for_each(|&(lane, _)| scratch.prices.as_flattened_mut()[lane] = 0.0);
            self.sum_directed_terms(simd, moments, scratch, watcher);
            hidden.iter().for_each(|&(lane, price)| scratch.prices.as_flattened_mut()[lane] = price);
        }
        self.add_diagonal(moments, isotropic, alone.map_or(0.0, |user| prices[user]));
    }

    /// A ← Σₘ cₘĝₘĝₘᴴ. Between sites k and l that is Σ_π (Σ_{m on π} cₘsₖₘsₗₘ)·zₖ,π·zₗ,πᴴ.
    #[inline(always)]
    fn sum_directed_terms(&mut self, simd: impl Simd, moments: &Moments, scratch: &mut Scratch, watcher: &dyn Watcher) {
        let (n, terms, weights) = (self.dimension, self.terms, &mut scratch.weights[..self.terms]);
        let Space { matrix, directions, .. } = Space::of(&mut self.quads, n, self.members.len(), self.rows.len());
        matrix.fill(Quad::default());
        let mut of_l: &[Quad] = directions;
        for (first, l) in self.rows.iter().enumerate() {
            let mut of_k = of_l;
            for k in &self.rows[first..] {
                if let Some(by_pilot) = &moments.by_pilot {
                    by_pilot.sum_weights(simd, &scratch.prices, [k.node_site, l.node_site], weights);
                } else {
                    for (weight, member) in weights.iter_mut().zip(&self.members) {
                        *weight = member.own_price * moments.links[member.link].scale.powi(2);
                    }
                }
                for j in l.span.clone() {
                    if std::ptr::eq(k, l) && is_cut_short(n, watcher) {
                        return;
                    }
                    let z_l = &of_l[(j / LANES - l.bands().start) * terms..][..terms];
                    for band in k.bands().start.max(j / LANES)..k.bands().end {
                        let z_k = &of_k[(band - k.bands().start) * terms..][..terms];
                        let mut sum = matrix[band * n + j];
                        for ((weight, z_l), z_k) in weights.iter().zip(z_l).zip(z_k) {
                            sum = sum.minus_conjugate(simd, z_l.get(j) * -weight, z_k);
                        }
                        matrix[band * n + j] = sum;
                    }
                }
                of_k = &of_k[terms * k.bands().len()..];
            }
            of_l = &of_l[terms * l.bands().len()..];
        }
    }

    /// Adds each site's isotropic term, or its floor. `hidden_price` is the c of a member that was left out of A.
    #[inline(always)]
    fn add_diagonal(&mut self, moments: &Moments, isotropic: &[f64], hidden_price: f64) {
        let n = self.dimension;
        for rows in &self.rows {
            let hidden = if hidden_price > 0.0 { hidden_price * self.estimate_energy(0, rows) } else { 0.0 };
            let matrix = Space::of(&mut self.quads, n, self.members.len(), self.rows.len()).matrix;
            let isotropic = &isotropic[moments.sites[rows.node_site].variance_rows.clone()];
            if moments.is_correlated() {
                let (first, antennas) = (rows.span.start, rows.span.len());
                for (i, j) in (0..antennas).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                    let quad = &mut matrix[hermitian::place(n, first + i, first + j)];
                    quad.set(first + i, quad.get(first + i) + dense::unpacked(|at| isotropic[at], antennas, i, j));
                }
            }
            let trace = rows.span.clone().fold(hidden, |sum, i| sum + matrix[hermitian::place(n, i, i)].get(i).re);
            let floor = RELATIVE_FLOOR * trace + ABSOLUTE_FLOOR / moments.sites[rows.node_site].max_power_w;
            let shift = if moments.is_correlated() { floor } else { isotropic[0].max(floor) };
            for i in rows.span.clone() {
                matrix[hermitian::place(n, i, i)].re[i % LANES] += shift;
            }
        }
    }
}
