//! What a call works on: a scenario, a drop or a file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use hcran::{Input, Invalid, Overrides};
use hcran_files::{scenario, text};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::drop::Drop;
use crate::error::Result;
use crate::keywords::Keywords;

#[pyclass(frozen, from_py_object, module = "hcran._core")]
#[derive(Clone)]
pub struct Scenario(pub hcran::Scenario);

#[pymethods]
impl Scenario {
    /// That of the file or else the paper's, with `keys` changed.
    #[new]
    fn new(path: Option<PathBuf>, keys: &Bound<'_, PyDict>) -> Result<Self> {
        let read = |path: PathBuf| text::parse_file(&path, |text| scenario::from_table(&scenario::parse_toml(text)?));
        let keywords = Keywords::new(keys)?;
        keywords.refuse(&["threads", "seed"], "is no key of a scenario; give it to `draw` or `solve`")?;
        let scenario = keywords.finish()?.0.apply(path.map(read).transpose()?.unwrap_or_default())?;
        Ok(scenario.check().map(|()| Self(scenario))?)
    }

    fn entries(&self) -> BTreeMap<&'static str, f64> {
        self.0.entries().into_iter().collect()
    }
}

#[derive(Clone, FromPyObject)]
#[expect(clippy::large_enum_variant, reason = "a call has a few, and moves each once")]
pub enum Source {
    Drop(Drop),
    Scenario(Scenario),
    File(PathBuf),
}

impl Source {
    /// As the command loads its input. A drop keeps its own seed unless it is given another.
    pub fn load(&self, overrides: &Overrides, seed: Option<u64>) -> std::result::Result<Arc<Input>, Invalid> {
        match self {
            Self::Drop(drop) => drop.under(overrides, seed),
            Self::Scenario(Scenario(scenario)) => {
                Input::draw(&overrides.apply(*scenario)?, seed.unwrap_or(0)).map(Arc::new)
            }
            Self::File(path) => Input::load(Some(path), overrides, seed.unwrap_or(0)).map(Arc::new),
        }
    }
}
