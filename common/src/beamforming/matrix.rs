//! Real matrices of gains, whose products are most of a large network's round.

use rayon::prelude::*;

use super::simd::{LANES, Simd, vectorised};

/// Rows that are read side by side. A large matrix comes from memory, and several streams come faster than one.
const STREAMS: usize = 8;
/// Shorter rows do not repay the vector code.
const SHORTEST: usize = 32;
/// Rows per task, and the entries from which it pays to share them among threads.
const TASK_ROWS: usize = 8 * STREAMS;
const PARALLEL_ENTRIES: usize = 200_000;

/// Stored row after row.
#[derive(Clone)]
pub(crate) struct Matrix {
    entries: Vec<f64>,
    width: usize,
}

impl Matrix {
    pub fn zeros(height: usize, width: usize) -> Self {
        Self { entries: vec![0.0; height * width], width }
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.entries[i * self.width..][..self.width]
    }

    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.entries[i * self.width..][..self.width]
    }

    /// y ← Ax.
    pub fn multiply(&self, x: &[f64], y: &mut [f64]) {
        if self.width < SHORTEST {
            return y
                .iter_mut()
                .enumerate()
                .for_each(|(i, y)| *y = self.row(i).iter().zip(x).fold(0.0, |sum, (a, x)| sum + a * x));
        }
        let task = |(task, y): (usize, &mut [f64])| {
            vectorised!(|simd| for (group, y) in y.chunks_mut(STREAMS).enumerate() {
                let first = task * TASK_ROWS + group * STREAMS;
                match y.len() {
                    1 => self.multiply_rows::<1>(simd, first, x, y),
                    2..=4 => self.multiply_rows::<4>(simd, first, x, y),
                    _ => self.multiply_rows::<STREAMS>(simd, first, x, y),
                }
            });
        };
        if self.entries.len() >= PARALLEL_ENTRIES {
            y.par_chunks_mut(TASK_ROWS).enumerate().for_each(task);
        } else {
            y.chunks_mut(TASK_ROWS).enumerate().for_each(task);
        }
    }

    /// A last, short group reads its last row again.
    #[inline(always)]
    fn multiply_rows<const ROWS: usize>(&self, simd: impl Simd, first: usize, x: &[f64], y: &mut [f64]) {
        let (quads, rest) = x.as_chunks::<LANES>();
        let rows: [_; ROWS] =
            std::array::from_fn(|i| &self.row(first + i.min(y.len() - 1)).as_chunks::<LANES>().0[..quads.len()]);
        let mut sums = [simd.splat(0.0); ROWS];
        for (j, x) in quads.iter().enumerate() {
            for i in 0..ROWS {
                sums[i] = simd.add(sums[i], simd.mul(rows[i][j], *x));
            }
        }
        for (i, (y, sums)) in y.iter_mut().zip(sums).enumerate() {
            let last = &self.row(first + i)[x.len() - rest.len()..];
            *y = last.iter().zip(rest).fold(sums.iter().sum(), |sum, (a, x)| sum + a * x);
        }
    }

    /// y ← Aᵀx, for the columns from `first` on.
    pub fn multiply_transposed(&self, x: &[f64], first: usize, y: &mut [f64]) {
        y.fill(0.0);
        let (groups, rest) = if y.len() < SHORTEST { (&[][..], x) } else { x.as_chunks::<STREAMS>() };
        if !groups.is_empty() {
            vectorised!(|_| for (group, x) in groups.iter().enumerate() {
                let rows: [_; STREAMS] = std::array::from_fn(|i| &self.row(group * STREAMS + i)[first..][..y.len()]);
                for (j, y) in y.iter_mut().enumerate() {
                    for i in 0..STREAMS {
                        *y += x[i] * rows[i][j];
                    }
                }
            });
        }
        for (i, x) in (groups.len() * STREAMS..).zip(rest) {
            y.iter_mut().zip(&self.row(i)[first..]).for_each(|(y, a)| *y += x * a);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_products_have_every_term_whatever_the_shape() {
        for (height, width) in [(0, 5), (3, 0), (3, 7), (1, 32), (6, 35), (67, 70), (450, 451)] {
            let (entry, mut matrix) =
                (|i: usize, j: usize| ((3 * i + 7 * j) % 11) as f64, Matrix::zeros(height, width));
            (0..height).for_each(|i| matrix.row_mut(i).iter_mut().enumerate().for_each(|(j, a)| *a = entry(i, j)));
            let counts = |length: usize| (0..length).map(|n| n as f64).collect::<Vec<_>>();

            let mut y = vec![f64::NAN; height];
            matrix.multiply(&counts(width), &mut y);
            assert!((0..height).all(|i| y[i] == (0..width).map(|j| entry(i, j) * j as f64).sum::<f64>()));
            let (first, mut y) = (width / 30, vec![f64::NAN; width - width / 30]);
            matrix.multiply_transposed(&counts(height), first, &mut y);
            assert!((first..width).all(|j| y[j - first] == (0..height).map(|i| entry(i, j) * i as f64).sum::<f64>()));
        }
    }
}
