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
/// The versions in which the priced and the tracking protocol gave less than they do now.
const WEAKER_VERSIONS: [&str; 2] = ["0.1.0", "0.1.1"];
/// Part of the format: it fixes which drops a batch file holds.
const BATCH_DROPS: u64 = 100;

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: String,
    version: String,
    study: Study,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    earlier_drops: Vec<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_mixed: bool,
}

/// Up to [`BATCH_DROPS`] drops of one point, for every scheme.
pub(crate) struct Batch {
    pub index: u64,
    pub point: usize,
    pub drops: Range<u64>,
}

pub(crate) struct Folder {
    pub path: PathBuf,
    pub study: Study,
    /// Of the program that began it.
    version: String,
    /// The study's drops before each time that more were added. Each addition has batches of its own, numbered after
    /// the earlier ones, so that no stored file changes.
    earlier_drops: Vec<u64>,
    /// Whether it has rows of a version whose numbers differ from those of the one that began it.
    is_mixed: bool,
}

impl Folder {
    /// Makes the folder for `study`, or takes it up again, perhaps with more drops. One that holds anything else of ours is refused.
    pub fn claim(path: &Path, study: &Study) -> Result<Self, Error> {
        let in_use = ["summary.csv", "drops.csv", "batches"].into_iter().find(|name| path.join(name).exists());
        if !path.join("study.json").exists() {
            if let Some(name) = in_use {
                return Err(Invalid::new(format_args!("it has a {name} but no study.json; choose another folder"))
                    .within(path.display())
                    .into());
            }
            let version = env!("CARGO_PKG_VERSION").to_owned();
            Self { path: path.to_owned(), study: study.clone(), version, earlier_drops: Vec::new(), is_mixed: false }
                .write_manifest()?;
        }
        let (mut folder, mut as_stored) = (Self::open(path)?, study.clone());
        as_stored.drops = folder.study.drops;
        if study.drops < folder.study.drops {
            let cause = format_args!(
                "it holds a different study (not the same drops): ask for its {} or more",
                folder.study.drops
            );
            return Err(Invalid::new(cause).within(path.display()).into());
        }
        folder.check_holds(&as_stored)?;
        if study.drops > folder.study.drops {
            folder.earlier_drops.push(std::mem::replace(&mut folder.study.drops, study.drops));
            // The finished shards say nothing of how the new work is cut. Another shard may be removing them too.
            folder.shards().into_iter().for_each(|shard| drop(fs::remove_file(folder.shard_path(shard))));
            folder.write_manifest()?;
        }
        let has_changed = study
            .schemes
            .iter()
            .any(|scheme| !scheme.settings.is_baseline() && scheme.settings.protocol_in_force() != Protocol::Paper);
        let is_older = has_changed && !study.stage1_only && WEAKER_VERSIONS.contains(&folder.version.as_str());
        if is_older && folder.batches().any(|batch| !folder.batch_path(&batch).exists()) {
            folder.is_mixed = true;
            folder.write_manifest()?;
        }
        Ok(Self { study: study.clone(), ..folder })
    }

    fn write_manifest(&self) -> std::io::Result<()> {
        let (version, study, earlier_drops) = (self.version.clone(), self.study.clone(), self.earlier_drops.clone());
        let content = Manifest { format: FORMAT.to_owned(), version, study, earlier_drops, is_mixed: self.is_mixed };
        atomic::write(&self.path.join("study.json"), |out| Ok(serde_json::to_writer_pretty(out, &content)?))
    }

    /// All batches, in the order in which they are summed.
    pub fn batches(&self) -> impl Iterator<Item = Batch> + Send {
        (0..self.study.points()).flat_map(|point| self.batches_of(point))
    }

    pub fn batches_of(&self, point: usize) -> impl Iterator<Item = Batch> + Send {
        let (points, ends) = (self.study.points() as u64, self.earlier_drops.iter().chain([&self.study.drops]));
        let additions = ends.scan((0, 0), move |(first_index, first_drop), &end| {
            let per_point = (end - *first_drop).div_ceil(BATCH_DROPS);
            let addition = (*first_index + point as u64 * per_point, *first_drop..end);
            (*first_index, *first_drop) = (*first_index + points * per_point, end);
            Some(addition)
        });
        additions.flat_map(move |(first_index, drops)| {
            let batch = move |(index, first): (u64, u64)| Batch {
                index,
                point,
                drops: first..drops.end.min(first + BATCH_DROPS),
            };
            (first_index..).zip(drops.step_by(BATCH_DROPS as usize)).map(batch)
        })
    }

    /// Refuses a folder whose batches hold other drops than those of the same name in `other`.
    pub fn check_cut_like(&self, other: &Self) -> Result<(), Invalid> {
        let cause =
            "drops were added to it in other steps than to the first folder; run the shards in copies of one folder";
        if self.earlier_drops == other.earlier_drops {
            Ok(())
        } else {
            Err(Invalid::new(cause).within(self.path.display()))
        }
    }

    pub fn open(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(&path.join("study.json"), |text| {
            let manifest: serde_json::Value = serde_json::from_str(text).map_err(Invalid::new)?;
            if manifest["format"] != FORMAT {
                return Err(Invalid::field("format", &manifest["format"], FORMAT));
            }
            let Manifest { study, version, earlier_drops, is_mixed, .. } =
                serde_json::from_value(manifest).map_err(Invalid::new)?;
            if !earlier_drops.iter().chain([&study.drops]).is_sorted() {
                return Err(Invalid::field(
                    "earlier_drops",
                    format_args!("{earlier_drops:?}"),
                    "rising counts up to `drops`",
                ));
            }
            study.check().map(|()| Self { path: path.to_owned(), study, version, earlier_drops, is_mixed })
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
        let cause = match (is_affected, self.is_mixed) {
            (true, _) => "its rows for the paper's protocol depend on the units of the noise and the powers",
            (_, true) => "its rows for the priced and the tracking protocol are lower than those that were added",
            _ => return None,
        };
        Some(format!("hcran {} began this sweep, and {cause}; run it again in a new folder", self.version))
    }

    pub fn batch_path(&self, batch: &Batch) -> PathBuf {
        self.path.join("batches").join(format!("{:06}.csv", batch.index))
    }

    /// Notes that `shard` has begun here, so that a merge knows how the work was cut.
    pub fn enrol(&self, shard: Shard) -> std::io::Result<()> {
        atomic::write_bytes(&self.shard_path(shard), "")
    }

    fn shard_path(&self, shard: Shard) -> PathBuf {
        self.path.join("shards").join(shard.to_string().replace('/', "-of-"))
    }

    pub fn shards(&self) -> Vec<Shard> {
        let entries = fs::read_dir(self.path.join("shards")).into_iter().flatten().flatten();
        let mut shards: Vec<Shard> =
            entries.filter_map(|entry| entry.file_name().to_str()?.replace("-of-", "/").parse().ok()).collect();
        shards.sort_unstable();
        shards
    }
}
