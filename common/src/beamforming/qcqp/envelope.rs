//! A sparse part of the dual's Hessian, which is nonzero only between sites that share a user.

/// A pivot that rounding has eaten is raised to this share of its diagonal entry: a few roundings.
const LEAST_PIVOT: f64 = 1e-15;

/// A matrix of up to so many rows is stored whole. If its size is a constant, so are all its places.
const MOST_WHOLE: usize = 3;

/// A symmetric matrix that stores each row from its first nonzero to the diagonal. LDLᵀ fills in nothing beyond that.
pub(super) struct Envelope {
    rows: Vec<Row>,
    entries: Vec<f64>,
    factor: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Row {
    first: usize,
    /// The entry of column j lies at `offset + j`.
    offset: usize,
}

/// Row i of n.
#[inline(always)]
fn row(rows: &[Row], n: usize, i: usize) -> Row {
    if n <= MOST_WHOLE { Row { first: 0, offset: i * (i + 1) / 2 } } else { rows[i] }
}

impl Envelope {
    /// How many entries rows that begin at the columns `first` hold.
    pub fn size(first: &[usize]) -> usize {
        first.iter().enumerate().map(|(i, first)| i + 1 - first).sum()
    }

    pub fn new(first: &[usize]) -> Self {
        let (mut rows, mut size) = (Vec::with_capacity(first.len()), 0);
        for (i, &column) in first.iter().enumerate() {
            let first = if first.len() <= MOST_WHOLE { 0 } else { column };
            rows.push(Row { first, offset: size - first });
            size += i + 1 - first;
        }
        Self { rows, entries: vec![0.0; size], factor: vec![0.0; size] }
    }

    /// `n` is the number of rows, here and below.
    #[inline(always)]
    pub fn clear(&mut self, n: usize) {
        self.entries[..row(&self.rows, n, n - 1).offset + n].fill(0.0);
    }

    #[inline(always)]
    pub fn add(&mut self, i: usize, j: usize, value: f64) {
        self.entries[self.rows[i.max(j)].offset + i.min(j)] += value;
    }

    #[inline(always)]
    pub fn diagonal(&self, n: usize, i: usize) -> f64 {
        self.entries[row(&self.rows, n, i).offset + i]
    }

    /// product ← H·x.
    pub fn multiply(&self, x: &[f64], product: &mut [f64]) {
        for (i, &Row { first, offset }) in self.rows.iter().enumerate() {
            product[i] = self.entries[offset + i] * x[i];
            for j in first..i {
                product[i] += self.entries[offset + j] * x[j];
                product[j] += self.entries[offset + j] * x[i];
            }
        }
    }

    /// Solves H·x = r for the entries of x that are not `fixed`. On entry `x` has r there, and its own value elsewhere.
    #[inline(always)]
    pub fn solve(&mut self, fixed: &[bool], x: &mut [f64]) {
        let n = x.len();
        let row = |i: usize| row(&self.rows, n, i);
        let size = row(n - 1).offset + n;
        let (entries, factor) = (&self.entries[..size], &mut self.factor[..size]);
        for i in 0..n {
            let Row { first, offset } = row(i);
            for j in first..i {
                let (entry, above) = (entries[offset + j], row(j));
                match (fixed[i], fixed[j]) {
                    (false, true) => x[i] -= entry * x[j],
                    (true, false) => x[j] -= entry * x[i],
                    _ => {}
                }
                // Until the row is finished it holds L·D.
                let shared = |offset: usize| &factor[offset + first.max(above.first)..offset + j];
                factor[offset + j] =
                    if fixed[i] || fixed[j] { 0.0 } else { entry - dot(shared(offset), shared(above.offset)) };
            }
            let diagonal = if fixed[i] { 1.0 } else { entries[offset + i] };
            let mut pivot = diagonal;
            for j in first..i {
                let scaled = factor[offset + j];
                factor[offset + j] = scaled * factor[row(j).offset + j];
                pivot -= scaled * factor[offset + j];
            }
            factor[offset + i] = pivot.max(LEAST_PIVOT * diagonal).recip();
        }
        for i in 0..n {
            let Row { first, offset } = row(i);
            x[i] -= dot(&factor[offset + first..offset + i], &x[first..i]);
        }
        (0..n).for_each(|i| x[i] *= factor[row(i).offset + i]);
        for i in (0..n).rev() {
            let Row { first, offset } = row(i);
            (first..i).for_each(|j| x[j] -= factor[offset + j] * x[i]);
        }
    }
}

/// In eight sums, so that none waits for another.
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let rest: f64 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    if a.is_empty() {
        return rest;
    }
    let sums = a.iter().zip(b).fold([0.0; 8], |sums, (a, b)| std::array::from_fn(|i| sums[i] + a[i] * b[i]));
    rest + sums.iter().sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solving_meets_the_free_rows_and_keeps_the_fixed_entries() {
        let mut matrix = Envelope::new(&[0, 0, 1, 0]);
        let lower = [(0, 0, 4.0), (1, 0, 1.0), (1, 1, 5.0), (2, 1, -2.0), (2, 2, 6.0), (3, 0, 0.5), (3, 3, 3.0)];
        lower.into_iter().for_each(|(i, j, value)| matrix.add(i, j, value));
        let (solution, mut product) = ([1.0, -2.0, 3.0, 4.0], [0.0; 4]);
        matrix.multiply(&solution, &mut product);
        assert_eq!(product, [4.0, -15.0, 22.0, 12.5]);

        let (mut pair, mut x) = (Envelope::new(&[0, 0]), [2.0, -9.0]);
        lower[..3].iter().for_each(|&(i, j, value)| pair.add(i, j, value));
        pair.solve(&[false; 2], &mut x);
        assert_eq!(x, [1.0, -2.0]);

        for pattern in 0..16 {
            let fixed = [0, 1, 2, 3].map(|i| pattern >> i & 1 == 1);
            let mut x = [0, 1, 2, 3].map(|i| if fixed[i] { solution[i] } else { product[i] });
            matrix.solve(&fixed, &mut x);
            assert!((0..4).all(|i| (x[i] - solution[i]).abs() < 1e-14), "{fixed:?}: {x:?}");
        }
    }
}
