//! Cholesky factors of small Hermitian matrices, laid out for vector instructions.
//!
//! A matrix is ⌈n/4⌉ bands of four rows, each n [`Quad`]s long, and only its lower triangle counts. Right-hand sides
//! go four at a time, one per lane, as n quads.

use crate::Watcher;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Simd};

/// A pivot that rounding has eaten is raised to this share of its diagonal entry: one rounding.
const LEAST_PIVOT: f64 = 1e-16;

/// Whether to give up work on a matrix of size `n`, leaving rubbish. A small one is done sooner than asking.
#[inline(always)]
pub(super) fn is_cut_short(n: usize, watcher: &dyn Watcher) -> bool {
    const SMALL: usize = 48;
    n > SMALL && watcher.is_stopped()
}

/// The quad of entry (i, j). Its lane is i.
#[inline(always)]
pub(super) fn place(n: usize, i: usize, j: usize) -> usize {
    i / LANES * n + j
}

/// L, where LLᴴ = A + diag(Λ).
pub(super) struct Factor<'a> {
    pub bands: &'a mut [Quad],
    /// 1/Lᵢᵢ.
    pub inverses: &'a mut [f64],
}

impl Factor<'_> {
    /// On entry `inverses` holds Λ.
    #[inline(always)]
    pub fn compute(&mut self, simd: impl Simd, n: usize, matrix: &[Quad], watcher: &dyn Watcher) {
        let (bands, inverses) = (&mut self.bands[..n * n.div_ceil(LANES)], &mut self.inverses[..n]);
        for j in 0..n {
            if is_cut_short(n, watcher) {
                return;
            }
            let (top, below) = bands[place(n, j, 0)..].split_at_mut(n);
            let (earlier, rest) = top.split_at_mut(j);
            let mut sum = matrix[place(n, j, j)];
            for quad in &*earlier {
                sum = sum.minus_conjugate(simd, quad.get(j), quad);
            }
            rest[0] = sum;
            let (pivot, least) =
                (rest[0].get(j).re + inverses[j], LEAST_PIVOT * (matrix[place(n, j, j)].get(j).re + inverses[j]));
            inverses[j] = if pivot > least { pivot } else { least }.sqrt().recip();
            rest[0] = sum.scaled(simd, inverses[j]);
            for band in 0..n.div_ceil(LANES) - j / LANES - 1 {
                let (own, mut sum) = (&mut below[band * n..][..=j], matrix[place(n, j, j) + (band + 1) * n]);
                for k in 0..j {
                    sum = sum.minus_conjugate(simd, earlier[k].get(j), &own[k]);
                }
                own[j] = sum.scaled(simd, inverses[j]);
            }
        }
    }

    /// x ← L⁻¹x.
    #[inline(always)]
    pub fn forward(&self, simd: impl Simd, n: usize, x: &mut [Quad]) {
        let (x, inverses) = (&mut x[..n], &self.inverses[..n]);
        for i in 0..n {
            let (row, mut sum) = (&self.bands[place(n, i, 0)..][..n], x[i]);
            for k in 0..i {
                sum = sum.minus(simd, row[k].get(i), &x[k]);
            }
            x[i] = sum.scaled(simd, inverses[i]);
        }
    }

    /// x ← L⁻ᴴx.
    #[inline(always)]
    pub fn backward(&self, simd: impl Simd, n: usize, x: &mut [Quad]) {
        let (x, inverses) = (&mut x[..n], &self.inverses[..n]);
        for i in (0..n).rev() {
            let (row, solved) = (&self.bands[place(n, i, 0)..][..n], x[i].scaled(simd, inverses[i]));
            x[i] = solved;
            for k in 0..i {
                x[k] = x[k].minus_conjugate(simd, row[k].get(i), &solved);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::C64;
    use crate::beamforming::simd::Plain;
    use crate::random::{Purpose, complex_normal, stream};

    #[test]
    fn the_two_substitutions_solve_the_shifted_system_in_every_lane() {
        for n in [1, 2, 4, 5, 11] {
            let mut rng = stream(0, Purpose::Fading, n as u64);
            let mut draw = |count: usize| (0..count).map(|_| complex_normal(&mut rng, 1.0)).collect::<Vec<_>>();
            let (root, right_sides) = (draw(n * n), draw(n * LANES));
            let entry = |i: usize, j: usize| (0..n).map(|k| root[i * n + k] * root[j * n + k].conj()).sum::<C64>();
            let shift = |i: usize| 0.1 * (1 + i) as f64;

            let (mut matrix, mut x) = (vec![Quad::default(); n * n.div_ceil(LANES)], vec![Quad::default(); n]);
            for i in 0..n {
                (0..=i).for_each(|j| matrix[place(n, i, j)].set(i, entry(i, j)));
                (0..LANES).for_each(|lane| x[i].set(lane, right_sides[i * LANES + lane]));
            }
            let mut factor = Factor { bands: &mut matrix.clone(), inverses: &mut Vec::from_iter((0..n).map(shift)) };
            factor.compute(Plain, n, &matrix, &());
            factor.forward(Plain, n, &mut x);
            factor.backward(Plain, n, &mut x);

            for (i, lane) in (0..n).flat_map(|i| (0..LANES).map(move |lane| (i, lane))) {
                let product = (0..n).map(|j| entry(i, j) * x[j].get(lane)).sum::<C64>() + x[i].get(lane) * shift(i);
                assert!((product - right_sides[i * LANES + lane]).norm() < 1e-12, "n = {n}, row {i}");
            }
        }
    }
}
