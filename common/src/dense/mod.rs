//! Small Hermitian matrices, stored row after row.

mod eigen;

pub(crate) use eigen::eigen;

use std::cmp::Ordering;

use crate::C64;
use crate::beamforming::simd::unrolled;
use crate::beamforming::{energy, inner};

/// A pivot that rounding has eaten is raised to this share of its diagonal entry: one rounding.
const LEAST_PIVOT: f64 = 1e-16;

/// L with LLᴴ = A, in the place of A's lower triangle.
pub(crate) struct Cholesky<M> {
    lower: M,
    n: usize,
}

impl<M: AsRef<[C64]> + AsMut<[C64]>> Cholesky<M> {
    /// `matrix` is n × n and positive definite.
    pub fn new(mut matrix: M, n: usize) -> Self {
        for i in 0..n {
            let (above, row) = matrix.as_mut()[..(i + 1) * n].split_at_mut(i * n);
            for (j, other) in above.chunks_exact(n).enumerate() {
                row[j] = (row[j] - inner(&other[..j], &row[..j])) / other[j].re;
            }
            row[i] = (row[i].re - energy(&row[..i])).max(LEAST_PIVOT * row[i].re).sqrt().into();
        }
        Self { lower: matrix, n }
    }

    /// x ← L⁻¹x.
    pub fn forward(&self, x: &mut [C64]) {
        for (i, row) in self.lower.as_ref().chunks_exact(self.n).enumerate() {
            x[i] = (x[i] - row[..i].iter().zip(&*x).map(|(l, x)| l * x).sum::<C64>()) / row[i].re;
        }
    }

    /// x ← L⁻ᴴx.
    pub fn backward(&self, x: &mut [C64]) {
        for (i, row) in self.lower.as_ref().chunks_exact(self.n).enumerate().rev() {
            let solved = x[i] / row[i].re;
            x[i] = solved;
            x.iter_mut().zip(&row[..i]).for_each(|(x, l)| *x -= l.conj() * solved);
        }
    }

    /// ln det A.
    pub fn log_determinant(&self) -> f64 {
        self.lower.as_ref().iter().step_by(self.n + 1).map(|pivot| 2.0 * pivot.re.ln()).sum()
    }

    /// x ← A⁻¹x.
    pub fn solve(&self, x: &mut [C64]) {
        self.forward(x);
        self.backward(x);
    }
}

/// `value`·I.
pub(crate) fn identity(n: usize, value: f64) -> Vec<C64> {
    let mut matrix = vec![C64::ZERO; n * n];
    matrix.iter_mut().step_by(n + 1).for_each(|entry| entry.re = value);
    matrix
}

/// A ← A + Σ xxᴴ over the `vectors`, which lie one after another.
#[inline(always)]
pub(crate) fn add_outer_products(matrix: &mut [C64], n: usize, vectors: &[C64]) {
    for x in vectors.chunks_exact(n) {
        for (row, x_i) in matrix.chunks_exact_mut(n).zip(x) {
            row.iter_mut().zip(x).for_each(|(entry, x_j)| *entry += x_i * x_j.conj());
        }
    }
}

/// The columns of an L with LLᴴ = A, for a positive semidefinite A that may be singular: Cholesky's method, with the
/// largest pivot first. Where A is not semidefinite, LLᴴ differs from it.
pub(crate) fn root(matrix: &[C64], n: usize) -> Vec<C64> {
    unrolled!(n, |n| root_of_size(matrix, n), 4)
}

#[inline(always)]
fn root_of_size(matrix: &[C64], n: usize) -> Vec<C64> {
    let (matrix, mut root) = (&matrix[..n * n], vec![C64::ZERO; n * n]);
    // The diagonal that the columns so far leave.
    let mut rest = Vec::from_iter((0..n).map(|i| matrix[i * n + i].re));
    let (least, rest) = (n as f64 * LEAST_PIVOT * trace(matrix, n), &mut rest[..n]);
    for done in 0..n {
        let pivot = (0..n).reduce(|a, b| if rest[b] > rest[a] { b } else { a });
        let Some(pivot) = pivot.filter(|&pivot| rest[pivot] > least) else { break };
        let ((earlier, column), length) = (root[..(done + 1) * n].split_at_mut(done * n), rest[pivot].sqrt());
        column.iter_mut().zip(matrix.chunks_exact(n)).for_each(|(entry, row)| *entry = row[pivot]);
        for x in earlier.chunks_exact(n) {
            let share = x[pivot].conj();
            column.iter_mut().zip(x).for_each(|(entry, x_i)| *entry -= x_i * share);
        }
        for (entry, rest) in column.iter_mut().zip(&mut *rest) {
            // No semidefinite matrix has a larger entry. Without this, a pivot that is rounding would amplify the rest.
            *entry /= length;
            if entry.norm_sqr() >= 0.99 * *rest {
                let (size, most) = (entry.norm(), rest.max(0.0).sqrt());
                *entry *= if size > most { most / size } else { 1.0 };
            }
            *rest -= entry.norm_sqr();
        }
    }
    root
}

/// LLᴴ, from the columns of L.
pub(crate) fn square(root: &[C64], n: usize) -> Vec<C64> {
    let mut matrix = vec![C64::ZERO; n * n];
    unrolled!(n, |n| add_outer_products(&mut matrix, n, root), 4);
    matrix
}

pub(crate) fn trace(matrix: &[C64], n: usize) -> f64 {
    matrix.iter().step_by(n + 1).map(|entry| entry.re).sum()
}

/// A Hermitian matrix as n² real numbers: the real parts on and below the diagonal, and the imaginary parts of the
/// entries below it in their mirrored places.
pub(crate) fn packed(matrix: &[C64], n: usize) -> impl Iterator<Item = f64> {
    (0..n * n)
        .map(move |place| (place / n, place % n))
        .map(move |(i, j)| if i >= j { matrix[i * n + j].re } else { matrix[j * n + i].im })
}

/// Entry (i, j) of a matrix whose [`packed`] numbers `number` gives.
#[inline(always)]
pub(crate) fn unpacked(number: impl Fn(usize) -> f64, n: usize, i: usize, j: usize) -> C64 {
    match i.cmp(&j) {
        Ordering::Equal => number(i * n + i).into(),
        Ordering::Greater => C64::new(number(i * n + j), number(j * n + i)),
        Ordering::Less => C64::new(number(j * n + i), -number(i * n + j)),
    }
}

/// The n × n matrix of these [`packed`] `numbers`.
pub(crate) fn unpack(numbers: &[f64]) -> Vec<C64> {
    let n = numbers.len().isqrt();
    let mut matrix = Vec::with_capacity(n * n);
    (0..n).for_each(|i| matrix.extend((0..n).map(|j| unpacked(|at| numbers[at], n, i, j))));
    matrix
}

/// Adds weight·xxᴴ to a [`packed`] matrix.
#[inline(always)]
pub(crate) fn add_packed(numbers: &mut [f64], weight: f64, x: &[C64]) {
    for (i, x_i) in x.iter().enumerate() {
        numbers[i * x.len() + i] += weight * x_i.norm_sqr();
        for (j, product) in x[..i].iter().map(|x_j| x_i * x_j.conj() * weight).enumerate() {
            numbers[i * x.len() + j] += product.re;
            numbers[j * x.len() + i] += product.im;
        }
    }
}

/// tr AB of two [`packed`] matrices.
pub(crate) fn packed_trace(a: &[f64], b: &[f64]) -> f64 {
    let products = || a.iter().zip(b).map(|(a, b)| a * b);
    2.0 * products().sum::<f64>() - products().step_by(a.len().isqrt() + 1).sum::<f64>()
}

/// XᴴX, for the columns of X of this `length`.
pub(crate) fn gram(columns: &[C64], length: usize) -> Vec<C64> {
    let each = || columns.chunks_exact(length);
    each().flat_map(|x_i| each().map(move |x_j| inner(x_i, x_j))).collect()
}

/// I + XᴴX, for the columns of X of this `length`, which lie one after another. Only its lower triangle is set.
pub(crate) fn identity_plus_gram(columns: &[C64], length: usize) -> Vec<C64> {
    let (mut gram, count) = (identity(columns.len() / length, 1.0), columns.len() / length);
    for (i, x_i) in columns.chunks_exact(length).enumerate() {
        gram[i * count..][..=i]
            .iter_mut()
            .zip(columns.chunks_exact(length))
            .for_each(|(entry, x_j)| *entry += inner(x_i, x_j));
    }
    gram
}

/// y ← Xc, for the columns of X, which lie one after another.
#[inline(always)]
pub(crate) fn combine(columns: &[C64], coefficients: &[C64], y: &mut [C64]) {
    y.fill(C64::ZERO);
    for (column, coefficient) in columns.chunks_exact(y.len()).zip(coefficients) {
        y.iter_mut().zip(column).for_each(|(y, x)| *y += x * coefficient);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, complex_normal, stream};

    #[test]
    fn a_root_gives_back_a_matrix_of_any_rank_and_packing_loses_nothing() {
        for rank in 0..=6 {
            let mut rng = stream(1, Purpose::Fading, rank as u64);
            let columns: Vec<C64> = (0..5 * rank).map(|_| complex_normal(&mut rng, 1e-6)).collect();
            let matrix = square(&columns, 5);
            assert!(square(&root(&matrix, 5), 5).iter().zip(&matrix).all(|(a, b)| (a - b).norm() < 1e-25));
            let numbers: Vec<f64> = packed(&matrix, 5).collect();
            assert!((0..25).all(|place| unpacked(|at| numbers[at], 5, place / 5, place % 5) == matrix[place]));
        }
    }

    #[test]
    fn both_sides_of_the_push_through_identity_agree() {
        let mut rng = stream(0, Purpose::Fading, 0);
        let columns: Vec<C64> = (0..5 * 3).map(|_| complex_normal(&mut rng, 2.0)).collect();
        let (mut outer, mut left) = (identity(5, 1.0), columns[5..10].to_vec());
        add_outer_products(&mut outer, 5, &columns);
        Cholesky::new(outer, 5).solve(&mut left);

        let (mut unit, mut right) = ([C64::ZERO, C64::ONE, C64::ZERO], [C64::ZERO; 5]);
        Cholesky::new(identity_plus_gram(&columns, 5), 3).solve(&mut unit);
        combine(&columns, &unit, &mut right);
        assert!(energy(&left) > 1e-3 && left.iter().zip(right).all(|(a, b)| (a - b).norm() < 1e-13));
    }
}
