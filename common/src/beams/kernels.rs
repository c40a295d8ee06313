//! The two loops over all users that dominate a large network, in vector code chosen at run time.
//!
//! The order of every addition is fixed and nothing is fused, so each instruction set gives the bits of the plain
//! version. Nodes on different machines therefore agree exactly.

use pulp::Arch;

const LANES: usize = 16;
/// Shorter loops do not repay the dispatch.
const SHORTEST: usize = 2 * LANES;

/// Σ aᵢbᵢ.
#[inline]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() < SHORTEST {
        return a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b);
    }
    Arch::new().dispatch(
        #[inline(always)]
        || plain_dot(a, b),
    )
}

/// y += factor·x.
#[inline]
pub(crate) fn add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    if y.len() < SHORTEST {
        return plain_add_scaled(y, factor, x);
    }
    Arch::new().dispatch(
        #[inline(always)]
        || plain_add_scaled(y, factor, x),
    );
}

#[inline(always)]
fn plain_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    a_rest.iter().zip(b_rest).fold(sums.iter().sum(), |sum, (a, b)| sum + a * b)
}

#[inline(always)]
fn plain_add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += factor * x);
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{Purpose, stream};

    #[test]
    fn vector_code_gives_the_bits_of_the_plain_code() {
        let mut rng = stream(0, Purpose::Sampling, 0);
        for length in SHORTEST..200 {
            let [a, b]: [Vec<f64>; 2] = [(); 2].map(|()| (0..length).map(|_| rng.random()).collect());
            assert_eq!(dot(&a, &b), plain_dot(&a, &b));
            let in_order: f64 = a.iter().zip(&b).map(|(a, b)| a * b).sum();
            assert!((dot(&a, &b) - in_order).abs() < 1e-13 * in_order);

            let (mut vector, mut plain) = (a.clone(), a);
            add_scaled(&mut vector, 0.3, &b);
            plain_add_scaled(&mut plain, 0.3, &b);
            assert_eq!(vector, plain);
        }
    }
}
