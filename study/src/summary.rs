//! From batches to `drops.csv`, `differences.csv`, `summary.csv` and the plots, one batch in memory at a time.

use std::io;

use hcran_files::atomic;
use hcran_files::text::inert_cell;
use serde::Serialize;

use crate::batch::{self, DropRow};
use crate::folder::Folder;
use crate::point::{Cell, Point};
use crate::statistics::Mean;
use crate::{Error, METRICS, Study, plots};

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

/// A line of `differences.csv`: one scheme less another, drop by drop.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The figures of the difference, under the name of the first scheme.
    #[serde(flatten)]
    pub row: Row,
    /// The scheme that is taken from it.
    pub baseline: String,
    /// The 95% confidence interval of the mean, if there are several drops.
    pub interval: Option<[f64; 2]>,
}

/// What a finished study found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The varied keys.
    pub keys: Vec<String>,
    /// Per point, scheme and metric.
    pub rows: Vec<Row>,
    /// Of every other scheme from the first. `differences.csv` has all pairs.
    pub differences: Vec<Difference>,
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
    let mut summary = Summary {
        keys: folder.study.grid().iter().map(|(key, _)| key.clone()).collect(),
        rows: Vec::new(),
        differences: Vec::new(),
        failures: 0,
        first_failure: None,
        plots: Vec::new(),
        warnings: Vec::from_iter(folder.doubt()),
    };
    let mut cells = Ok(Vec::new());
    let written = atomic::write(&folder.path.join("drops.csv"), |drops| {
        atomic::write(&folder.path.join("differences.csv"), |differences| {
            cells = add_points(folder, &mut summary, drops, differences);
            cells.as_ref().map(drop).map_err(|error| io::Error::other(error.to_string()))
        })
    });
    if !matches!(cells, Err(Error::Input(_))) {
        written?;
    }
    summary.plots = plots::draw(folder, &cells?)?;
    // Last, so that its presence means that the study is complete.
    atomic::write(&folder.path.join("summary.csv"), |out| {
        let mut table = csv::Writer::from_writer(out);
        table.write_record(summary.keys.iter().map(String::as_str).chain(["scheme"]).chain(FIGURES))?;
        summary.rows.iter().try_for_each(|row| table.write_record(row.cells(None)))?;
        table.flush()
    })?;
    Ok(summary)
}

const FIGURES: [&str; 4] = ["metric", "drops", "mean", "standard_error"];

/// Fills `summary` and writes the two tables that grow. Returns the cells as `[point][scheme]`.
fn add_points(
    folder: &Folder,
    summary: &mut Summary,
    drops: &mut dyn io::Write,
    differences: &mut dyn io::Write,
) -> Result<Vec<Cell>, Error> {
    let (study, mut cells) = (&folder.study, Vec::new());
    let (mut drops, mut differences) = (csv::Writer::from_writer(drops), csv::Writer::from_writer(differences));
    drops.write_record(batch::columns(study))?;
    let keys = summary.keys.iter().map(String::as_str);
    differences.write_record(keys.chain(["scheme", "baseline"]).chain(FIGURES).chain(["ci_low", "ci_high"]))?;
    for index in 0..study.points() {
        let point = Point::read(folder, index, |row: &DropRow| {
            if !row.error.is_empty() {
                summary.failures += 1;
                summary.first_failure.get_or_insert_with(|| row.error.clone());
            }
            drops.write_record(row.cells()).map_err(Error::from)
        })?;
        for (scheme, (cell, earlier)) in point.cells.iter().zip(&point.differences).enumerate() {
            let means = cell.metrics.iter().chain([&cell.failed]);
            summary.rows.extend(rows(study, index, scheme, means).map(|(row, _)| row));
            for (means, baseline) in earlier.iter().zip(&study.schemes) {
                for (row, interval) in rows(study, index, scheme, means.iter()) {
                    let ends = [0, 1].map(|end| interval.map(|ends| number(ends[end])).unwrap_or_default());
                    differences.write_record(row.cells(Some(&baseline.name)).chain(ends))?;
                    if baseline.name == study.schemes[0].name {
                        summary.differences.push(Difference { row, baseline: baseline.name.clone(), interval });
                    }
                }
            }
        }
        cells.extend(point.cells);
    }
    drops.flush().and(differences.flush())?;
    Ok(cells)
}

/// A row and an interval for each metric that some drop has.
fn rows<'a>(
    study: &'a Study,
    point: usize,
    scheme: usize,
    means: impl Iterator<Item = &'a Mean>,
) -> impl Iterator<Item = (Row, Option<[f64; 2]>)> {
    let named = METRICS.iter().map(|metric| metric.0).chain(["failed"]).zip(means);
    named.filter(|(_, mean)| mean.count > 0).map(move |(metric, mean)| {
        let (point, scheme) = (study.values_at(point), study.schemes[scheme].name.clone());
        (
            Row { point, scheme, metric, drops: mean.count, mean: mean.mean, standard_error: mean.standard_error() },
            mean.interval(),
        )
    })
}

impl Row {
    fn cells<'a>(&'a self, baseline: Option<&'a str>) -> impl Iterator<Item = String> {
        let names = std::iter::once(self.scheme.as_str()).chain(baseline).map(|name| inert_cell(name).into_owned());
        let figures = [
            self.metric.to_owned(),
            self.drops.to_string(),
            number(self.mean),
            self.standard_error.map(number).unwrap_or_default(),
        ];
        self.point.iter().map(f64::to_string).chain(names).chain(figures)
    }
}
