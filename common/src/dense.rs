//! Small Hermitian matrices, stored row after row, for work that is done once and not in every round.

use crate::C64;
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

    /// x ← A⁻¹x.
    pub fn solve(&self, x: &mut [C64]) {
        self.forward(x);
        self.backward(x);
    }
}

/// `value`·I.
pub(crate) fn identity(n: usize, value: f64) -> Vec<C64> {
    (0..n * n).map(|place| if place % (n + 1) == 0 { value.into() } else { C64::ZERO }).collect()
}

/// A ← A + Σ xxᴴ over the `vectors`, which lie one after another.
pub(crate) fn add_outer_products(matrix: &mut [C64], n: usize, vectors: &[C64]) {
    for x in vectors.chunks_exact(n) {
        for (row, x_i) in matrix.chunks_exact_mut(n).zip(x) {
            row.iter_mut().zip(x).for_each(|(entry, x_j)| *entry += x_i * x_j.conj());
        }
    }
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
