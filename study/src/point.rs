//! The figures of one point of the grid, from its batches.

use hcran_common::Invalid;

use crate::METRICS;
use crate::batch::{self, DropRow};
use crate::folder::{Batch, Folder};
use crate::measure::{PERCENTILE, STORED};
use crate::statistics::{Mean, Percentile, Population};

/// The rounds that the convergence plots follow.
const ROUNDS: usize = 20;
/// The resolution and the reach of the users' distribution, in bit/s/Hz.
pub(crate) const BIN_SE: f64 = 0.05;
const BINS: usize = 2_000;

/// All drops of one scheme at one point.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cell {
    /// In the order of [`METRICS`].
    pub metrics: [Mean; METRICS.len()],
    pub failed: Mean,
    /// After each round: the sum of the bounds, and the backhaul bytes so far. A drop that has stopped stays put.
    pub rounds: Vec<[Mean; 2]>,
    /// Users per bin of SE.
    pub histogram: Vec<u64>,
}

pub(crate) struct Point {
    /// Per scheme.
    pub cells: Vec<Cell>,
    /// As `[scheme][earlier scheme][metric]`: the first's less the second's, over the drops that both have.
    pub differences: Vec<Vec<[Mean; METRICS.len()]>>,
}

/// One row's numbers.
struct Numbers {
    metrics: [Option<f64>; METRICS.len()],
    trace: Vec<f64>,
    user_se: Vec<f64>,
}

impl Numbers {
    fn parse(row: &DropRow) -> Option<Self> {
        let parse = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite());
        let list = |text: &str| text.split_whitespace().map(parse).collect::<Option<Vec<f64>>>();
        let mut metrics = [None; METRICS.len()];
        for (metric, text) in metrics.iter_mut().zip(&row.metrics).filter(|(_, text)| !text.is_empty()) {
            *metric = Some(parse(text)?);
        }
        Some(Self { metrics, trace: list(&row.trace)?, user_se: list(&row.user_se)? })
    }
}

impl Point {
    /// Reads the batches twice, since a drop's part in the percentile needs the percentile. `keep` sees each row once.
    pub fn read<E: From<Invalid>>(
        folder: &Folder,
        point: usize,
        mut keep: impl FnMut(&DropRow) -> Result<(), E>,
    ) -> Result<Self, E> {
        let schemes = folder.study.schemes.len();
        let rows_of = |batch: &Batch| {
            let rows = batch::read(folder, batch)?;
            let numbers: Option<Vec<_>> = rows.iter().map(Numbers::parse).collect();
            Ok::<_, Invalid>((
                rows,
                numbers.ok_or_else(|| batch::damaged(folder, batch, "it has a cell that is not a number"))?,
            ))
        };
        let mut populations: Vec<Population> = (0..schemes).map(|_| Population::default()).collect();
        let differences = (0..schemes).map(|earlier| vec![Default::default(); earlier]).collect();
        let mut this = Self { cells: vec![Cell::default(); schemes], differences };
        for batch in folder.batches_of(point) {
            let (rows, numbers) = rows_of(&batch)?;
            for ((row, numbers), scheme) in rows.iter().zip(numbers).zip((0..schemes).cycle()) {
                numbers.user_se.iter().for_each(|&se| populations[scheme].add(se));
                this.cells[scheme].failed.add(f64::from(!row.error.is_empty()));
                keep(row)?;
            }
        }
        let percentiles: Vec<_> = populations.iter().map(|population| population.percentile(PERCENTILE)).collect();
        for batch in folder.batches_of(point) {
            rows_of(&batch)?.1.chunks_mut(schemes).for_each(|drop| this.add_drop(drop, &percentiles));
        }
        for (cell, percentile) in this.cells.iter_mut().zip(percentiles) {
            cell.metrics[STORED.len()].mean = percentile.map_or(0.0, |percentile| percentile.value);
        }
        Ok(this)
    }

    /// `drop` has a row per scheme.
    fn add_drop(&mut self, drop: &mut [Numbers], percentiles: &[Option<Percentile>]) {
        for ((numbers, cell), percentile) in drop.iter_mut().zip(&mut self.cells).zip(percentiles) {
            let percentile = percentile.filter(|_| !numbers.user_se.is_empty());
            numbers.metrics[STORED.len()] = percentile.map(|percentile| percentile.of_drop(&numbers.user_se));
            cell.add(numbers);
        }
        for (differences, own) in self.differences.iter_mut().zip(&*drop) {
            for (means, other) in differences.iter_mut().zip(&*drop) {
                for (mean, (own, other)) in means.iter_mut().zip(own.metrics.iter().zip(other.metrics)) {
                    own.zip(other).into_iter().for_each(|(own, other)| mean.add(own - other));
                }
            }
        }
    }
}

impl Cell {
    fn add(&mut self, Numbers { metrics, trace, user_se }: &Numbers) {
        self.metrics.iter_mut().zip(metrics).for_each(|(mean, value)| value.iter().for_each(|&value| mean.add(value)));
        if !trace.is_empty() {
            let bytes =
                METRICS.iter().zip(metrics).find_map(|((name, _), value)| value.filter(|_| *name == "backhaul_bytes"));
            self.rounds.resize(ROUNDS, Default::default());
            for (round, [se, spent]) in self.rounds.iter_mut().enumerate() {
                let done = trace.len().min(round + 1);
                se.add(trace[done - 1]);
                spent.add(bytes.unwrap_or(0.0) * done as f64 / trace.len() as f64);
            }
        }
        for bin in user_se.iter().map(|se| ((se / BIN_SE) as usize).min(BINS)) {
            self.histogram.resize(self.histogram.len().max(bin + 1), 0);
            self.histogram[bin] += 1;
        }
    }
}
