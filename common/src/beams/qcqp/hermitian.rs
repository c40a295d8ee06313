//! Cholesky factors of small Hermitian matrices, in place and without allocation.
//!
//! A matrix is n × n, row by row, and only its lower triangle is used. The diagonal of a factor holds 1/Lᵢᵢ.

use crate::C64;
use crate::beams::{energy, inner};

/// Overwrites A with L, where A = LLᴴ. A pivot that rounding has eaten is raised to a sliver of its diagonal entry.
#[inline(always)]
pub(super) fn factorise(n: usize, matrix: &mut [C64]) {
    for i in 0..n {
        let (above, row) = matrix[..(i + 1) * n].split_at_mut(i * n);
        for j in 0..i {
            let earlier = &above[j * n..][..=j];
            row[j] = (row[j] - inner(&earlier[..j], &row[..j])) * earlier[j].re;
        }
        let pivot = (row[i].re - energy(&row[..i])).max(1e-16 * row[i].re);
        row[i] = C64::from(pivot.sqrt().recip());
    }
}

/// x ← L⁻¹x, for an x that is 0 before `first`.
#[inline(always)]
pub(super) fn forward(n: usize, factor: &[C64], first: usize, x: &mut [C64]) {
    for i in first..n {
        let row = &factor[i * n..][..=i];
        let known = row[first..i].iter().zip(&x[first..i]).fold(C64::ZERO, |sum, (l, x)| sum + l * x);
        x[i] = (x[i] - known) * row[i].re;
    }
}

/// x ← L⁻ᴴx.
#[inline(always)]
pub(super) fn backward(n: usize, factor: &[C64], x: &mut [C64]) {
    for i in (0..n).rev() {
        let row = &factor[i * n..][..=i];
        let solved = x[i] * row[i].re;
        x[i] = solved;
        x[..i].iter_mut().zip(row).for_each(|(x, l)| *x -= l.conj() * solved);
    }
}

/// Adds weight·abᴴ to the rows and columns that start at `corner`. A block on the diagonal gets its lower triangle.
#[inline(always)]
pub(super) fn add_outer(n: usize, matrix: &mut [C64], corner: (usize, usize), weight: f64, a: &[C64], b: &[C64]) {
    for (i, a) in a.iter().enumerate() {
        let width = if corner.0 == corner.1 { i + 1 } else { b.len() };
        let weighted = a * weight;
        let row = &mut matrix[(corner.0 + i) * n + corner.1..][..width];
        row.iter_mut().zip(b).for_each(|(entry, b)| *entry += weighted * b.conj());
    }
}
