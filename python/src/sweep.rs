//! `hcran sweep`.

use std::path::PathBuf;

use hcran::{Amendments, Invalid, Overrides, Study};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::error::{Result, spelt};
use crate::keywords::Keywords;
use crate::source::{Scenario, Source};

/// Runs the study into `folder`. Returns whether it is complete, which a shard is not, and the warnings.
#[pyfunction]
pub fn sweep(
    py: Python<'_>,
    source: Source,
    folder: PathBuf,
    vary: Vec<(String, String)>,
    schemes: Vec<String>,
    plots: Vec<String>,
    keywords: &Bound<'_, PyDict>,
) -> Result<(bool, Vec<String>)> {
    let mut keywords = Keywords::new(keywords)?;
    let shard = keywords
        .text("shard")
        .map(|text| text.parse().map_err(|error: Invalid| error.within("‹shard›")))
        .transpose()?;
    let mut amendments = Amendments {
        settings: keywords.settings()?,
        overrides: Overrides::default(),
        backhaul_delay: keywords.duration("backhaul_delay")?,
        drops: keywords.whole("drops")?,
        draws: keywords.whole("draws")?,
        seed: keywords.whole("seed")?,
        stage1_only: keywords.switch("stage1_only")?.unwrap_or(false),
        vary,
        schemes,
        plots,
    };
    let call;
    (amendments.overrides, call) = keywords.finish()?;
    call.run(py, move |progress| {
        let (study, warning) = match source {
            Source::File(path) => Amendments::base(&path, &amendments.settings)?,
            Source::Drop(drop) => Amendments::over_fading(&drop.input)?,
            Source::Scenario(Scenario(scenario)) => {
                let (words, mut study) = (
                    Vec::from_iter(scenario.entries().iter().map(|(key, value)| format!("{key}={value}"))),
                    Study::default(),
                );
                study.apply(&Overrides::parse(&words)?).map(|()| (study, None))?
            }
        };
        let summary = hcran::sweep(&amendments.apply(study)?, &folder, shard, &progress)?;
        let failures = summary.iter().filter_map(|summary| {
            let first = summary.first_failure.as_ref()?;
            Some(format!(
                "{} runs failed and are left out of the means; see the metric `failed`. The first: {first}",
                summary.failures
            ))
        });
        let warnings =
            warning.into_iter().chain(summary.iter().flat_map(|summary| summary.warnings.clone())).chain(failures);
        Ok((summary.is_some(), warnings.map(|warning| spelt(&warning)).collect()))
    })
}
