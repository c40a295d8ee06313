//! A network as a file states it, and the checks on it.

use serde::{Deserialize, Serialize};

use super::{Motion, Neighbours, Timeline, limits};
use crate::{C64, Invalid};

/// The two tiers of the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SiteKind {
    /// A remote radio head (RRH), which belongs to a BBU pool.
    Rrh,
    /// A macro base station (MBS), which is a node of its own.
    Mbs,
}

/// A remote radio head or a macro base station.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Site {
    /// RRH or MBS.
    pub kind: SiteKind,
    /// N.
    pub antennas: usize,
    /// The limit on its antennas' total power.
    pub max_power_dbm: f64,
    /// α per user; −∞ means no path.
    pub gain_db: Vec<f64>,
    /// Only for maps.
    pub position_m: Option<[f64; 2]>,
    /// R = E{hhᴴ} as `[user][antenna][antenna]`, whose trace is N·α. Without it R is αI.
    pub covariance: Option<Vec<C64>>,
    /// The BBU pool of an RRH, from 0.
    pub pool: usize,
}

impl Site {
    /// A site with no position.
    pub fn new(kind: SiteKind, antennas: usize, max_power_dbm: f64, gain_db: Vec<f64>) -> Self {
        Self { kind, antennas, max_power_dbm, gain_db, position_m: None, covariance: None, pool: 0 }
    }
}

/// A user.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct User {
    /// Site indices, ascending: RRHs of one pool, or one MBS, or none.
    pub serving: Vec<usize>,
    /// A fixed pilot, from 0. Its further antennas send the pilots that follow.
    pub pilot: Option<usize>,
    /// Its weight in the objective.
    pub weight: f64,
    /// Only for maps.
    pub position_m: Option<[f64; 2]>,
    /// Each sends a pilot of its own, and has its own row in every channel. All have the user's gains and covariances.
    pub antennas: usize,
    /// Where the users travel: the way that it sets out, anticlockwise from the x axis.
    #[doc(hidden)]
    pub heading_deg: Option<f64>,
}

impl User {
    /// A user of weight 1, with one antenna, no fixed pilot and no position.
    pub fn new(serving: Vec<usize>) -> Self {
        Self { serving, pilot: None, weight: 1.0, position_m: None, antennas: 1, heading_deg: None }
    }
}

/// Everything about a drop but its channels and noise, unchecked.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Layout {
    /// T, in symbols.
    pub coherence: usize,
    /// The τ asked for.
    pub pilots: usize,
    /// N₀.
    pub noise_dbm: f64,
    /// The pilot power of a user that RRHs serve (an RUE).
    pub rue_pilot_dbm: f64,
    /// The pilot power of a user that an MBS serves (a BUE).
    pub bue_pilot_dbm: f64,
    /// RRHs and MBSs, in any order.
    pub sites: Vec<Site>,
    /// In the order of each site's gains.
    pub users: Vec<User>,
    /// One slot on one subcarrier, unless it is changed.
    pub timeline: Timeline,
    /// The most users of one RRH, if clusters are chosen anew.
    pub users_per_rrh: usize,
    /// Whether the users of one site share pilots under the exact model, rather than raise τ. Clusters with no cap do.
    pub shared_pilots: bool,
    /// Only a sparse network has it.
    #[doc(hidden)]
    pub neighbours: Option<Neighbours>,
    /// Only if the users travel. The gains and the positions are then those of slot 0.
    #[doc(hidden)]
    pub motion: Option<Motion>,
}

impl Layout {
    /// What `users_per_rrh` is if a file does not say: the paper's, or the most that some RRH here has.
    #[doc(hidden)]
    pub fn implied_users_per_rrh(&self) -> usize {
        let mut loads = vec![0; self.sites.len()];
        let is_rrh = |&&k: &&usize| self.sites.get(k).is_some_and(|site| site.kind == SiteKind::Rrh);
        self.users.iter().flat_map(|user| &user.serving).filter(is_rrh).for_each(|&k| loads[k] += 1);
        loads.into_iter().fold(super::Scenario::default().users_per_rrh, usize::max)
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        self.timeline.check()?;
        Invalid::unless_within("coherence", self.coherence, limits::COHERENCE)?;
        Invalid::unless_within("users_per_rrh", self.users_per_rrh, limits::USERS)?;
        Invalid::unless_within("noise_dbm", self.noise_dbm, limits::NOISE_DBM)?;
        Invalid::unless_within("pilot_power_dbm.rue", self.rue_pilot_dbm, limits::POWER_DBM)?;
        Invalid::unless_within("pilot_power_dbm.bue", self.bue_pilot_dbm, limits::POWER_DBM)?;
        for (k, site) in self.sites.iter().enumerate() {
            self.check_site(k, site)?;
        }
        let antennas = self.sites.iter().map(|site| site.antennas).sum();
        match self.neighbours {
            // The excerpt of an idle node has no user.
            Some(_) => limits::check_counts(self.users.len().max(1), self.pilots, self.sites.len(), limits::CITY)?,
            None => limits::check_size(self.users.len(), self.pilots, self.sites.len(), antennas)?,
        }
        let mbss = self.sites.iter().filter(|site| site.kind == SiteKind::Mbs).count();
        Invalid::unless_within("number of MBSs", mbss, 0..=self.room() * limits::MBSS.end())?;
        for (m, user) in self.users.iter().enumerate() {
            self.check_user(m, user)?;
        }
        self.neighbours.as_ref().map_or(Ok(()), |neighbours| neighbours.check(self))?;
        self.motion.map_or(Ok(()), |motion| motion.check(self))?;
        self.check_links()
    }

    /// How many times the limits on users, sites and nodes it may hold.
    pub(super) fn room(&self) -> usize {
        if self.neighbours.is_some() { limits::CITY } else { 1 }
    }

    /// How many users the gains of `site` run over.
    fn links_of(&self, site: usize) -> usize {
        self.neighbours.as_ref().map_or(self.users.len(), |neighbours| neighbours.links.get(site).map_or(0, Vec::len))
    }

    pub(super) fn check_links(&self) -> Result<(), Invalid> {
        let is_correlated = self.sites.iter().any(|site| site.covariance.is_some());
        let entries = |&k: &usize| {
            if is_correlated { self.sites[k].antennas.pow(2) * self.users.len() } else { self.links_of(k) }
        };
        let couplings: usize = self.users.iter().flat_map(|user| &user.serving).map(entries).sum();
        let what =
            if is_correlated { "users × entries of the serving links' covariances" } else { "users × serving links" };
        Invalid::unless_within(what, couplings, 0..=limits::COUPLINGS)?;
        let entries = self.sites.iter().map(|site| site.gain_db.len() * site.antennas).sum();
        Invalid::unless_within("links × antennas", entries, 0..=limits::CHANNEL_ENTRIES)
    }

    /// The largest power gain, in dB, that `site` may have to a user.
    pub(crate) fn gain_ceiling_db(&self, site: &Site) -> f64 {
        limits::SNR_DB + self.noise_dbm - site.max_power_dbm.max(self.rue_pilot_dbm).max(self.bue_pilot_dbm)
    }

    fn check_site(&self, k: usize, site: &Site) -> Result<(), Invalid> {
        Invalid::unless_within(format_args!("sites[{k}].antennas"), site.antennas, limits::ANTENNAS)?;
        Invalid::unless_within(format_args!("sites[{k}].max_power_dbm"), site.max_power_dbm, limits::POWER_DBM)?;
        Invalid::unless_length(format_args!("sites[{k}].gain_db"), site.gain_db.len(), self.links_of(k), "user")?;
        if site.kind == SiteKind::Mbs && site.pool > 0 {
            return Err(Invalid::field(
                format_args!("sites[{k}].pool"),
                site.pool,
                "none: an MBS is a node of its own",
            ));
        }
        Invalid::unless_within(format_args!("sites[{k}].pool"), site.pool, 0..=self.room() * limits::POOLS - 1)?;
        let (floor_db, ceiling_db) = (*limits::GAIN_DB.start(), self.gain_ceiling_db(site).min(*limits::GAIN_DB.end()));
        let usable = |db: &f64| *db == f64::NEG_INFINITY || (floor_db..=ceiling_db).contains(db);
        if let Some(m) = site.gain_db.iter().position(|db| !usable(db)) {
            return Err(Invalid::field(
                format_args!("sites[{k}].gain_db[{m}]"),
                format_args!("{:?}", site.gain_db[m]),
                format_args!(
                    "{floor_db} to {ceiling_db} dB (an SNR of at most {} dB), or null for no path",
                    limits::SNR_DB
                ),
            ));
        }
        check_position(format_args!("sites[{k}].position_m"), site.position_m)
    }

    fn check_user(&self, m: usize, user: &User) -> Result<(), Invalid> {
        let serving = &user.serving;
        let refuse = |expected: &str| {
            Err(Invalid::field(format_args!("users[{m}].serving"), format_args!("{serving:?}"), expected))
        };
        if serving.iter().any(|&k| k >= self.sites.len()) {
            return refuse(&format!("site indices below {}", self.sites.len()));
        }
        if !serving.is_sorted_by(|a, b| a < b) {
            return refuse("ascending site indices, each once");
        }
        if serving.len() > 1 && serving.iter().any(|&k| self.sites[k].kind == SiteKind::Mbs) {
            return refuse("only RRHs, or one MBS alone");
        }
        if serving.iter().any(|&k| self.sites[k].pool != self.sites[serving[0]].pool) {
            return refuse("RRHs of one pool; to choose anew, empty every `serving` and use ‹clusters› strongest");
        }
        Invalid::unless_within(format_args!("users[{m}].antennas"), user.antennas, limits::USER_ANTENNAS)?;
        if let Some(pilot) = user.pilot {
            Invalid::unless_within(format_args!("users[{m}].pilot"), pilot, 0..=limits::PILOTS.end() - 1)?;
        }
        if user.weight != 0.0 {
            Invalid::unless_within(format_args!("users[{m}].weight, unless 0"), user.weight, limits::WEIGHT)?;
        }
        check_position(format_args!("users[{m}].position_m"), user.position_m)
    }
}

fn check_position(field: std::fmt::Arguments<'_>, position_m: Option<[f64; 2]>) -> Result<(), Invalid> {
    position_m.into_iter().flatten().try_for_each(|metres| Invalid::unless_within(field, metres, limits::POSITION_M))
}
