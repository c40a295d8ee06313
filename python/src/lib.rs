//! `hcran._core`: keywords and arrays in, the library's results out. `python/hcran` gives it its Python face.

#![cfg(feature = "module")]

mod arrays;
mod call;
mod drop;
mod engine;
mod error;
mod import;
mod keywords;
mod outcome;
mod solve;
mod source;
mod sweep;

#[pyo3::pymodule(name = "_core")]
mod module {
    use std::ffi::OsString;
    use std::path::PathBuf;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::drop::Drop;
    #[pymodule_export]
    use crate::engine::Engine;
    #[pymodule_export]
    use crate::import::import_drop;
    #[pymodule_export]
    use crate::outcome::Outcome;
    #[pymodule_export]
    use crate::solve::{estimate, evaluate, run, schedule, solve};
    #[pymodule_export]
    use crate::source::Scenario;
    #[pymodule_export]
    use crate::sweep::sweep;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the command, and returns its exit status.
    #[pyfunction]
    fn main(py: Python<'_>, arguments: Vec<OsString>, launcher: (PathBuf, Vec<OsString>)) -> u8 {
        py.detach(|| hcran::cli::main_in(arguments, Some(launcher)))
    }
}
