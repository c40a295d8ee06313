//! Runs the batches that a folder lacks, and joins shards.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, mpsc};
use std::{fmt, io};

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::{Invalid, Watcher, drop_seed};
use hcran_files::text::inert_cell;
use hcran_files::{Input, atomic};
use hcran_pipeline::{Options, Progress};
use rayon::prelude::*;

use crate::folder::{Batch, Folder};
use crate::measure::{Measurement, STORED, measure};
use crate::plots::Plot;
use crate::{Error, Study, Summary, summary};

/// Part I of N. It takes the batches whose index is I modulo N, so I may count from 0 or from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shard {
    count: u64,
    /// From 1.
    number: u64,
}

impl Shard {
    fn of(batch: &Batch, count: u64) -> Self {
        Self { count, number: (batch.index + count - 1) % count + 1 }
    }
}

impl std::str::FromStr for Shard {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.split_once('/').map(|(number, count)| (number.parse(), count.parse())) {
            Some((Ok(0), Ok(count @ 1..=1_000_000))) => Ok(Self { count, number: count }),
            Some((Ok(number), Ok(count @ 1..=1_000_000))) if number <= count => Ok(Self { count, number }),
            _ => Err(Invalid::field("shard", format_args!("`{text}`"), "I/N with I from 1 to N, such as 3/8")),
        }
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.number, self.count)
    }
}

/// Runs `study` into `path` on all threads. Unless it is only a `shard`, it then writes the tables and the plots.
pub fn sweep(study: &Study, path: &Path, shard: Option<Shard>) -> Result<Option<Summary>, Error> {
    sweep_watched(study, path, shard, &Progress::default())
}

/// [`sweep`] under a handle that follows it and can stop it. The finished batches are kept.
#[doc(hidden)]
pub fn sweep_watched(
    study: &Study,
    path: &Path,
    shard: Option<Shard>,
    progress: &Progress,
) -> Result<Option<Summary>, Error> {
    study.check()?;
    let folder = Folder::claim(path, study)?;
    shard.map_or(Ok(()), |shard| folder.enrol(shard))?;
    let is_ours = |batch: &Batch| shard.is_none_or(|shard| Shard::of(batch, shard.count) == shard);
    let to_do = || folder.batches().filter(|batch| is_ours(batch) && !folder.batch_path(batch).exists());

    let (done, drops) = (AtomicU64::new(0), to_do().map(|batch| batch.drops.end - batch.drops.start).sum());
    let count_drop = || progress.advance("drops", done.fetch_add(1, Ordering::Relaxed) + 1, drops);
    progress.advance("drops", 0, drops);
    // Each thread takes whole batches, and helps with the others' drops when none is left.
    let queue = Mutex::new(to_do());
    let take = || queue.lock().ok().and_then(|mut queue| queue.next());
    // Writing has a thread of its own, so that no core waits for the disk. If it fails, the others' sends do.
    let (finished, to_write) = mpsc::sync_channel::<(PathBuf, Vec<u8>)>(rayon::current_num_threads());
    let (ends, written) = std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| to_write.into_iter().try_for_each(|(path, table)| atomic::write_bytes(&path, table)));
        let work = |batch: Batch| {
            let table = run_batch(study, &batch, progress, &count_drop)?;
            finished
                .send((folder.batch_path(&batch), table))
                .map_err(|_| io::Error::other("writing has stopped").into())
        };
        let ends = rayon::broadcast(|_| std::iter::from_fn(take).try_for_each(work));
        drop(finished);
        (ends, writer.join().unwrap_or_else(|_| Err(io::Error::other("writing has failed"))))
    });
    written?;
    ends.into_iter().collect::<Result<(), Error>>()?;
    if shard.is_some() { Ok(None) } else { summary::conclude(&folder).map(Some) }
}

/// The batch as CSV.
fn run_batch(
    study: &Study,
    batch: &Batch,
    progress: &Progress,
    count_drop: &(dyn Fn() + Sync),
) -> Result<Vec<u8>, Error> {
    let (own_network, scenario) = (study.network_at(batch.point)?, study.scenario_at(batch.point)?);
    let delay = study.delay_at(batch.point)?;
    let keeps_trace = Plot::all_of(study)?.iter().any(Plot::needs_trace);
    let point: Vec<String> = study.values_at(batch.point).iter().map(f64::to_string).collect();
    let rows_of = |index: u64| {
        let (seed, mut options) = (drop_seed(study.seed, index), Options::default());
        (options.draws, options.backhaul_delay, options.progress) = (study.draws, delay, progress.subtask());
        let faded = |network: &Network| Ok(NetworkDrop::drawn(network.clone(), seed).into());
        let input = own_network.as_ref().map_or_else(|| Input::draw(&scenario, seed), faded);
        let rows = study.schemes.iter().map(|scheme| {
            options.settings = scheme.settings;
            let measured = input.as_ref().map_err(Invalid::to_string);
            let measured =
                measured.and_then(|input| measure(study, input, &options).map_err(|error| error.to_string()));
            let labels = [inert_cell(&scheme.name).into_owned(), index.to_string(), seed.to_string()];
            point.iter().cloned().chain(labels).chain(cells(measured, keeps_trace)).collect()
        });
        let rows: Vec<Vec<String>> = rows.collect();
        count_drop();
        rows
    };
    let drops = batch.drops.clone().into_par_iter().filter(|_| !progress.is_stopped());
    let rows: Vec<_> = drops.flat_map_iter(rows_of).collect();
    if progress.is_stopped() {
        return Err(Error::Interrupted);
    }
    let mut table = csv::Writer::from_writer(Vec::new());
    [crate::batch::columns(study)]
        .iter()
        .chain(&rows)
        .try_for_each(|row| table.write_record(row))
        .map_err(io::Error::from)?;
    Ok(table.into_inner().map_err(|error| error.into_error())?)
}

/// The metrics, the trace, the users' SE and the error of one row.
fn cells(measured: Result<Measurement, String>, keeps_trace: bool) -> Vec<String> {
    let error = measured.as_ref().err().map(|error| inert_cell(error).into_owned()).unwrap_or_default();
    let Measurement { metrics, trace, user_se } = measured.unwrap_or_default();
    let trace = if keeps_trace { trace } else { Vec::new() };
    let metric = |(name, _): &(&str, &str)| {
        metrics.iter().find(|metric| metric.0 == *name).map(|metric| summary::number(metric.1))
    };
    let list = |values: Vec<f64>| values.iter().map(|value| format!("{value:.4}")).collect::<Vec<_>>().join(" ");
    STORED.iter().map(|name| metric(name).unwrap_or_default()).chain([list(trace), list(user_se), error]).collect()
}

/// Writes the tables and the plots of a sweep that ran as shards. Batches in the `others` are copied to `path` first.
pub fn merge(path: &Path, others: &[PathBuf]) -> Result<Summary, Error> {
    let folder = Folder::open(path)?;
    let others: Vec<Folder> = others.iter().map(|other| Folder::open(other)).collect::<Result<_, _>>()?;
    others.iter().try_for_each(|other| other.check_holds(&folder.study).and(other.check_cut_like(&folder)))?;
    let mut shards: Vec<(Shard, &Path)> = others
        .iter()
        .chain([&folder])
        .flat_map(|folder| folder.shards().into_iter().map(|shard| (shard, &*folder.path)))
        .collect();
    shards.sort_unstable();
    let repeats = shards.windows(2).filter(|pair| pair[0].0 == pair[1].0);
    let mut faults: Vec<String> = repeats
        .map(|pair| format!("shard {} is repeated, in {} and {}", pair[0].0, pair[0].1.display(), pair[1].1.display()))
        .collect();

    let (count, mut missing) = (shards.last().map_or(1, |(shard, _)| shard.count), BTreeSet::new());
    let source = |batch: &Batch| {
        std::iter::once(&folder).chain(&others).map(|folder| folder.batch_path(batch)).find(|path| path.exists())
    };
    missing.extend(folder.batches().filter(|batch| source(batch).is_none()).map(|batch| Shard::of(&batch, count)));
    faults.extend(missing.iter().map(|shard| {
        let alias = if shard.number == count { format!(" (also written 0/{count})") } else { String::new() };
        format!("shard {shard}{alias} is missing or unfinished")
    }));
    if !faults.is_empty() {
        return Err(Invalid::new(faults.join("; ")).within(path.display()).into());
    }
    for batch in folder.batches() {
        if let Some(source) = source(&batch).filter(|source| *source != folder.batch_path(&batch)) {
            atomic::write_bytes(&folder.batch_path(&batch), std::fs::read(source)?)?;
        }
    }
    summary::conclude(&folder)
}
