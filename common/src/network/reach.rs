//! The hexagonal grid as a spatial index: the cells within reach of each, and the mean gain of those beyond.

use std::ops::Range;

use rayon::prelude::*;

use super::placement::{Point, axial_spiral, centre, squared_distance};
use super::{Motion, Scenario, from_db};

/// A link beyond reach would need this many deviations of shadowing to match the path to the edge of its own cell.
const DEVIATIONS: f64 = 3.5;
/// In radii. From here on a cell is small beside its distance.
const LEAST_REACH: f64 = 8.0;

#[derive(Debug)]
pub(super) struct Reach {
    scenario: Scenario,
    /// Between the centres of two cells.
    reach_m: f64,
    /// The axial coordinates of each cell. None is beyond ±`rings`.
    cells: Vec<[i32; 2]>,
    rings: i32,
    /// Per cell, those within its reach, ascending.
    near: Vec<Vec<Range<usize>>>,
}

impl Reach {
    pub fn new(scenario: &Scenario) -> Self {
        let Scenario { radius_m, cover_m, shadowing_db, loss_exponent, .. } = *scenario;
        let shadowed = from_db(DEVIATIONS * shadowing_db / loss_exponent);
        let reach_m = ((2.0 + shadowed).max(LEAST_REACH) * radius_m).max(cover_m + 2.01 * radius_m);
        let cells = axial_spiral(scenario.cells);
        let rings = cells.iter().flatten().map(|coordinate| coordinate.abs()).max().unwrap_or(0);
        let mut reach = Self { scenario: *scenario, reach_m, cells, rings, near: Vec::new() };

        let mut cell_at = vec![None; reach.offsets().count()];
        reach.cells.iter().enumerate().for_each(|(cell, &at)| cell_at[reach.place(at)] = Some(cell));
        let offsets = Vec::from_iter(reach.offsets().filter(|&offset| reach.squared_m2(offset) <= reach_m.powi(2)));
        let near = |&[q, r]: &[i32; 2]| {
            let is_inside = |at: &[i32; 2]| at.iter().all(|coordinate| coordinate.abs() <= rings);
            let around = offsets.iter().map(|[dq, dr]| [q + dq, r + dr]).filter(is_inside);
            let mut cells = Vec::from_iter(around.filter_map(|at| cell_at[reach.place(at)]));
            cells.sort_unstable();
            cells.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect()
        };
        reach.near = reach.cells.iter().map(near).collect();
        reach
    }

    /// The cells within reach of `cell`, with itself.
    pub fn near(&self, cell: usize) -> &[Range<usize>] {
        &self.near[cell]
    }

    /// Σⱼ ᾱᵢⱼ·Pⱼ for each cell i over the cells j beyond its reach, with `power_w` per cell. ᾱ is the mean gain between
    /// a point of each: the path's at the distance d of their centres, times exp(σ²/2) for the shadowing in nepers, and
    /// times 1 + 5n²r²/24d² for the points' spread in hexagons of radius r.
    pub fn far_field_w(&self, power_w: &[f64]) -> Vec<f64> {
        let Scenario { radius_m, shadowing_db, loss_exponent, .. } = self.scenario;
        let (motion, shadowing) = (Motion::of(&self.scenario), (from_db(shadowing_db).ln().powi(2) / 2.0).exp());
        let mean_gain = |squared_m2: f64| {
            let spread = 1.0 + 5.0 / 24.0 * (loss_exponent * radius_m).powi(2) / squared_m2;
            if squared_m2 <= self.reach_m.powi(2) {
                0.0
            } else {
                shadowing * spread * from_db(-motion.loss_db(squared_m2))
            }
        };
        let gains = Vec::from_iter(self.offsets().map(|offset| mean_gain(self.squared_m2(offset))));
        let (origin, places) = (self.place([0, 0]), Vec::from_iter(self.cells.iter().map(|&at| self.place(at))));
        let at = |i: &usize| places.iter().zip(power_w).map(|(j, power_w)| gains[origin + j - i] * power_w).sum();
        places.par_iter().map(at).collect()
    }

    /// Every step that may lead from one cell to another, in the order of their places.
    fn offsets(&self) -> impl Iterator<Item = [i32; 2]> + use<> {
        let most = 2 * self.rings;
        (-most..=most).flat_map(move |q| (-most..=most).map(move |r| [q, r]))
    }

    fn place(&self, [q, r]: [i32; 2]) -> usize {
        ((q + 2 * self.rings) * (4 * self.rings + 1) + r + 2 * self.rings) as usize
    }

    fn squared_m2(&self, offset: [i32; 2]) -> f64 {
        squared_distance(centre(offset, self.scenario.radius_m), Point::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::placement::spiral;

    #[test]
    fn the_index_finds_the_cells_that_a_search_of_all_does() {
        for (cells, shadowing_db, loss_exponent) in [(1, 8.0, 3.7), (300, 8.0, 3.7), (700, 12.0, 3.7), (50, 0.0, 0.0)] {
            let scenario = Scenario { cells, shadowing_db, loss_exponent, ..Scenario::default() };
            let (reach, centres) = (Reach::new(&scenario), spiral(cells, scenario.radius_m));
            for (cell, &at) in centres.iter().enumerate() {
                let near = (0..cells).filter(|&other| squared_distance(at, centres[other]).sqrt() <= reach.reach_m);
                assert!(near.eq(reach.near(cell).iter().cloned().flatten()), "cell {cell} of {cells}");
            }
        }
    }
}
