//! A sparse part of the dual's Hessian, which is nonzero only between sites that share a user.

/// A pivot that rounding has eaten is raised to this share of its diagonal entry: a few roundings.
const LEAST_PIVOT: f64 = 1e-15;

/// A symmetric matrix that stores each row from its first nonzero to the diagonal. LDLᵀ fills in nothing beyond that.
pub(super) struct Envelope {
    first: Vec<usize>,
    /// Entry (i, j) lies at `offset[i] + j`.
    offset: Vec<usize>,
    entries: Vec<f64>,
    factor: Vec<f64>,
}

impl Envelope {
    /// How many entries rows that begin at the columns `first` hold.
    pub fn size(first: &[usize]) -> usize {
        first.iter().enumerate().map(|(i, first)| i + 1 - first).sum()
    }

    pub fn new(first: Vec<usize>) -> Self {
        let offsets = first.iter().enumerate().scan(0, |end, (i, first)| {
            *end += i + 1 - first;
            Some(*end - (i + 1))
        });
        let size = Self::size(&first);
        Self { offset: offsets.collect(), first, entries: vec![0.0; size], factor: vec![0.0; size] }
    }

    pub fn clear(&mut self) {
        self.entries.fill(0.0);
    }

    #[inline]
    pub fn add(&mut self, i: usize, j: usize, value: f64) {
        self.entries[self.offset[i.max(j)] + i.min(j)] += value;
    }

    pub fn diagonal(&self, i: usize) -> f64 {
        self.entries[self.offset[i] + i]
    }

    /// product ← H·x.
    pub fn multiply(&self, x: &[f64], product: &mut [f64]) {
        for i in 0..x.len() {
            product[i] = self.diagonal(i) * x[i];
            for j in self.first[i]..i {
                product[i] += self.entries[self.offset[i] + j] * x[j];
                product[j] += self.entries[self.offset[i] + j] * x[i];
            }
        }
    }

    /// Solves H·x = r for the entries of x that are not `fixed`. On entry `x` has r there, and its own value elsewhere.
    pub fn solve(&mut self, fixed: &[bool], x: &mut [f64]) {
        if let ([false, false], [x, y], &[a, b, c]) = (fixed, &mut *x, &self.entries[..]) {
            // The commonest case by far: two sites at their limits.
            let (inverse, below) = (a.recip(), b / a);
            *y = (*y - below * *x) / (c - below * b).max(LEAST_PIVOT * c);
            *x = *x * inverse - below * *y;
            return;
        }
        let Self { first, offset, entries, factor } = self;
        for i in 0..x.len() {
            for j in first[i]..i {
                let entry = entries[offset[i] + j];
                match (fixed[i], fixed[j]) {
                    (false, true) => x[i] -= entry * x[j],
                    (true, false) => x[j] -= entry * x[i],
                    _ => {}
                }
                // Until the row is finished it holds L·D.
                let shared = |row: usize| &factor[offset[row] + first[i].max(first[j])..offset[row] + j];
                factor[offset[i] + j] = if fixed[i] || fixed[j] { 0.0 } else { entry - dot(shared(i), shared(j)) };
            }
            let diagonal = if fixed[i] { 1.0 } else { entries[offset[i] + i] };
            let mut pivot = diagonal;
            for j in first[i]..i {
                let scaled = factor[offset[i] + j];
                factor[offset[i] + j] = scaled * factor[offset[j] + j];
                pivot -= scaled * factor[offset[i] + j];
            }
            factor[offset[i] + i] = pivot.max(LEAST_PIVOT * diagonal).recip();
        }
        for i in 0..x.len() {
            x[i] -= (first[i]..i).map(|j| factor[offset[i] + j] * x[j]).sum::<f64>();
        }
        (0..x.len()).for_each(|i| x[i] *= factor[offset[i] + i]);
        for i in (0..x.len()).rev() {
            (first[i]..i).for_each(|j| x[j] -= factor[offset[i] + j] * x[i]);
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
        let mut matrix = Envelope::new(vec![0, 0, 1, 0]);
        let lower = [(0, 0, 4.0), (1, 0, 1.0), (1, 1, 5.0), (2, 1, -2.0), (2, 2, 6.0), (3, 0, 0.5), (3, 3, 3.0)];
        lower.into_iter().for_each(|(i, j, value)| matrix.add(i, j, value));
        let (solution, mut product) = ([1.0, -2.0, 3.0, 4.0], [0.0; 4]);
        matrix.multiply(&solution, &mut product);
        assert_eq!(product, [4.0, -15.0, 22.0, 12.5]);

        let (mut pair, mut x) = (Envelope::new(vec![0, 0]), [2.0, -9.0]);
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
