//! The dual's Hessian H: real, symmetric and semidefinite.
//!
//! It is an [`Envelope`], which is solved directly. A cluster of very many sites would fill that at a cost of their
//! cube, so its terms of rank one are kept as they are, and conjugate gradients solve the whole.

use super::envelope::Envelope;
use crate::beamforming::simd::{LANES, Lanes, Simd, total, vectorised};

/// The terms of a cluster with more sites stay apart: a product with them then costs less than forming the matrix.
const MOST_FOLDED_SITES: usize = 32;
/// A healthy search takes some ten.
const MOST_GRADIENT_STEPS: usize = 200;

/// X·diag(weights)·Xᵀ, with a row of X for each of a cluster's sites that is not fixed.
pub(super) struct LowRank {
    /// The site of each row.
    sites: Vec<usize>,
    pub weights: Vec<Lanes>,
    /// With room for every site.
    rows: Vec<Lanes>,
    scratch: Vec<Lanes>,
}

impl LowRank {
    /// `rank` counts groups of lanes.
    pub fn new(sites: usize, rank: usize) -> Self {
        let zeros = |count: usize| vec![[0.0; LANES]; count];
        Self { weights: zeros(rank), rows: zeros(rank * sites), scratch: zeros(rank), sites: Vec::with_capacity(sites) }
    }

    pub fn is_kept_apart(&self) -> bool {
        self.rows.len() > MOST_FOLDED_SITES * self.weights.len()
    }

    /// Begins anew, with a row of zeros for each of these `sites`.
    pub fn reset(&mut self, sites: impl Iterator<Item = usize>) {
        self.sites.clear();
        self.sites.extend(sites);
        self.rows[..self.sites.len() * self.weights.len()].fill([0.0; LANES]);
        self.weights.fill([0.0; LANES]);
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [Lanes] {
        &mut self.rows[row * self.weights.len()..][..self.weights.len()]
    }

    /// product ← product + X·diag(weights)·Xᵀx.
    fn add_product(&mut self, x: &[f64], product: &mut [f64]) {
        let (sites, weights, rows, rank) = (&self.sites, &self.weights, &self.rows, self.weights.len());
        let scratch = &mut self.scratch[..rank];
        scratch.fill([0.0; LANES]);
        vectorised!(|simd| {
            // Four rows at a time. A last, short group reads its last row again, with no weight.
            for (sites, rows) in sites.chunks(4).zip(rows.chunks(4 * rank)) {
                let rows = [0, 1, 2, 3].map(|i| &rows[i.min(sites.len() - 1) * rank..][..rank]);
                let x = [0, 1, 2, 3].map(|i| sites.get(i).map_or(0.0, |&site| x[site]));
                for term in 0..rank {
                    let mut sum = scratch[term];
                    for i in 0..4 {
                        sum = simd.plus_product(sum, rows[i][term], simd.splat(x[i]));
                    }
                    scratch[term] = sum;
                }
            }
            for (sum, weight) in scratch.iter_mut().zip(weights) {
                *sum = simd.mul(*sum, *weight);
            }
            for (&site, row) in sites.iter().zip(rows.chunks_exact(rank)) {
                product[site] += dot(simd, row, scratch);
            }
        });
    }
}

/// In four sums, so that none waits for another.
#[inline(always)]
fn dot(simd: impl Simd, a: &[Lanes], b: &[Lanes]) -> f64 {
    let ((a, a_rest), (b, b_rest), mut sums) = (a.as_chunks::<4>(), b.as_chunks::<4>(), [simd.splat(0.0); 4]);
    for (a, b) in a.iter().zip(b) {
        for i in 0..4 {
            sums[i] = simd.plus_product(sums[i], a[i], b[i]);
        }
    }
    for (a, b) in a_rest.iter().zip(b_rest) {
        sums[0] = simd.plus_product(sums[0], *a, *b);
    }
    total(simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3])))
}

pub(super) struct Hessian {
    envelope: Envelope,
    low_ranks: Vec<LowRank>,
    /// Of the terms that are kept apart; empty if there are none.
    diagonal: Vec<f64>,
    /// Scratch space of conjugate gradients.
    vectors: Vec<f64>,
}

impl Hessian {
    /// Each row of the envelope begins at its `first` column.
    pub fn new(first: &[usize], low_ranks: Vec<LowRank>) -> Self {
        let sites = if low_ranks.iter().any(LowRank::is_kept_apart) { first.len() } else { 0 };
        Self { envelope: Envelope::new(first), low_ranks, diagonal: vec![0.0; sites], vectors: vec![0.0; 3 * sites] }
    }

    /// `n` is the number of sites, here and below.
    #[inline(always)]
    pub fn clear(&mut self, n: usize) {
        self.envelope.clear(n);
        if !self.diagonal.is_empty() {
            self.diagonal.fill(0.0);
        }
    }

    #[inline(always)]
    pub fn add(&mut self, i: usize, j: usize, value: f64) {
        self.envelope.add(i, j, value);
    }

    pub fn has_low_ranks(&self) -> bool {
        !self.low_ranks.is_empty()
    }

    pub fn low_rank(&mut self, index: usize) -> &mut LowRank {
        &mut self.low_ranks[index]
    }

    /// Adds the terms of that `index`, once they are written.
    pub fn take_in(&mut self, index: usize) {
        let is_kept_apart = self.low_ranks[index].is_kept_apart();
        let LowRank { sites, weights, rows, scratch } = &mut self.low_ranks[index];
        vectorised!(|simd| for (k, row) in rows.chunks_exact(weights.len()).enumerate().take(sites.len()) {
            for ((scaled, entry), weight) in scratch.iter_mut().zip(row).zip(&*weights) {
                *scaled = simd.mul(*entry, *weight);
            }
            if is_kept_apart {
                self.diagonal[sites[k]] += dot(simd, row, scratch);
                continue;
            }
            for (&site, other) in sites[..=k].iter().zip(rows.chunks_exact(weights.len())) {
                self.envelope.add(sites[k], site, dot(simd, other, scratch));
            }
        });
    }

    #[inline(always)]
    pub fn diagonal(&self, n: usize, i: usize) -> f64 {
        self.envelope.diagonal(n, i) + self.diagonal.get(i).unwrap_or(&0.0)
    }

    /// product ← H·x.
    pub fn multiply(&mut self, x: &[f64], product: &mut [f64]) {
        self.envelope.multiply(x, product);
        self.low_ranks.iter_mut().filter(|terms| terms.is_kept_apart()).for_each(|terms| terms.add_product(x, product));
    }

    /// Solves H·x = r for the entries of x that are not `fixed`. On entry `x` has r there, and its own value elsewhere.
    /// It may leave the share `slack` of the residual.
    #[inline(always)]
    pub fn solve(&mut self, fixed: &[bool], slack: f64, x: &mut [f64]) {
        if self.diagonal.is_empty() { self.envelope.solve(fixed, x) } else { self.solve_by_gradients(fixed, slack, x) }
    }

    fn solve_by_gradients(&mut self, fixed: &[bool], slack: f64, x: &mut [f64]) {
        let (mut vectors, free) = (std::mem::take(&mut self.vectors), || (0..fixed.len()).filter(|&i| !fixed[i]));
        let (residual, rest) = vectors.split_at_mut(x.len());
        let (direction, product) = rest.split_at_mut(x.len());
        free().for_each(|i| residual[i] = std::mem::take(&mut x[i]));
        product.fill(0.0);
        if x.iter().any(|&x| x != 0.0) {
            self.multiply(x, product);
        }
        free().for_each(|i| residual[i] -= product[i]);
        direction.fill(0.0);
        let (mut last_size, mut enough) = (f64::INFINITY, None);
        for _ in 0..MOST_GRADIENT_STEPS {
            // The diagonal is the preconditioner.
            let size: f64 = free().map(|i| residual[i] * residual[i] / self.diagonal(x.len(), i)).sum();
            if size <= *enough.get_or_insert(slack * slack * size) {
                break;
            }
            free()
                .for_each(|i| direction[i] = residual[i] / self.diagonal(x.len(), i) + size / last_size * direction[i]);
            self.multiply(direction, product);
            let length = size / free().map(|i| direction[i] * product[i]).sum::<f64>();
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            free()
                .for_each(|i| (x[i], residual[i]) = (x[i] + length * direction[i], residual[i] - length * product[i]));
            last_size = size;
        }
        self.vectors = vectors;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_that_are_folded_in_or_kept_apart_give_the_same_product_and_its_inverse() {
        for sites in [MOST_FOLDED_SITES, MOST_FOLDED_SITES + 1] {
            let entry = |k: usize, term: usize| ((k * k + 3 * term) % 7) as f64 - 3.0;
            let mut terms = LowRank::new(sites, 5);
            terms.reset(0..sites);
            (0..sites).for_each(|k| {
                terms.row_mut(k).as_flattened_mut().iter_mut().zip(0..).for_each(|(x, term)| *x = entry(k, term))
            });
            terms.weights.fill([-1.0, -1.0, 0.5, 0.0]);
            let first: Vec<_> = (0..sites).map(|k| if terms.is_kept_apart() { k } else { 0 }).collect();
            let mut hessian = Hessian::new(&first, vec![terms]);
            (0..sites).for_each(|k| hessian.add(k, k, 2e3 + k as f64));
            hessian.take_in(0);

            let (solution, mut x) = (Vec::from_iter((0..sites).map(|k| k as f64 - 9.0)), vec![0.0; sites]);
            hessian.multiply(&solution, &mut x);
            let between = |k: usize, l: usize| {
                (0..20).map(|term| [-1.0, -1.0, 0.5, 0.0][term % 4] * entry(k, term) * entry(l, term)).sum::<f64>()
            };
            assert!((0..sites).all(|k| x[k]
                == (2e3 + k as f64) * solution[k] + (0..sites).map(|l| between(k, l) * solution[l]).sum::<f64>()));
            let fixed = Vec::from_iter((0..sites).map(|k| k % 5 == 0));
            (0..sites).step_by(5).for_each(|k| x[k] = solution[k]);
            hessian.solve(&fixed, 1e-12, &mut x);
            assert!(x.iter().zip(&solution).all(|(x, expected)| (x - expected).abs() < 1e-9), "{sites}");
        }
    }
}
