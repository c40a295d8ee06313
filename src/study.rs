//! Monte Carlo studies.

use std::path::{Path, PathBuf};

use crate::{Error, Invalid, Progress, Shard, Study, Summary};

/// Runs `study` into `folder` on all threads, or resumes it there, and writes its tables and plots. A `shard` runs only
/// its own batches and gives no summary; [`merge`] joins the shards.
///
/// It is an error if not one drop could run. `drops.csv` then has each reason.
pub fn sweep(
    study: &Study,
    folder: &Path,
    shard: Option<Shard>,
    progress: &Progress,
) -> Result<Option<Summary>, Error> {
    hcran_study::sweep_watched(study, folder, shard, progress)?.map(|summary| unless_empty(summary, folder)).transpose()
}

/// Writes the tables and plots of a sweep that ran as shards. Batches in the `others` are copied to `folder` first.
pub fn merge(folder: &Path, others: &[PathBuf]) -> Result<Summary, Error> {
    unless_empty(hcran_study::merge(folder, others)?, folder)
}

fn unless_empty(summary: Summary, folder: &Path) -> Result<Summary, Error> {
    match summary.first_failure.as_ref().filter(|_| summary.rows.iter().all(|row| row.metric == "failed")) {
        Some(first) => {
            let error = Invalid::new(format_args!("all {} runs failed. The first: {first}", summary.failures));
            Err(error.within(folder.display()).into())
        }
        None => Ok(summary),
    }
}
