//! A sweep's folder. Each finished batch is a file of its own, so an interruption loses none.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use hcran_common::network::Scenario;
use hcran_common::{Invalid, Protocol};
use hcran_files::{atomic, text};
use serde::{Deserialize, Serialize};

use crate::{Error, Shard, Study};

const FORMAT: &str = "hcran-sweep/1";
/// The version in which the paper's protocol depended on the units.
const UNIT_BOUND_VERSION: &str = "0.1.0";
/// Part of the format: it fixes which drops a batch file holds.
const BATCH_DROPS: u64 = 100;

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: String,
    version: String,
    study: Study,
}

/// Up to [`BATCH_DROPS`] drops of one point, for every scheme.
pub(crate) struct Batch {
    pub index: u64,
    pub point: usize,
    pub drops: Range<u64>,
}

impl Batch {
    /// All batches of a study, in the order in which they are summed.
    pub fn all_of(study: &Study) -> impl Iterator<Item = Self> + Send + use<> {
        let (drops, per_point) = (study.drops, study.drops.div_ceil(BATCH_DROPS));
        (0..study.points() as u64 * per_point).map(move |index| {
            let first = index % per_point * BATCH_DROPS;
            Self { index, point: (index / per_point) as usize, drops: first..drops.min(first + BATCH_DROPS) }
        })
    }
}

pub(crate) struct Folder {
    pub path: PathBuf,
    pub study: Study,
    /// Of the program that began it.
    version: String,
}

impl Folder {
    /// Makes the folder for `study`, or takes it up again. One that holds anything else of ours is refused.
    pub fn claim(path: &Path, study: &Study) -> Result<Self, Error> {
        let manifest = path.join("study.json");
        let in_use = ["summary.csv", "drops.csv", "batches"].into_iter().find(|name| path.join(name).exists());
        if !manifest.exists() {
            if let Some(name) = in_use {
                return Err(Invalid::new(format_args!("it has a {name} but no study.json; choose another folder"))
                    .within(path.display())
                    .into());
            }
            let content = Manifest {
                format: FORMAT.to_owned(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                study: study.clone(),
            };
            atomic::write(&manifest, |out| Ok(serde_json::to_writer_pretty(out, &content)?))?;
        }
        let folder = Self::open(path)?;
        folder.check_holds(study)?;
        Ok(Self { study: study.clone(), ..folder })
    }

    pub fn open(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(&path.join("study.json"), |text| {
            let manifest: serde_json::Value = serde_json::from_str(text).map_err(Invalid::new)?;
            if manifest["format"] != FORMAT {
                return Err(Invalid::field("format", &manifest["format"], FORMAT));
            }
            let Manifest { study, version, .. } = serde_json::from_value(manifest).map_err(Invalid::new)?;
            study.check().map(|()| Self { path: path.to_owned(), study, version })
        })
    }

    pub fn check_holds(&self, study: &Study) -> Result<(), Invalid> {
        let mut study = study.clone();
        if self.version == UNIT_BOUND_VERSION {
            // It did not store whether ρ was given.
            let pairs = study.schemes.iter_mut().zip(&self.study.schemes);
            pairs.for_each(|(new, old)| new.settings.rho_is_absolute = old.settings.rho_is_absolute);
        }
        self.study.difference(&study).map_or(Ok(()), |difference| {
            let message = format_args!(
                "it holds a different study (not the same {difference}), and is left as it is; choose another folder"
            );
            Err(Invalid::new(message).within(self.path.display()))
        })
    }

    /// A warning if this version would not repeat the stored rows.
    pub fn doubt(&self) -> Option<String> {
        let units = |scenario: Scenario| [scenario.noise_dbm, scenario.mbs_power_dbm.max(scenario.rrh_power_dbm)];
        let study = &self.study;
        let in_other_units = |point| study.scenario_at(point).is_ok_and(|at| units(at) != units(Scenario::default()));
        let is_affected = self.version == UNIT_BOUND_VERSION
            && !study.stage1_only
            && study.schemes.iter().any(|scheme| scheme.settings.protocol == Protocol::Paper)
            && (0..study.points()).any(in_other_units);
        is_affected.then(|| {
            format!(
                "hcran {UNIT_BOUND_VERSION} began this sweep, and its rows for the paper's protocol depend on the units of \
                 the noise and the powers; run it again in a new folder"
            )
        })
    }

    pub fn batch_path(&self, batch: &Batch) -> PathBuf {
        self.path.join("batches").join(format!("{:06}.csv", batch.index))
    }

    /// Notes that `shard` has begun here, so that a merge knows how the work was cut.
    pub fn enrol(&self, shard: Shard) -> std::io::Result<()> {
        atomic::write_bytes(&self.path.join("shards").join(shard.to_string().replace('/', "-of-")), "")
    }

    pub fn shards(&self) -> Vec<Shard> {
        let entries = fs::read_dir(self.path.join("shards")).into_iter().flatten().flatten();
        let mut shards: Vec<Shard> =
            entries.filter_map(|entry| entry.file_name().to_str()?.replace("-of-", "/").parse().ok()).collect();
        shards.sort_unstable();
        shards
    }
}
