//! Work without the GIL, on threads of our own, while the calling thread listens for Ctrl-C and shows the progress.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use hcran::{Invalid, Progress};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::Result;

const POLL: Duration = Duration::from_millis(50);
/// How long stopped work may take to end its processes and close its files, before the caller goes on without it.
const TIDYING: Duration = Duration::from_secs(2);

/// How one call runs.
#[derive(Default)]
pub struct Call<'py> {
    /// All cores by default.
    pub threads: Option<usize>,
    /// The keyword `progress`.
    pub display: Option<Bound<'py, PyAny>>,
}

impl<'py> Call<'py> {
    pub fn run<T: Send + 'static>(
        self,
        py: Python<'py>,
        work: impl FnOnce(Progress) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (progress, (sender, mut receiver), began) = (Progress::default(), mpsc::sync_channel(1), Instant::now());
        let handle = progress.clone();
        pool(self.threads)?.spawn(move || drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(handle))))));
        let mut wait = |time: Duration| {
            let receiver = &mut receiver;
            py.detach(move || receiver.recv_timeout(time))
        };
        let mut line = None;
        let result = loop {
            match wait(POLL) {
                Ok(Ok(result)) => break result,
                Err(RecvTimeoutError::Timeout) => {}
                _ => break Err(bug().into()),
            }
            if let Err(error) = py.check_signals().and_then(|()| self.show(py, &mut line, &progress, began)) {
                progress.stop();
                drop(wait(TIDYING));
                break Err(error.into());
            }
        };
        let closed = line.map(|line| line.call_method1("close", (result.is_ok(),))).transpose();
        result.and_then(|value| closed.map(|_| value).map_err(Into::into))
    }

    /// [`run`](Self::run) for work that is over before anyone could stop it, and that one thread does anyway.
    pub fn run_here<T: Send>(self, py: Python<'py>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        pool(self.threads)?;
        py.detach(|| catch_unwind(AssertUnwindSafe(work))).unwrap_or_else(|_| Err(bug().into()))
    }

    /// [`run`](Self::run) for one step of the caller's loop, which Ctrl-C ends between two steps.
    pub fn run_unwatched<T: Send>(self, py: Python<'py>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let pool = pool(self.threads)?;
        self.run_here(py, || pool.install(work))
    }

    fn show(
        &self,
        py: Python<'py>,
        line: &mut Option<Bound<'py, PyAny>>,
        progress: &Progress,
        began: Instant,
    ) -> PyResult<()> {
        let Some(step) = progress.step() else { return Ok(()) };
        let line = match line {
            Some(line) => line,
            None => line.insert(py.import("hcran._progress")?.call_method1("Line", (&self.display,))?),
        };
        line.call_method1("show", (step.task, step.done, step.most, began.elapsed().as_secs_f64())).map(drop)
    }
}

fn bug() -> PyErr {
    PyRuntimeError::new_err("hcran failed on this input, which is a bug")
}

/// A forked process has none of its parent's threads, so it gets pools of its own.
fn pool(threads: Option<usize>) -> Result<&'static ThreadPool> {
    type Key = (u32, Option<usize>);
    static POOLS: Mutex<Vec<(Key, &ThreadPool)>> = Mutex::new(Vec::new());
    threads.map_or(Ok(()), |threads| Invalid::unless_within("‹threads›", threads, 1..=1_024))?;
    let (key, mut pools) = ((std::process::id(), threads), POOLS.lock().unwrap_or_else(PoisonError::into_inner));
    if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
        return Ok(pool);
    }
    let pool = ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0)).build().map_err(std::io::Error::other)?;
    let pool = &*Box::leak(Box::new(pool));
    pools.push((key, pool));
    Ok(pool)
}
