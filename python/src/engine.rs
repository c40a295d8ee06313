//! The engine, stepped from Python.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hcran::{Input, Invalid, Observation, Options};
use hcran_interop::arrays::Array;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Complex, array, borrowed, entries};
use crate::call::Call;
use crate::error::Result;
use crate::keywords::Keywords;
use crate::source::Source;

/// The import's keywords that make a drop, and so say nothing about one slot's array.
const OF_A_DROP: [&str; 7] = ["sites", "frequencies", "unit", "covariance", "min_snr_db", "clusters", "cluster_db"];

#[pyclass(frozen, module = "hcran._core")]
pub struct Engine {
    engine: Mutex<hcran::Engine>,
    input: Arc<Input>,
    threads: Option<usize>,
    #[pyo3(get)]
    shape: (usize, usize, usize),
    #[pyo3(get)]
    sites: usize,
    #[pyo3(get)]
    user_of_stream: Vec<usize>,
}

impl Engine {
    fn locked(&self) -> MutexGuard<'_, hcran::Engine> {
        self.engine.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Engine {
    #[new]
    fn new(py: Python<'_>, source: Source, keywords: &Bound<'_, PyDict>) -> Result<Self> {
        let mut keywords = Keywords::new(keywords)?;
        let mut options = Options::from(keywords.settings()?);
        (options.weight_bits, options.deadline) = (keywords.whole("weight_bits")?, keywords.duration("deadline")?);
        options.backhaul_delay = keywords.duration("backhaul_delay")?.unwrap_or_default();
        let seed = keywords.whole("seed")?;
        let (overrides, call) = keywords.finish()?;
        let threads = call.threads;
        call.run(py, move |progress| {
            let input = source.load(&overrides, seed)?;
            options.progress = progress;
            let engine = hcran::Engine::new(&input, &options)?;
            let (shape, sites) = (engine.shape().into(), input.drop.network().sites().len());
            Ok(Self { user_of_stream: engine.user_of_stream(), engine: engine.into(), input, threads, shape, sites })
        })
    }

    #[getter]
    fn pre_log(&self) -> f64 {
        self.locked().pre_log()
    }

    fn serving(&self, user: usize) -> Vec<usize> {
        self.locked().serving(user).to_vec()
    }

    /// `arrays`, each with whether its type was complex, as `[subcarrier, site antenna, user]`.
    fn arranged<'py>(
        &self,
        py: Python<'py>,
        name: &str,
        arrays: Vec<(Complex<'py>, bool)>,
        keywords: &Bound<'py, PyDict>,
    ) -> Result<Bound<'py, PyAny>> {
        let mut keywords = Keywords::new(keywords)?;
        keywords.refuse(&OF_A_DROP, "makes no sense for one slot's channels")?;
        let request = crate::import::options(&mut keywords)?;
        keywords.finish()?;
        let within = |error: Invalid| error.within(format_args!("‹{name}›"));
        let held = |(array, is_complex): &(Complex<'_>, bool)| {
            entries(array).and_then(|(shape, entries)| Ok(Array::new(shape, entries, *is_complex).map_err(within)?))
        };
        let arrays = arrays.iter().map(held).collect::<Result<Vec<_>>>()?;
        let channel = hcran_interop::import::slot(&arrays, &request, self.input.drop.network()).map_err(within)?;
        Ok(array(py, &<[usize; 3]>::from(self.shape), channel)?)
    }

    /// `channel` is an estimate if it has an `error_variance`. Gives the weights, and why their design ended.
    fn step<'py>(
        &self,
        py: Python<'py>,
        channel: Option<Complex<'py>>,
        error_variance: Option<Vec<f64>>,
        weight: Option<Vec<f64>>,
    ) -> Result<(Bound<'py, PyAny>, Option<String>)> {
        let observation = match (channel.as_ref().map(borrowed).transpose()?, &error_variance) {
            (Some(channel), Some(error_variance)) => Observation::Estimate { channel, error_variance },
            (Some(channel), None) => Observation::Channel(channel),
            (None, _) => Observation::Nothing,
        };
        let (weights, ending) = Call { threads: self.threads, display: None }.run_unwatched(py, || {
            let mut engine = self.locked();
            Ok((engine.step(observation, weight.as_deref())?, engine.ending()))
        })?;
        let ending = ending.and_then(|ending| Some(serde_json::to_value(ending).ok()?.as_str()?.to_owned()));
        Ok((array(py, &[self.shape.0, self.shape.1, self.user_of_stream.len()], weights)?, ending))
    }
}
