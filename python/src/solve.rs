//! The calls that take a drop and a method.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hcran::cli::output::Wanted;
use hcran::{Clusters, Error, Input, Options, Processes, Scheduler, Weights};
use hcran_common::Watcher;
use hcran_pipeline::slots;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;

use crate::arrays::{Complex, array, entries, site_of_row, vector};
use crate::error::Result;
use crate::keywords::Keywords;
use crate::outcome::Outcome;
use crate::source::Source;

const OF_RUN: [&str; 5] = ["fronthaul", "realtime", "unscored", "timeout", "trace"];

struct Task {
    options: Options,
    /// Unless it is told, [`each`] keeps the slots' beams if they fit.
    keeps_beams: Option<bool>,
    /// Whether it waits for other processes.
    waits: bool,
    wanted: Wanted,
}

/// The options of the method alone.
fn method(keywords: &mut Keywords<'_>) -> Result<Task> {
    Ok(Task { options: keywords.settings()?.into(), keeps_beams: None, waits: false, wanted: Wanted::default() })
}

/// Those of `solve` and `run`.
fn design(keywords: &mut Keywords<'_>) -> Result<Task> {
    let mut options = method(keywords)?.options;
    (options.draws, options.weight_bits) =
        (keywords.whole("draws")?.unwrap_or(options.draws), keywords.whole("weight_bits")?);
    options.compare = keywords.switch("compare")?.unwrap_or(false);
    options.deadline = keywords.duration("deadline")?;
    options.backhaul_delay = keywords.duration("backhaul_delay")?.unwrap_or_default();
    let mut is_wanted = |file: &'static str| keywords.text(file).is_some();
    let wanted = Wanted { export: is_wanted("export"), estimates: is_wanted("estimates"), pcap: is_wanted("pcap") };
    Ok(Task { options, keeps_beams: keywords.switch("keep_beams")?, waits: false, wanted })
}

/// Whether the work takes a few milliseconds at most, so that waking another thread would be a large part of it.
fn is_brief(input: &Input, options: &Options) -> bool {
    let (network, settings, usual) = (input.drop.network(), &options.settings, Options::default());
    let weights: usize = network.roster().nodes().map(|node| network.node_beam_length(node)).sum();
    network.users().len() <= 20
        && network.sites().len() <= 100
        && network.roster().nodes().len() <= 4
        && weights <= 200
        && !network.is_correlated()
        && !network.has_streams()
        && !slots::apply(network, settings)
        && (settings.clusters, settings.neighbour_db, settings.restarts) == (Clusters::Given, None, 1)
        && settings.scheduler != Some(Scheduler::Exhaustive)
        && settings.max_iterations <= usual.settings.max_iterations
        && options.draws <= usual.draws
}

/// Gives each of the `sources` to `work`, side by side.
fn each<'py, T: Send + 'static>(
    py: Python<'py>,
    sources: Vec<Source>,
    mut keywords: Keywords<'py>,
    Task { options, keeps_beams, waits, wanted }: Task,
    work: impl Fn(Arc<Input>, &Options) -> std::result::Result<T, Error> + Send + Sync + 'static,
) -> Result<Vec<T>> {
    let seed = keywords.whole("seed")?;
    let (overrides, call) = keywords.finish()?;
    options.check()?;
    if let [Source::Drop(drop)] = &sources[..]
        && !waits
        && is_brief(&drop.input, &options)
        && overrides.is_empty()
        && wanted == Wanted::default()
    {
        return call.run_here(py, move || Ok(vec![work(drop.under(&overrides, seed)?, &options)?]));
    }
    call.run(py, move |progress| {
        let (done, count) = (AtomicU64::new(0), sources.len() as u64);
        let one = |(place, source): (usize, &Source)| {
            progress.check()?;
            let mut options = options.clone();
            options.progress = if count == 1 { progress.clone() } else { progress.subtask() };
            let result = source.load(&overrides, seed).map_err(Error::from).and_then(|input| {
                wanted.check(&input, &options)?;
                options.keep_slot_beams =
                    keeps_beams.unwrap_or_else(|| slots::check_kept_entries(input.drop.network()).is_ok());
                work(input, &options)
            });
            if count == 1 {
                return result;
            }
            progress.advance("drops", done.fetch_add(1, Ordering::Relaxed) + 1, count);
            result.map_err(|error| error.within(format_args!("drop {place}")))
        };
        Ok(sources.par_iter().enumerate().map(one).collect::<std::result::Result<_, Error>>()?)
    })
}

#[pyfunction]
pub fn schedule(py: Python<'_>, sources: Vec<Source>, keywords: &Bound<'_, PyDict>) -> Result<Vec<Outcome>> {
    let mut keywords = Keywords::new(keywords)?;
    let task = method(&mut keywords)?;
    each(py, sources, keywords, task, |input, options| {
        Ok(Outcome::new(hcran::schedule(&input, options)?, input, options))
    })
}

#[pyfunction]
pub fn solve(py: Python<'_>, sources: Vec<Source>, keywords: &Bound<'_, PyDict>) -> Result<Vec<Outcome>> {
    let mut keywords = Keywords::new(keywords)?;
    keywords.refuse(&OF_RUN, "makes no sense with `solve`, which is one process; use `run`")?;
    let task = design(&mut keywords)?;
    each(py, sources, keywords, task, |input, options| {
        let is_idle = !slots::apply(input.drop.network(), &options.settings) && !options.backhaul_delay.is_zero();
        let mut outcome = Outcome::new(hcran::solve(&input, options)?, input, options);
        outcome.warnings.extend(
            is_idle
                .then(|| "`backhaul_delay` has no effect on `solve` with one slot; use `run`, or `slots`".to_owned()),
        );
        Ok(outcome)
    })
}

#[pyfunction]
pub fn run(
    py: Python<'_>,
    sources: Vec<Source>,
    keywords: &Bound<'_, PyDict>,
    launcher: (PathBuf, Vec<OsString>),
) -> Result<Vec<Outcome>> {
    let (mut keywords, mut processes) = (Keywords::new(keywords)?, Processes::default());
    let mut task = Task { waits: true, ..design(&mut keywords)? };
    (processes.program, processes.launch) = launcher;
    processes.timeout = keywords.duration("timeout")?.unwrap_or(processes.timeout);
    for (key, switch) in [
        ("fronthaul", &mut processes.fronthaul),
        ("realtime", &mut processes.realtime),
        ("unscored", &mut processes.unscored),
        ("trace", &mut processes.log_messages),
    ] {
        *switch = keywords.switch(key)?.unwrap_or(false);
    }
    if processes.unscored {
        task.keeps_beams = Some(task.keeps_beams == Some(true) || task.wanted != Wanted::default());
    }
    each(py, sources, keywords, task, move |input, options| {
        let mut processes = processes.clone();
        processes.arguments.push(format!("--threads={}", rayon::current_num_threads()));
        Ok(Outcome::new(hcran::run(&input, options, &processes)?, input, options))
    })
}

#[derive(FromPyObject)]
pub enum Beams<'py> {
    Array(Complex<'py>),
    File(String),
}

/// `pilots` are those that the weights were designed for, and `user_of_stream` says whose each column is, if known.
#[pyfunction]
pub fn evaluate(
    py: Python<'_>,
    source: Source,
    weights: Beams<'_>,
    pilots: Option<Vec<i64>>,
    user_of_stream: Option<Vec<usize>>,
    keywords: &Bound<'_, PyDict>,
) -> Result<Vec<Outcome>> {
    let mut keywords = Keywords::new(keywords)?;
    let idle = [
        "beams",
        "rho",
        "max_iterations",
        "restarts",
        "exchange_every",
        "weight_bits",
        "deadline",
        "backhaul_delay",
        "bundle",
    ];
    keywords.refuse(&idle, "makes no sense for weights that are only scored")?;
    let mut task = method(&mut keywords)?;
    task.options.compare = keywords.switch("compare")?.unwrap_or(false);
    task.options.draws = keywords.whole("draws")?.unwrap_or(task.options.draws);
    let mut weights = match weights {
        Beams::Array(array) => entries(&array).map(|(shape, values)| Weights::new(shape, values))?,
        Beams::File(source) => py.detach(|| hcran::read_weights(&source)).map_err(|error| error.within("‹weights›"))?,
    };
    weights.pilots =
        pilots.map(|pilots| pilots.into_iter().map(|pilot| pilot.try_into().ok()).collect()).or(weights.pilots);
    weights.user_of_stream = user_of_stream.or(weights.user_of_stream);
    each(py, vec![source], keywords, task, move |input, options| {
        Ok(Outcome::new(hcran::evaluate(&input, &weights, options)?, input, options))
    })
}

#[pyfunction]
pub fn estimate<'py>(py: Python<'py>, source: Source, keywords: &Bound<'py, PyDict>) -> Result<Bound<'py, PyDict>> {
    let mut keywords = Keywords::new(keywords)?;
    let task = method(&mut keywords)?;
    let found =
        each(py, vec![source], keywords, task, |input, options| Ok((hcran::estimate(&input, options)?, input)))?;
    let fields = PyDict::new(py);
    for (known, input) in found {
        let (sites, users) = (input.drop.network().sites(), input.drop.network().users().len());
        let (links, rows) = ([sites.len(), users], sites.iter().map(|site| site.antennas).sum::<usize>());
        let errors =
            known.error_covariance.map(|errors| array(py, &[rows, errors.len() / (rows * users), users], errors));
        fields.set_item("h_hat", array(py, &known.shape, known.channel)?)?;
        fields.set_item("error_variance", array(py, &links, known.error_variance)?)?;
        fields.set_item("error_covariance", errors.transpose()?)?;
        fields.set_item("serving", array(py, &links, known.serving)?)?;
        fields.set_item("site_of_row", site_of_row(py, sites.iter().map(|site| site.antennas)))?;
        fields.set_item("max_power_w", vector(py, known.max_power_w))?;
        fields.set_item("noise_w", known.noise_w)?;
        fields.set_item("pre_log", known.pre_log)?;
    }
    Ok(fields)
}
