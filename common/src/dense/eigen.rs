//! The eigenvectors of a small Hermitian matrix, by Jacobi's rotations.
//!
//! They keep weak streams accurate beside strong ones, and leave a matrix that is nearly diagonal nearly unturned.

use super::identity;
use crate::C64;

/// An entry off the diagonal counts as 0 below this share of the two on it. Some five sweeps get there.
const NEGLIGIBLE: f64 = 1e-12;
const MOST_SWEEPS: usize = 30;

/// The eigenvalues of an n × n `matrix`, the largest first, and its eigenvectors one after another.
pub(crate) fn eigen(mut matrix: Vec<C64>, n: usize) -> (Vec<f64>, Vec<C64>) {
    let mut vectors = identity(n, 1.0);
    for _ in 0..MOST_SWEEPS {
        let pairs = (0..n).flat_map(|q| (0..q).map(move |p| (p, q)));
        if pairs.filter(|&pair| rotate(&mut matrix, &mut vectors, n, pair)).count() == 0 {
            break;
        }
    }
    let (value, mut order) = (|i: usize| matrix[i * (n + 1)].re, Vec::from_iter(0..n));
    order.sort_by(|&i, &j| value(j).total_cmp(&value(i)));
    (order.iter().map(|&i| value(i)).collect(), order.iter().flat_map(|&i| &vectors[i * n..][..n]).copied().collect())
}

/// Turns the entry (p, q) to 0, unless it is already.
fn rotate(matrix: &mut [C64], vectors: &mut [C64], n: usize, (p, q): (usize, usize)) -> bool {
    let (a, b, c) = (matrix[p * n + p].re, matrix[q * n + q].re, matrix[p * n + q]);
    let is_large = c.norm_sqr() > NEGLIGIBLE * NEGLIGIBLE * (a * b).abs();
    if is_large {
        let (size, half) = (c.norm_sqr().sqrt(), 0.5 * (b - a));
        let tangent = size / (half + (half * half + size * size).sqrt().copysign(half));
        let cosine = (1.0 + tangent * tangent).sqrt().recip();
        let sine = c * (tangent * cosine / size);
        let turned = |x: C64, y: C64| (x * cosine - y * sine.conj(), x * sine + y * cosine);
        for k in 0..n {
            (vectors[p * n + k], vectors[q * n + k]) = turned(vectors[p * n + k], vectors[q * n + k]);
            if k != p && k != q {
                let (x, y) = turned(matrix[k * n + p], matrix[k * n + q]);
                (matrix[k * n + p], matrix[k * n + q], matrix[p * n + k], matrix[q * n + k]) =
                    (x, y, x.conj(), y.conj());
            }
        }
        (matrix[p * n + p], matrix[q * n + q]) = ((a - tangent * size).into(), (b + tangent * size).into());
        (matrix[p * n + q], matrix[q * n + p]) = (C64::ZERO, C64::ZERO);
    }
    is_large
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dense::{combine, gram};
    use crate::random::{Purpose, complex_normal, stream};

    #[test]
    fn the_vectors_are_orthonormal_and_each_keeps_its_direction() {
        let mut rng = stream(1, Purpose::Fading, 0);
        for (n, rank) in [(1, 1), (2, 1), (4, 4), (4, 2), (9, 12)] {
            let columns = Vec::from_iter((0..n * rank).map(|_| complex_normal(&mut rng, 1e-7)));
            let matrix = gram(&columns, rank);
            let (values, vectors) = eigen(matrix.clone(), n);
            assert!(values.is_sorted_by(|a, b| a >= b));
            assert!(gram(&vectors, n).iter().zip(identity(n, 1.0)).all(|(found, unit)| (found - unit).norm() < 1e-13));
            let (by_column, mut product) = (Vec::from_iter(matrix.iter().map(C64::conj)), vec![C64::ZERO; n]);
            for (value, vector) in values.iter().zip(vectors.chunks(n)) {
                combine(&by_column, vector, &mut product);
                assert!(product.iter().zip(vector).all(|(found, x)| (found - x * value).norm() < 1e-11 * values[0]));
            }
        }
    }
}
