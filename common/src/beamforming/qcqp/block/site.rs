//! A block of the paper's model: one site, whose members take a lane each.

use super::{Frame, Prices, floor};
use crate::beamforming::Moments;
use crate::beamforming::qcqp::basis::Basis;
use crate::beamforming::qcqp::hermitian::{Factor, is_cut_short, place};
use crate::beamforming::qcqp::hessian::Hessian;
use crate::beamforming::quad::{self, Quad};
use crate::beamforming::simd::{LANES, Simd, unrolled};
use crate::{Watcher, dense};

pub(super) struct Site {
    /// The [`Space`], in one allocation.
    quads: Vec<Quad>,
    /// The inverse of the factor's diagonal.
    inverses: Vec<f64>,
}

struct Space<'a> {
    /// A, and the Cholesky factor of A + Λ.
    matrix: &'a mut [Quad],
    factor: &'a mut [Quad],
    scratch: &'a mut [Quad],
    /// ĝ as `[group of members][row]`, and as `[band][member]`.
    estimates: &'a mut [Quad],
    terms: &'a mut [Quad],
}

impl<'a> Space<'a> {
    #[inline(always)]
    fn of(quads: &'a mut [Quad], n: usize, members: usize) -> Self {
        let (matrix, rest) = quads.split_at_mut(n * n.div_ceil(LANES));
        let (factor, rest) = rest.split_at_mut(n * n.div_ceil(LANES));
        let (scratch, rest) = rest.split_at_mut(n);
        let (estimates, terms) = rest.split_at_mut(n * members.div_ceil(LANES));
        Self { matrix, factor, scratch, estimates, terms }
    }
}

impl Site {
    pub fn new(frame: &Frame) -> Self {
        let (n, members) = (frame.dimension, frame.members.len());
        let size = n * (2 * frame.bands() + 1 + members.div_ceil(LANES)) + frame.bands() * members;
        Self { quads: vec![Quad::default(); size], inverses: vec![0.0; n] }
    }

    pub fn load_estimates(&mut self, frame: &Frame, moments: &Moments, bases: &[Basis]) {
        let (n, members) = (frame.dimension, frame.members.len());
        let Space { estimates, terms, .. } = Space::of(&mut self.quads, n, members);
        for member in 0..members {
            frame.estimate(member, moments, bases).for_each(|(i, entry)| {
                estimates[member / LANES * n + i].set(member, entry);
                terms[i / LANES * members + member].set(i, entry);
            });
        }
    }

    /// A ← Σₘ cₘĝₘĝₘᴴ over the members, and the isotropic term.
    #[inline(always)]
    pub fn assemble(
        &mut self,
        simd: impl Simd,
        frame: &Frame,
        moments: &Moments,
        prices: Prices<'_>,
        watcher: &dyn Watcher,
    ) {
        let (n, members, site) = (frame.dimension, &frame.members, &moments.sites[frame.rows[0].node_site]);
        let Space { matrix, terms, estimates, .. } = Space::of(&mut self.quads, n, members.len());
        let mut trace = 0.0;
        if let [alone] = &members[..] {
            // The commonest block by far: an RRH with one user, whose A is the isotropic term alone.
            matrix.fill(Quad::default());
            trace = prices.of_user[alone.place] * quad::energies(simd, estimates)[0];
        } else {
            for j in (0..n).take_while(|_| !is_cut_short(n, watcher)) {
                for band in j / LANES..n.div_ceil(LANES) {
                    let [of_j, of_band] = [j / LANES, band].map(|band| &terms[band * members.len()..]);
                    let mut sum = Quad::default();
                    for ((member, of_j), of_band) in members.iter().zip(of_j).zip(of_band) {
                        sum = sum.minus_conjugate(simd, of_j.get(j) * -member.own_price, of_band);
                    }
                    matrix[band * n + j] = sum;
                }
                trace += matrix[place(n, j, j)].get(j).re;
            }
        }
        let isotropic = &prices.isotropic[site.variance_rows.clone()];
        if moments.is_correlated() {
            for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let quad = &mut matrix[place(n, i, j)];
                quad.set(i, quad.get(i) + dense::unpacked(|at| isotropic[at], n, i, j));
            }
            trace += isotropic.iter().step_by(n + 1).sum::<f64>();
        }
        let shift = floor(trace, site.max_power_w).max(if moments.is_correlated() { 0.0 } else { isotropic[0] });
        (0..n).for_each(|i| matrix[place(n, i, i)].re[i % LANES] += shift);
    }

    /// With LLᴴ = A + Λ: t = ‖L⁻¹ĝ‖² and y = L⁻ᴴL⁻¹ĝ.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd, frame: &mut Frame, multipliers: &[f64], watcher: &dyn Watcher) {
        unrolled!(frame.dimension, |n| {
            let Space { matrix, factor, estimates, .. } = Space::of(&mut self.quads, n, frame.members.len());
            let mut factor = Factor { bands: factor, inverses: &mut self.inverses[..n] };
            factor.inverses.fill(multipliers[frame.rows[0].site]);
            factor.compute(simd, n, matrix, watcher);
            for (group, members) in frame.members.chunks_mut(LANES).enumerate().take_while(|_| !is_cut_short(n, watcher)) {
                let y = &mut frame.solutions[group * n..][..n];
                y.copy_from_slice(&estimates[group * n..][..n]);
                factor.forward(simd, n, y);
                members.iter_mut().zip(quad::energies(simd, y)).for_each(|(member, gain)| member.set_gain(gain));
                factor.backward(simd, n, y);
                frame.energies[group * LANES..].iter_mut().zip(quad::energies(simd, y)).for_each(|(to, energy)| *to = energy);
            }
        }, 1 2 3 4);
    }

    /// yᴴ(A + Λ)⁻¹y = ‖L⁻¹y‖².
    #[inline(always)]
    pub fn add_hessian(&mut self, simd: impl Simd, frame: &Frame, hessian: &mut Hessian, watcher: &dyn Watcher) {
        let mut sum = 0.0;
        unrolled!(frame.dimension, |n| {
            let Space { factor, scratch: x, .. } = Space::of(&mut self.quads, n, frame.members.len());
            let factor = Factor { bands: factor, inverses: &mut self.inverses[..n] };
            for (group, members) in frame.members.chunks(LANES).enumerate().take_while(|_| !is_cut_short(n, watcher)) {
                x.copy_from_slice(&frame.solutions[group * n..][..n]);
                factor.forward(simd, n, x);
                for ((member, product), energy) in members.iter().zip(quad::energies(simd, x)).zip(&frame.energies[group * LANES..]) {
                    sum += if member.active { member.slope(product, energy * energy) } else { 0.0 };
                }
            }
        }, 1 2 3 4);
        hessian.add(frame.rows[0].site, frame.rows[0].site, sum);
    }
}
