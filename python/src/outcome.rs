//! A result in memory. Nothing of it is converted until Python asks.

use std::path::PathBuf;
use std::sync::Arc;

use hcran::cli::{output, summary::Summary};
use hcran::{Input, Invalid, Options, Settings};
use hcran_files::{SlotOutcome, UserOutcome, atomic};
use hcran_interop::export::{Export, Target};
use numpy::npyffi::NPY_ORDER;
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

use crate::arrays::{Complex, entries, site_of_row, vector};
use crate::error::{Result, spelt};

#[pyclass(frozen, module = "hcran._core")]
pub struct Outcome {
    outcome: hcran::Outcome,
    /// What it was made from. A pickle does not have it.
    origin: Option<(Arc<Input>, Settings)>,
    #[pyo3(get)]
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn new(outcome: hcran::Outcome, input: Arc<Input>, options: &Options) -> Self {
        let mut warnings = Vec::from_iter(outcome.warnings.iter().map(|warning| spelt(warning)));
        let users = || input.drop.network().layout().users.iter().zip(&outcome.users);
        let is_moved = outcome.violations.is_none()
            && outcome.handovers.is_none()
            && users().any(|(given, now)| given.pilot.is_some() && given.serving != now.serving);
        if is_moved && options.settings.scheduler.is_none() {
            warnings.push("the drop's pilots belong to its own clusters, and are scheduled anew".to_owned());
        }
        Self { outcome, origin: Some((input, options.settings)), warnings }
    }

    fn input(&self, wanted_for: &str) -> Result<Input> {
        let refusal = || {
            Invalid::new(format_args!(
                "`{wanted_for}` needs the drop, which a loaded or unpickled result does not have"
            ))
        };
        let (input, settings) = self.origin.as_ref().ok_or_else(refusal)?;
        Ok(input.clustered(settings)?.into_owned())
    }
}

#[pymethods]
impl Outcome {
    #[staticmethod]
    fn load(path: PathBuf) -> Result<Self> {
        Ok(Self { outcome: hcran::Outcome::read(&path)?, origin: None, warnings: Vec::new() })
    }

    /// The bound, the sampled and the realised sum.
    fn sums(&self) -> (Option<f64>, Option<f64>, Option<f64>) {
        (self.outcome.sum_se_bound, self.outcome.sum_se_sampled, self.outcome.sum_se_realised)
    }

    fn json(&self) -> Result<String> {
        Ok(serde_json::to_string(&self.outcome)?)
    }

    fn log(&self) -> Result<String> {
        Ok(serde_json::to_string(&self.outcome.log)?)
    }

    fn summary(&self) -> String {
        Summary(&self.outcome).to_string()
    }

    fn page(&self) -> Result<String> {
        Ok(hcran_study::report::page(&self.outcome)?)
    }

    fn weights<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        if self.outcome.timeline.is_some_and(|timeline| timeline.slots * timeline.subcarriers > 1)
            && self.outcome.slot_beams.is_empty()
        {
            let reason = "a result file does not hold them, `keep_beams` was False, or they were over 1e8 numbers";
            return Err(Invalid::new(format_args!("this result lacks its slots' weights: {reason}")).into());
        }
        let (shape, entries) = Export::new(&self.outcome)?.into_weights();
        Ok(PyArray1::from_vec(py, entries).reshape_with_order(shape, NPY_ORDER::NPY_FORTRANORDER)?.into_any())
    }

    /// A figure per user, site, row or slot, if the result has it.
    fn array<'py>(&self, py: Python<'py>, name: &str) -> Option<Bound<'py, PyAny>> {
        let hcran::Outcome { users, sites, slots, .. } = &self.outcome;
        let per_user = |of: fn(&UserOutcome) -> Option<f64>| users.iter().map(of).collect::<Option<Vec<_>>>();
        let per_slot = |of: fn(&SlotOutcome) -> Option<f64>| {
            (!slots.is_empty()).then(|| slots.iter().map(|slot| of(slot).unwrap_or(f64::NAN)).collect())
        };
        let figures = match name {
            "pilot" => return Some(vector(py, users.iter().map(|user| user.pilot.map_or(-1, |pilot| pilot as i64)))),
            "user_of_stream" => return Some(vector(py, self.outcome.user_of_stream().into_iter().map(|m| m as i64))),
            "streams" => {
                let is_sent = |beam: &Vec<[f64; 2]>| beam.iter().any(|&weight| weight != [0.0; 2]).into();
                let used =
                    users.iter().map(|user| user.streams.or(user.beam.as_ref().map(is_sent)).map(|used| used as i64));
                return used.collect::<Option<Vec<_>>>().map(|used| vector(py, used));
            }
            "site_of_row" => return Some(site_of_row(py, sites.iter().map(|site| site.antennas.min(1_024)))),
            "se_bound" => per_user(|user| user.se_bound),
            "se_sampled" => per_user(|user| user.se_sampled),
            "se_realised" => per_user(|user| user.se_realised),
            "sinr_db" => per_user(|user| user.se_bound.map(|_| user.sinr_db.unwrap_or(f64::NEG_INFINITY))),
            "power_w" => sites.iter().map(|site| site.power_w).collect(),
            "slot_se_bound" => per_slot(|slot| slot.sum_se_bound),
            "slot_se_realised" => per_slot(|slot| slot.sum_se_realised),
            _ => None,
        };
        figures.map(|figures| vector(py, figures))
    }

    /// Writes what the command's flag `kind` would.
    fn write(&self, py: Python<'_>, kind: &str, path: PathBuf, estimates: bool) -> Result<()> {
        let outcome = &self.outcome;
        py.detach(|| match kind {
            "out" => Ok(atomic::write_bytes(&path, self.json()? + "\n")?),
            "report" => Ok(atomic::write_bytes(&path, self.page()?)?),
            "trace" => Ok(output::write_log(outcome, Some(&path))?),
            "pcap" => Ok(output::capture(outcome, &self.input("pcap")?, &path)?),
            _ => {
                let target: Target =
                    path.to_string_lossy().parse().map_err(|error: Invalid| error.within("‹export›"))?;
                estimates.then(|| target.check_takes_estimates()).transpose()?;
                Ok(output::export(
                    outcome,
                    &[target],
                    estimates.then(|| self.input("estimates")).transpose()?.as_ref(),
                )?)
            }
        })
    }

    /// What [`restore`](Self::restore) takes: the result, its log, and the beams of its slots.
    fn state<'py>(&self, py: Python<'py>) -> Result<(String, String, Bound<'py, PyAny>)> {
        Ok((self.json()?, self.log()?, vector(py, self.outcome.slot_beams.iter().flatten().flatten().copied())))
    }

    #[staticmethod]
    fn restore(json: &str, log: &str, beams: Complex<'_>) -> Result<Self> {
        let mut outcome = hcran::Outcome::parse(json)?;
        let (mut lengths, (_, weights)) = (Vec::from_iter(outcome.beams().iter().map(Vec::len)), entries(&beams)?);
        if outcome.handovers.is_some() {
            let antennas: usize = outcome.sites.iter().map(|site| site.antennas).sum();
            lengths.fill(0);
            outcome.user_of_stream().into_iter().for_each(|user| lengths[user] += antennas);
        }
        let of_design = |design: &[hcran::C64]| {
            let mut weights = design.iter().copied();
            lengths.iter().map(|&length| weights.by_ref().take(length).collect()).collect()
        };
        outcome.slot_beams = weights.chunks(lengths.iter().sum::<usize>().max(1)).map(of_design).collect();
        outcome.log = serde_json::from_str(log)?;
        Ok(Self { outcome, origin: None, warnings: Vec::new() })
    }
}
