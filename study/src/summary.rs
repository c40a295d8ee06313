//! From batches to `drops.csv`, `summary.csv` and the plots, one batch in memory at a time.

use std::io;

use hcran_common::Invalid;
use hcran_files::atomic;
use hcran_files::text::inert_cell;
use serde::Serialize;

use crate::batch::{self, DropRow};
use crate::folder::{Batch, Folder};
use crate::{Error, METRICS, plots};

/// The rounds that the convergence plots follow.
pub(crate) const ROUNDS: usize = 20;
/// The resolution and the reach of the users' distribution, in bit/s/Hz.
pub(crate) const BIN_SE: f64 = 0.05;
const BINS: usize = 2_000;

/// A running mean and variance (Welford).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mean {
    pub count: u64,
    pub mean: f64,
    squares: f64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.count += 1;
        let deviation = value - self.mean;
        self.mean += deviation / self.count as f64;
        self.squares += deviation * (value - self.mean);
    }

    pub fn standard_error(&self) -> Option<f64> {
        (self.count > 1).then(|| (self.squares / (self.count - 1) as f64 / self.count as f64).sqrt())
    }
}

/// All drops of one scheme at one point.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cell {
    /// In the order of [`METRICS`].
    pub metrics: [Mean; METRICS.len()],
    failed: Mean,
    /// After each round: the sum of the bounds, and the backhaul bytes so far. A drop that has stopped stays put.
    pub rounds: Vec<[Mean; 2]>,
    /// Users per bin of SE.
    pub histogram: Vec<u64>,
}

/// A line of `summary.csv`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The value of each varied key.
    pub point: Vec<f64>,
    /// The scheme's name.
    pub scheme: String,
    /// One of [`METRICS`], or `failed`.
    pub metric: &'static str,
    /// How many drops have the metric.
    pub drops: u64,
    /// Over those drops.
    pub mean: f64,
    /// Of the mean, if there are several drops.
    pub standard_error: Option<f64>,
}

/// What a finished study found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The varied keys.
    pub keys: Vec<String>,
    /// Per point, scheme and metric.
    pub rows: Vec<Row>,
    /// Pairs of a drop and a scheme that could not run.
    pub failures: u64,
    /// Why the first of them could not.
    pub first_failure: Option<String>,
    /// The names of the SVG files.
    pub plots: Vec<String>,
    /// What a reader of these figures should know.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// The shortest text that reads back as `value`.
pub(crate) fn number(value: f64) -> String {
    if value.fract() == 0.0 { value.to_string() } else { format!("{value:?}") }
}

/// Writes everything that follows from the folder's batches.
pub(crate) fn conclude(folder: &Folder) -> Result<Summary, Error> {
    let study = &folder.study;
    let mut cells = vec![Cell::default(); study.points() * study.schemes.len()];
    let keys = study.grid().iter().map(|(key, _)| key.clone()).collect();
    let mut summary = Summary {
        keys,
        rows: Vec::new(),
        failures: 0,
        first_failure: None,
        plots: Vec::new(),
        warnings: Vec::from_iter(folder.doubt()),
    };
    let mut damage = None;
    let written = atomic::write(&folder.path.join("drops.csv"), |out| {
        let mut table = csv::Writer::from_writer(out);
        table.write_record(batch::columns(study))?;
        for batch in Batch::all_of(study) {
            let rows = add_batch(folder, &batch, &mut cells, &mut summary)
                .map_err(|error| io::Error::other(damage.insert(error).clone()))?;
            rows.iter().try_for_each(|row| table.write_record(row.cells()))?;
        }
        table.flush()
    });
    damage.map_or(Ok(()), Err)?;
    written?;

    for (index, cell) in cells.iter().enumerate() {
        let (point, scheme) =
            (study.values_at(index / study.schemes.len()), &study.schemes[index % study.schemes.len()].name);
        let named = METRICS.iter().map(|metric| metric.0).zip(&cell.metrics).chain([("failed", &cell.failed)]);
        summary.rows.extend(named.filter(|(_, mean)| mean.count > 0).map(|(metric, mean)| Row {
            point: point.clone(),
            scheme: scheme.clone(),
            metric,
            drops: mean.count,
            mean: mean.mean,
            standard_error: mean.standard_error(),
        }));
    }
    summary.plots = plots::draw(folder, &cells)?;
    // Last, so that its presence means that the study is complete.
    atomic::write(&folder.path.join("summary.csv"), |out| write_summary(&summary, out))?;
    Ok(summary)
}

/// Adds one batch to `cells`, and returns its rows.
fn add_batch(
    folder: &Folder,
    batch: &Batch,
    cells: &mut [Cell],
    summary: &mut Summary,
) -> Result<Vec<DropRow>, Invalid> {
    let (rows, schemes) = (batch::read(folder, batch)?, folder.study.schemes.len());
    for (row, scheme) in rows.iter().zip((0..schemes).cycle()) {
        let cell = &mut cells[batch.point * schemes + scheme];
        let not_a_number = || batch::damaged(folder, batch, "it has a cell that is not a number");
        cell.add(&row.metrics, &row.trace, &row.user_se).ok_or_else(not_a_number)?;
        cell.failed.add(f64::from(!row.error.is_empty()));
        if !row.error.is_empty() {
            summary.failures += 1;
            summary.first_failure.get_or_insert_with(|| row.error.clone());
        }
    }
    Ok(rows)
}

impl Cell {
    fn add(&mut self, metrics: &[String], trace: &str, user_se: &str) -> Option<()> {
        let parse = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite());
        let mut bytes = 0.0;
        for ((mean, (name, _)), text) in
            self.metrics.iter_mut().zip(METRICS).zip(metrics).filter(|(_, text)| !text.is_empty())
        {
            mean.add(parse(text)?);
            if *name == "backhaul_bytes" {
                bytes = parse(text)?;
            }
        }
        let trace: Vec<f64> = trace.split_whitespace().map(parse).collect::<Option<_>>()?;
        if !trace.is_empty() {
            self.rounds.resize(ROUNDS, Default::default());
            for (round, [se, spent]) in self.rounds.iter_mut().enumerate() {
                let done = trace.len().min(round + 1);
                se.add(trace[done - 1]);
                spent.add(bytes * done as f64 / trace.len() as f64);
            }
        }
        for text in user_se.split_whitespace() {
            let bin = ((parse(text)? / BIN_SE) as usize).min(BINS);
            self.histogram.resize(self.histogram.len().max(bin + 1), 0);
            self.histogram[bin] += 1;
        }
        Some(())
    }
}

fn write_summary(summary: &Summary, out: &mut dyn io::Write) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(out);
    table.write_record(summary.keys.iter().map(String::as_str).chain([
        "scheme",
        "metric",
        "drops",
        "mean",
        "standard_error",
    ]))?;
    for row in &summary.rows {
        let labels = [inert_cell(&row.scheme).into_owned(), row.metric.to_owned(), row.drops.to_string()];
        let figures = [number(row.mean), row.standard_error.map(number).unwrap_or_default()];
        table.write_record(row.point.iter().map(f64::to_string).chain(labels).chain(figures))?;
    }
    table.flush()
}
