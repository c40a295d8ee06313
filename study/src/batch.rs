//! The per-drop rows of a sweep. They are read by column name, so a stored batch outlives any change of the metrics.

use std::fmt::Display;

use hcran_common::Invalid;
use hcran_files::text::inert_cell;

use crate::Study;
use crate::folder::{Batch, Folder};
use crate::measure::STORED;

const LABELS: [&str; 3] = ["scheme", "drop", "seed"];
const LAST_COLUMNS: [&str; 3] = ["trace", "user_se", "error"];

/// One scheme on one drop, as it is stored.
pub(crate) struct DropRow {
    /// The varied keys, then [`LABELS`].
    labels: Vec<String>,
    /// In the order of [`STORED`]; empty where the row has none.
    pub metrics: Vec<String>,
    pub trace: String,
    pub user_se: String,
    pub error: String,
}

impl DropRow {
    /// In the order of [`columns`].
    pub fn cells(&self) -> impl Iterator<Item = &String> {
        self.labels.iter().chain(&self.metrics).chain([&self.trace, &self.user_se, &self.error])
    }
}

/// The header of the rows. A metric that shares its name with a varied key gets a suffix.
pub(crate) fn columns(study: &Study) -> Vec<String> {
    let keys = || study.grid().iter().map(|(key, _)| key.clone());
    let metrics = STORED
        .iter()
        .map(|&(name, _)| if keys().any(|key| key == name) { format!("{name}_in_force") } else { name.to_owned() });
    keys().chain(LABELS.map(String::from)).chain(metrics).chain(LAST_COLUMNS.map(String::from)).collect()
}

pub(crate) fn damaged(folder: &Folder, batch: &Batch, cause: impl Display) -> Invalid {
    Invalid::new(format_args!("{cause}; delete this file and run the sweep again"))
        .within(folder.batch_path(batch).display())
}

/// The rows of `batch`, drop after drop and scheme after scheme. A metric that the file lacks is empty, and a column
/// that this version does not know is passed over.
pub(crate) fn read(folder: &Folder, batch: &Batch) -> Result<Vec<DropRow>, Invalid> {
    let (study, unreadable) = (&folder.study, |error: csv::Error| damaged(folder, batch, error));
    let mut reader = csv::Reader::from_path(folder.batch_path(batch)).map_err(unreadable)?;
    let header = reader.headers().map_err(unreadable)?;
    let (names, labels) = (columns(study), study.grid().len() + LABELS.len());
    let places: Vec<Option<usize>> = names.iter().map(|name| header.iter().position(|found| found == name)).collect();
    if let Some(missing) = (0..labels).chain([names.len() - 1]).find(|&column| places[column].is_none()) {
        return Err(damaged(folder, batch, format_args!("it has no column `{}`", names[missing])));
    }
    let row = |record: csv::StringRecord| {
        let mut cells = places.iter().map(|place| place.and_then(|place| record.get(place)).unwrap_or("").to_owned());
        let (labels, metrics) = (cells.by_ref().take(labels).collect(), cells.by_ref().take(STORED.len()).collect());
        let [trace, user_se, error] = LAST_COLUMNS.map(|_| cells.next().unwrap_or_default());
        DropRow { labels, metrics, trace, user_se, error }
    };
    let rows: Vec<DropRow> =
        reader.records().map(|record| record.map(row)).collect::<Result<_, _>>().map_err(unreadable)?;

    let expected = batch.drops.clone().flat_map(|drop| study.schemes.iter().map(move |scheme| (drop, scheme)));
    Invalid::unless_length("rows", rows.len(), expected.clone().count(), "drop and scheme")
        .map_err(|error| damaged(folder, batch, error))?;
    let point: Vec<String> = study.values_at(batch.point).iter().map(f64::to_string).collect();
    for (row, (drop, scheme)) in rows.iter().zip(expected) {
        let (values, labels) = row.labels.split_at(point.len());
        if values != point || labels[0] != inert_cell(&scheme.name) || labels[1] != drop.to_string() {
            return Err(damaged(folder, batch, "its rows are those of another batch"));
        }
    }
    Ok(rows)
}
