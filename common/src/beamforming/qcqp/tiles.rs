//! Hermitian matrices as 4 × 4 tiles, and their LDLᴴ factors. A tile is worked on in registers.
//!
//! A vector is a [`Quad`] per *band* of four rows. A matrix is its tiles on and below the diagonal, band after band.
//!
//! At these sizes the processor mostly waits for results, so the code keeps its chains of dependent steps short.

use super::hermitian::is_cut_short;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Lanes, Simd, total};
use crate::{C64, Watcher};

/// Its columns.
pub(super) type Tile = [Quad; LANES];

/// A pivot that rounding has eaten is raised to this share of its diagonal entry: one rounding.
const LEAST_PIVOT: f64 = 1e-16;
/// 1 in the lanes down to the diagonal of each column.
const UPPER: [Lanes; LANES] = [[1.0, 0.0, 0.0, 0.0], [1.0, 1.0, 0.0, 0.0], [1.0, 1.0, 1.0, 0.0], [1.0; LANES]];

/// The place of the tile of bands i ≥ j.
#[inline(always)]
pub(super) fn place(i: usize, j: usize) -> usize {
    i * (i + 1) / 2 + j
}

/// sum ← sum − abᴴ.
#[inline(always)]
fn subtract_product(simd: impl Simd, sum: &mut Tile, a: &Tile, b: &Tile) {
    for inner in 0..LANES {
        for (column, sum) in sum.iter_mut().enumerate() {
            *sum = sum.minus_conjugate_fused(simd, b[inner].get(column), &a[inner]);
        }
    }
}

/// sum − ax.
#[inline(always)]
pub(super) fn minus_times(simd: impl Simd, sum: Quad, a: &Tile, x: &Quad) -> Quad {
    let even = sum.minus_fused(simd, x.get(0), &a[0]).minus_fused(simd, x.get(2), &a[2]);
    let odd = Quad::default().minus_fused(simd, x.get(1), &a[1]).minus_fused(simd, x.get(3), &a[3]);
    even.plus(simd, odd)
}

/// Σ aᴴx over the `pairs`.
#[inline(always)]
pub(super) fn sum_adjoints<'a>(simd: impl Simd, pairs: impl Iterator<Item = (&'a Tile, &'a Quad)>) -> Quad {
    let mut sums = Tile::default();
    for (a, x) in pairs {
        for (sum, column) in sums.iter_mut().zip(a) {
            *sum = sum.plus_inner(simd, column, x);
        }
    }
    let [a, b, c, d] = sums;
    Quad { re: simd.totals([a.re, b.re, c.re, d.re]), im: simd.totals([a.im, b.im, c.im, d.im]) }
}

/// LDLᴴ = A + diag(shifts), with a unit diagonal in L.
pub(super) struct Factor {
    /// The tiles of L below the diagonal. On it stands the inverse adjoint U of L's tile, which needs no substitution.
    lower: Vec<Tile>,
    pub bands: Vec<Band>,
}

#[derive(Clone, Default)]
pub(super) struct Band {
    /// The caller sets it, above 0 in the rows that only pad the last band.
    pub shift: Lanes,
    /// D⁻¹.
    pub inverse: Lanes,
    /// Scratch space: LD in these columns, for the rows in hand.
    scaled: Tile,
}

impl Factor {
    pub fn new(bands: usize) -> Self {
        Self { lower: vec![Tile::default(); place(bands, 0)], bands: vec![Band::default(); bands] }
    }

    #[inline(always)]
    pub fn compute(&mut self, simd: impl Simd, count: usize, matrix: &[Tile], watcher: &dyn Watcher) {
        let (lower, matrix, bands) =
            (&mut self.lower[..place(count, 0)], &matrix[..place(count, 0)], &mut self.bands[..count]);
        for i in 0..count {
            if is_cut_short(count * LANES, watcher) {
                return;
            }
            for j in 0..i {
                let sum = reduced(simd, matrix[place(i, j)], &bands[..j], &lower[place(j, 0)..]);
                lower[place(i, j)] = divide(simd, sum, &lower[place(j, j)], &mut bands[j]);
            }
            let sum = reduced(simd, matrix[place(i, i)], &bands[..i], &lower[place(i, 0)..]);
            lower[place(i, i)] = eliminate(simd, sum, &matrix[place(i, i)], &mut bands[i]);
        }
    }

    /// x ← L⁻¹x, for an x that is 0 above the band `first`. Those bands are not read.
    #[inline(always)]
    pub fn forward(&self, simd: impl Simd, first: usize, x: &mut [Quad]) {
        let lower = &self.lower[..place(x.len(), 0)];
        for i in first..x.len() {
            let (row, mut sum) = (&lower[place(i, 0)..][..=i], x[i]);
            for j in first..i {
                sum = minus_times(simd, sum, &row[j], &x[j]);
            }
            x[i] = sum_adjoints(simd, [(&row[i], &sum)].into_iter());
        }
    }

    /// Re aᴴD⁻¹b, for an a that is 0 above the band `first`.
    #[inline(always)]
    pub fn inner(&self, simd: impl Simd, first: usize, a: &[Quad], b: &[Quad]) -> f64 {
        let (bands, b, mut sum) = (&self.bands[..a.len()], &b[..a.len()], simd.splat(0.0));
        for band in first..a.len() {
            sum = simd.plus_product(sum, bands[band].inverse, a[band].real_inner(simd, &b[band]));
        }
        total(sum)
    }

    /// x ← L⁻ᴴD⁻¹x. Returns xᴴD⁻¹x of the x that it was given, lane by lane.
    #[inline(always)]
    pub fn backward(&self, simd: impl Simd, x: &mut [Quad]) -> Lanes {
        let (lower, bands, mut energy) = (&self.lower[..place(x.len(), 0)], &self.bands[..x.len()], simd.splat(0.0));
        for j in (0..x.len()).rev() {
            let mut sum = x[j].times(simd, bands[j].inverse);
            energy = simd.add(energy, sum.real_inner(simd, &x[j]));
            if j + 1 < x.len() {
                let later = sum_adjoints(simd, (j + 1..x.len()).map(|i| (&lower[place(i, j)], &x[i])));
                sum = Quad { re: simd.sub(sum.re, later.re), im: simd.sub(sum.im, later.im) };
            }
            let [_, b, c, d] = &lower[place(j, j)];
            let left = sum.times(simd, UPPER[0]).plus_fused(simd, sum.get(1), b);
            x[j] = left.plus(simd, Quad::default().plus_fused(simd, sum.get(2), c).plus_fused(simd, sum.get(3), d));
        }
        energy
    }
}

/// A tile of A less what the earlier `bands` account for. `row` has L's tiles in the rows of its columns.
#[inline(always)]
fn reduced(simd: impl Simd, mut sum: Tile, bands: &[Band], row: &[Tile]) -> Tile {
    for (band, tile) in bands.iter().zip(row) {
        subtract_product(simd, &mut sum, &band.scaled, tile);
    }
    sum
}

/// The tile `sum`·UD⁻¹ of L, where U and D are those of the `band` above it.
#[inline(always)]
fn divide(simd: impl Simd, sum: Tile, upper: &Tile, band: &mut Band) -> Tile {
    let mut quotient = sum;
    for column in 0..LANES {
        for (earlier, term) in sum[..column].iter().enumerate() {
            quotient[column] = quotient[column].plus_fused(simd, upper[column].get(earlier), term);
        }
        band.scaled[column] = quotient[column];
        quotient[column] = quotient[column].scaled(simd, band.inverse[column]);
    }
    quotient
}

/// U of a tile on the diagonal, and the `band`'s D. `original` is that tile of A.
///
/// The steps that clear a row of `sum` turn the identity into U, so U grows in the lanes that they have cleared.
#[inline(always)]
fn eliminate(simd: impl Simd, mut sum: Tile, original: &Tile, band: &mut Band) -> Tile {
    let (mut pivots, mut inverses) = ([0, 1, 2, 3].map(|i| sum[i].re[i] + band.shift[i]), [0.0; LANES]);
    for column in 0..LANES {
        let least = LEAST_PIVOT * (original[column].re[column] + band.shift[column]);
        let inverse = if pivots[column] > least { pivots[column] } else { least }.recip();
        sum[column].set(column, C64::ONE);
        for later in column + 1..LANES {
            // The products need not wait for the division.
            let entry = sum[column].get(later);
            let Quad { re, im } = Quad::default().minus_conjugate_fused(simd, entry, &sum[column]);
            pivots[later] -= entry.norm_sqr() * inverse;
            sum[later].set(column, C64::ZERO);
            sum[later].re = simd.plus_product(sum[later].re, re, simd.splat(inverse));
            sum[later].im = simd.plus_product(sum[later].im, im, simd.splat(inverse));
        }
        (sum[column], inverses[column]) = (sum[column].times(simd, UPPER[column]), inverse);
    }
    band.inverse = inverses;
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::beamforming::simd::Plain;
    use crate::dense;
    use crate::random::{Purpose, complex_normal, stream};

    #[test]
    fn the_two_substitutions_solve_the_shifted_system() {
        for bands in [1, 2, 5] {
            let (n, mut rng) = (bands * LANES, stream(0, Purpose::Fading, bands as u64));
            let mut draw = |count: usize| (0..count).map(|_| complex_normal(&mut rng, 1.0)).collect::<Vec<_>>();
            let (entries, right_side, shift) =
                (dense::square(&draw(n * n), n), draw(n), |i: usize| 0.1 * (1 + i) as f64);

            let (mut matrix, mut factor) = (vec![Tile::default(); place(bands, 0)], Factor::new(bands));
            let mut x = vec![Quad::default(); bands];
            for i in 0..n {
                (0..=i).for_each(|j| matrix[place(i / LANES, j / LANES)][j % LANES].set(i, entries[i * n + j]));
                x[i / LANES].set(i, right_side[i]);
                factor.bands[i / LANES].shift[i % LANES] = shift(i);
            }
            factor.compute(Plain, bands, &matrix, &());
            factor.forward(Plain, 0, &mut x);
            let energy = total(factor.backward(Plain, &mut x));

            let solution = |i: usize| x[i / LANES].get(i);
            for i in 0..n {
                let product = (0..n).map(|j| entries[i * n + j] * solution(j)).sum::<C64>() + solution(i) * shift(i);
                assert!((product - right_side[i]).norm() < 1e-12, "{bands} bands, row {i}");
            }
            assert!(((0..n).map(|i| right_side[i].conj() * solution(i)).sum::<C64>() - energy).norm() < 1e-12);
        }
    }
}
