//! Which RRHs share a BBU pool.

use super::Layout;
use crate::Invalid;

impl Layout {
    /// Puts each site into its entry of `pools`. A user keeps the serving sites in the pool of its strongest.
    #[doc(hidden)]
    pub fn set_pools(&mut self, pools: &[usize]) -> Result<(), Invalid> {
        Invalid::unless_length("‹pool›", pools.len(), self.sites.len(), "site")?;
        self.sites.iter_mut().zip(pools).for_each(|(site, &pool)| site.pool = pool);
        for (m, user) in self.users.iter_mut().enumerate() {
            let by_gain = |&k: &usize, &l: &usize| self.sites[k].gain_db[m].total_cmp(&self.sites[l].gain_db[m]);
            let strongest = user.serving.iter().copied().max_by(by_gain);
            user.serving.retain(|&k| strongest.is_some_and(|strongest| pools[k] == pools[strongest]));
        }
        Ok(())
    }
}

/// The pool of each cell, by its `centres`. There are as few pools as `most_cells` allows; 0 allows any number.
pub(super) fn of_cells(centres: &[[f64; 2]], most_cells: usize) -> Vec<usize> {
    let (mut cells, mut pool_of) = (Vec::from_iter(0..centres.len()), vec![0; centres.len()]);
    if most_cells > 0 {
        bisect(centres, &mut cells, 0..centres.len().div_ceil(most_cells), &mut pool_of);
    }
    pool_of
}

/// Cuts `cells` across their longer side, in proportion to the `pools` that each half gets.
fn bisect(centres: &[[f64; 2]], cells: &mut [usize], pools: std::ops::Range<usize>, pool_of: &mut [usize]) {
    if pools.len() <= 1 {
        return cells.iter().for_each(|&cell| pool_of[cell] = pools.start);
    }
    let extent = |axis: usize| {
        let along = cells.iter().map(|&cell| centres[cell][axis]);
        along.clone().fold(f64::MIN, f64::max) - along.fold(f64::MAX, f64::min)
    };
    let axis = usize::from(extent(1) > extent(0));
    let by = |a: usize, b: usize, axis: usize| (centres[a][axis] + 0.0).total_cmp(&(centres[b][axis] + 0.0));
    cells.sort_by(|&a, &b| by(a, b, axis).then(by(a, b, 1 - axis)));
    let middle = pools.start + pools.len() / 2;
    let (before, after) = cells.split_at_mut(cells.len() * (pools.len() / 2) / pools.len());
    bisect(centres, before, pools.start..middle, pool_of);
    bisect(centres, after, middle..pools.end, pool_of);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::placement::spiral;

    #[test]
    fn pools_are_few_even_and_compact() {
        for (cells, most) in [(1, 1), (7, 7), (8, 7), (19, 3), (100, 1), (100, 7), (1_000, 7), (1_000, 19)] {
            let centres = spiral(cells, 1.0 / 3_f64.sqrt());
            let pool_of = of_cells(&centres, most);
            for pool in 0..cells.div_ceil(most) {
                let own: Vec<_> = (0..cells).filter(|&cell| pool_of[cell] == pool).map(|cell| centres[cell]).collect();
                assert!((cells / cells.div_ceil(most)..=most).contains(&own.len()), "{cells} by {most}");
                let apart = own.iter().flat_map(|a| own.iter().map(move |b| (a[0] - b[0]).hypot(a[1] - b[1])));
                assert!(apart.fold(0.0, f64::max) <= 2.0 * (most as f64).sqrt(), "{cells} by {most}");
            }
        }
    }
}
