//! Cholesky factors of small Hermitian matrices, laid out for vector instructions.
//!
//! A matrix is ⌈n/4⌉ bands of four rows, each n [`Quad`]s long, and only its lower triangle counts. Right-hand sides
//! go four at a time, one per lane, as n quads.

use super::quad::Quad;
use crate::beams::simd::{LANES, Simd};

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
    /// On entry `inverses` holds Λ. A pivot that rounding has eaten is raised to a sliver of its diagonal entry.
    #[inline(always)]
    pub fn compute(&mut self, simd: impl Simd, n: usize, matrix: &[Quad]) {
        let (bands, inverses) = (&mut self.bands[..n * n.div_ceil(LANES)], &mut self.inverses[..n]);
        for j in 0..n {
            let (top, below) = bands[place(n, j, 0)..].split_at_mut(n);
            let (earlier, rest) = top.split_at_mut(j);
            let mut sum = matrix[place(n, j, j)];
            for quad in &*earlier {
                sum = sum.minus_conjugate(simd, quad.get(j), quad);
            }
            rest[0] = sum;
            let (pivot, least) =
                (rest[0].get(j).re + inverses[j], 1e-16 * (matrix[place(n, j, j)].get(j).re + inverses[j]));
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
