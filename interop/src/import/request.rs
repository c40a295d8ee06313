//! What to import.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use hcran_common::network::{Scenario, limits};
use hcran_common::{Clusters, Invalid, Settings};
use hcran_files::Overrides;

use super::{Axes, Sites, Unit};
use crate::arrays::{Held, Numbered};

/// What to import, and how to read it. The fields are the flags of `hcran import`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// Each is `FILE` or `FILE:VAR`. A `*` in FILE stands for a number, and such files are stacked by their numbers.
    pub rrhs: Vec<String>,
    /// Likewise.
    pub mbss: Vec<String>,
    /// The order of the arrays' axes.
    pub axes: Option<Axes>,
    /// Whether the arrays follow y = Hx. A named layout knows.
    pub conjugate: Option<bool>,
    /// The sites to take; all by default.
    pub sites: Option<Sites>,
    /// The users to take; all by default. On a radio map, one number says how many to draw.
    pub users: Option<Vec<usize>>,
    /// The subcarrier to take; 0 by default.
    pub subcarrier: Option<usize>,
    /// The realisation to take; 0 by default.
    pub realisation: Option<usize>,
    /// Takes every subcarrier, each with its own beams.
    pub all_subcarriers: bool,
    /// Takes every realisation, each as a slot.
    pub all_realisations: bool,
    /// The batch entry to take, if there are several.
    pub batch: Option<usize>,
    /// The user antenna to take, if there are several.
    pub user_antenna: Option<usize>,
    /// Takes every user antenna.
    pub all_user_antennas: bool,
    /// The count by which DeepMIMO divided the power.
    pub total_subcarriers: Option<usize>,
    /// For paths with delays, each subcarrier's offset from the carrier. By default the carrier is the only one.
    pub frequencies_hz: Option<Vec<f64>>,
    /// Where the links' covariances come from. By default only a `cell-free` file has any.
    pub covariance: Option<Covariance>,
    /// What gains are given in, where their values leave doubt.
    pub unit: Option<Unit>,
    /// The number that stands for no path.
    pub no_path: Option<f64>,
    /// A link whose pilot SNR is below this serves nobody. The default is [`MIN_SNR_DB`](super::MIN_SNR_DB).
    pub min_snr_db: Option<f64>,
    /// Chooses the strongest clusters with this window, instead of filling every RRH.
    pub cluster_db: Option<f64>,
    /// Lets every live link serve, with no cap on an RRH's users. It comes before `cluster_db`.
    pub all_clusters: bool,
    /// The frame, the powers and the antenna counts.
    pub overrides: Overrides,
    /// Of the pilot noise, and of a table's fading.
    pub seed: u64,
    /// Arrays in memory, each set under the name of the source that it stands for. One named `array` is the one to read.
    #[doc(hidden)]
    pub held: Vec<(String, Held)>,
    /// The same for tables, each as its text.
    #[doc(hidden)]
    pub held_tables: Vec<(String, String)>,
    /// How notes and warnings spell an option; as a flag by default.
    #[doc(hidden)]
    pub spell: Option<fn(&str) -> String>,
}

/// Where the links' covariances come from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Covariance {
    /// Nowhere: each link has only its gain.
    None,
    /// From the subcarriers and realisations that are not taken.
    Estimate,
    /// From the variable of this name in each file.
    Variable(String),
}

impl FromStr for Covariance {
    type Err = Invalid;

    fn from_str(word: &str) -> Result<Self, Invalid> {
        Ok(match word.to_lowercase().as_str() {
            "none" => Self::None,
            "estimate" => Self::Estimate,
            _ => Self::Variable(word.to_owned()),
        })
    }
}

impl Request {
    /// Takes the clusters of `settings`.
    #[doc(hidden)]
    pub fn set_clusters(&mut self, settings: &Settings) {
        self.cluster_db = (settings.clusters == Clusters::Strongest).then_some(settings.cluster_db);
        self.all_clusters = settings.clusters == Clusters::All;
    }

    /// The files to read.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.rrhs.iter().chain(&self.mbss).map(|source| super::split_source(source).0)
    }

    /// The same, with the files of each pattern.
    #[doc(hidden)]
    pub fn files(&self) -> Vec<PathBuf> {
        let numbered = self.paths().filter(|path| Numbered::is_pattern(path)).flat_map(Numbered::matches);
        self.paths().map(Path::to_owned).chain(numbered.map(|(_, path)| path)).collect()
    }

    /// Refuses the keys that only shape a drawn network.
    pub(super) fn check_overrides(&self) -> Result<(), Invalid> {
        let is_used = |key: &str| {
            key.ends_with("_dbm")
                || key.ends_with("_antennas")
                || ["users", "pilots", "coherence", "users_per_rrh", "slots", "slot_ms", "speed_kmh", "carrier_ghz"]
                    .contains(&key)
                || ["sound_every", "csi_delay"].contains(&key)
        };
        match Scenario::KEYS.iter().find(|key| self.overrides.has(key) && !is_used(key)) {
            Some(key) => Err(Invalid::field(
                "‹set›",
                format_args!("`{key}`"),
                "pilots, coherence, users_per_rrh, noise_dbm, a power, an antenna count or a key of the slots",
            )),
            None => Ok(()),
        }
    }

    /// The chosen users of a file that has `count`.
    pub(super) fn chosen_users(&self, count: usize) -> Result<Vec<usize>, Invalid> {
        Invalid::unless_within(
            "number of users (choose some with ‹users›)",
            self.users.as_ref().map_or(count, Vec::len),
            limits::USERS,
        )?;
        let users = self.users.clone().unwrap_or_else(|| (0..count).collect());
        let mut seen = HashSet::new();
        match users.iter().find(|&&m| m >= count || !seen.insert(m)) {
            Some(m) => {
                Err(Invalid::field("‹users›", m, format_args!("each user once, from 0 to {}", count.saturating_sub(1))))
            }
            None => Ok(users),
        }
    }

    /// Whether `number` stands for no path. A file in single precision has rounded it.
    pub(super) fn is_no_path(&self, number: f64) -> bool {
        self.no_path
            .is_some_and(|mark| [mark, (mark as f32).into()].contains(&number) || (mark.is_nan() && number.is_nan()))
    }

    /// A warning for each option that was given and is not among the `used`. One that asks for a certain slice is refused.
    pub(super) fn unused(&self, used: &[&str]) -> Result<Vec<String>, Invalid> {
        let slices = [
            ("subcarrier", self.subcarrier, self.all_subcarriers),
            ("realisation", self.realisation, self.all_realisations),
            ("batch", self.batch, false),
            ("user_antenna", self.user_antenna, self.all_user_antennas),
        ];
        if let Some((name, ..)) = slices.iter().find(|(name, index, _)| *index > Some(0) && !used.contains(name)) {
            return Err(Invalid::new(format_args!("‹{name}› has nothing to choose from: no file has such an axis")));
        }
        let slices = slices.map(|(name, index, all)| (name, index.is_some() || all, "no file has such an axis"));
        let others = [
            (
                "layout",
                self.axes.is_some(),
                "a table lies as site,user or as user,site, unless its header names the columns",
            ),
            ("conjugate", self.conjugate.is_some(), "gains have no phase"),
            ("total_subcarriers", self.total_subcarriers.is_some(), "it scales only channels"),
            ("frequencies", self.frequencies_hz.is_some(), "no file has paths"),
            (
                "covariance",
                self.covariance.as_ref().is_some_and(|from| *from != Covariance::None),
                "no file has channels",
            ),
            ("unit", self.unit.is_some(), "no file has gains, and a channel is an amplitude"),
            ("no_path", self.no_path.is_some(), "no entry has that value"),
            ("min_snr_db", self.min_snr_db.is_some(), "the file says who serves whom"),
        ];
        let idle = slices.into_iter().chain(others).filter(|(name, is_given, _)| *is_given && !used.contains(name));
        let keys = ["rrh_antennas", "mbs_antennas", "rrh_power_dbm", "mbs_power_dbm", "users_per_rrh"];
        let keys = keys.into_iter().filter(|key| self.overrides.has(key) && !used.contains(key)).map(|key| {
            let reason = match key {
                "users_per_rrh" if self.all_clusters => "‹clusters› all has no cap",
                "users_per_rrh" => "no RRH's users are chosen here",
                _ => "there is no such site",
            };
            format!("‹set› {key} has no effect: {reason}")
        });
        Ok(idle.map(|(name, _, reason)| format!("‹{name}› has no effect: {reason}")).chain(keys).collect())
    }
}
