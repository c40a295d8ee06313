//! The parameters from which random networks are drawn.

use std::collections::BTreeMap;

use super::neighbours::Whole;
use super::placement::Terrain;
use super::{Layout, Motion, Neighbours, Network, NetworkDrop, Site, Timeline, User, limits};
use crate::{Invalid, Settings};

/// A scenario value that can be set from a number in a file or on the command line.
trait Number: Sized + PartialOrd + std::fmt::Debug {
    fn exactly(value: f64) -> Option<Self>;
}

impl Number for f64 {
    fn exactly(value: f64) -> Option<Self> {
        Some(value)
    }
}

impl Number for usize {
    fn exactly(value: f64) -> Option<Self> {
        (value >= 0.0 && value.fract() == 0.0).then_some(value as usize)
    }
}

/// States each key once: its meaning, type, default and range.
macro_rules! scenario {
    ($(#[doc = $doc:literal] $key:ident: $type:ty = $default:literal, $range:expr;)+) => {
        /// The paper's simulation set-up. The defaults are its Table I.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct Scenario {
            $(#[doc = $doc] pub $key: $type,)+
        }

        impl Default for Scenario {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }

        impl Scenario {
            /// Every key.
            pub const KEYS: &[&str] = &[$(stringify!($key)),+];

            /// What each means, with its unit.
            #[doc(hidden)]
            pub const MEANINGS: &[&str] = &[$($doc),+];

            /// Sets one key, in any letter case, and checks its range.
            pub fn set(&mut self, key: &str, value: f64) -> Result<(), Invalid> {
                match key.trim().to_lowercase().as_str() {
                    $(stringify!($key) => {
                        let whole = || Invalid::field(key, value, "a whole number, 0 or more");
                        let value = <$type>::exactly(value).ok_or_else(whole)?;
                        Invalid::unless_within(key, value, $range)?;
                        self.$key = value;
                    })+
                    _ => return Err(Self::unknown_key(key)),
                }
                Ok(())
            }

            /// Every key with its value.
            pub fn entries(&self) -> Vec<(&'static str, f64)> {
                vec![$((stringify!($key), self.$key as f64)),+]
            }

            fn check_ranges(&self) -> Result<(), Invalid> {
                $(Invalid::unless_within(stringify!($key), self.$key, $range)?;)+
                Ok(())
            }
        }
    };
}

scenario! {
    /// Users per cell.
    users: usize = 10, limits::USERS;
    /// Radio heads (RRH) per cell.
    rrhs: usize = 25, limits::SITES;
    /// Antennas of each RRH.
    rrh_antennas: usize = 4, limits::ANTENNAS;
    /// Antennas of each macro base station (MBS).
    mbs_antennas: usize = 10, limits::ANTENNAS;
    /// How far an RRH serves, in m.
    cover_m: f64 = 100.0, 0.0..=1e6;
    /// The most users that one RRH serves.
    users_per_rrh: usize = 3, limits::USERS;
    /// The pilot length asked for, in symbols.
    pilots: usize = 5, limits::PILOTS;
    /// The coherence interval, in symbols.
    coherence: usize = 50, limits::COHERENCE;
    /// From the MBS to a lone cell's edge or a hexagon's corner, in m.
    radius_m: f64 = 500.0, 1e-3..=1e6;
    /// The least distance of an RRH from its MBS, in m.
    inner_radius_m: f64 = 200.0, 0.0..=1e6;
    /// Shorter distances count as this, in m.
    min_distance_m: f64 = 10.0, 1e-3..=1e6;
    /// The path loss at 1 m, in dB.
    loss_at_1m_db: f64 = 17.1, -100.0..=300.0;
    /// The path-loss exponent.
    loss_exponent: f64 = 3.7, 0.0..=10.0;
    /// The standard deviation of the shadowing, in dB.
    shadowing_db: f64 = 8.0, 0.0..=30.0;
    /// The noise power at each antenna, in dBm.
    noise_dbm: f64 = -100.0, limits::NOISE_DBM;
    /// The pilot power of a user that RRHs serve, in dBm.
    rue_pilot_dbm: f64 = 17.0, limits::POWER_DBM;
    /// The pilot power of a user that an MBS serves, in dBm.
    bue_pilot_dbm: f64 = 20.0, limits::POWER_DBM;
    /// The power limit of each RRH, in dBm.
    rrh_power_dbm: f64 = 27.0, limits::POWER_DBM;
    /// The power limit of each MBS, in dBm.
    mbs_power_dbm: f64 = 30.0, limits::POWER_DBM;
    /// Hexagonal cells, each with one MBS.
    cells: usize = 1, 1..=limits::CITY * *limits::MBSS.end();
    /// Time slots, each with new fading.
    slots: usize = 1, limits::SLOTS;
    /// The length of a slot, in ms.
    slot_ms: f64 = 0.5, limits::SLOT_MS;
    /// The users' speed, which sets the fading, in km/h.
    speed_kmh: f64 = 3.0, limits::SPEED_KMH;
    /// The carrier, which sets the fading and not the path loss, in GHz.
    carrier_ghz: f64 = 3.5, limits::CARRIER_GHZ;
    /// The spread of a link's angles, in degrees; 0 is uncorrelated fading.
    angular_spread_deg: f64 = 0.0, 0.0..=180.0;
    /// The most cells that share a BBU pool; 0 is all.
    cells_per_pool: usize = 0, limits::MBSS;
    /// The time from one sounding to the next, in slots.
    sound_every: usize = 1, limits::SLOTS;
    /// The time until a sounding is first used, in slots.
    csi_delay: usize = 0, limits::CSI_DELAY;
    /// Antennas of each user.
    user_antennas: usize = 1, limits::USER_ANTENNAS;
    /// With 1 the users travel, and their gains follow.
    moving: usize = 0, 0..=1;
}

/// Words of the field, and the keys that they stand for.
const SYNONYMS: [(&str, &[&str]); 14] = [
    ("`--subcarrier all` of the import", &["subcarrier", "subcarriers"]),
    ("the `weight` of a user in a drop", &["weight", "weights"]),
    ("`noise_dbm`", &["snr", "snr_db", "n0", "sigma2", "noise_power"]),
    ("`rrh_power_dbm` or `mbs_power_dbm`", &["power", "power_dbm", "tx_power", "tx_power_dbm", "pmax"]),
    ("`rue_pilot_dbm` or `bue_pilot_dbm`", &["pilot_power", "pilot_power_dbm", "pilot_dbm"]),
    ("`rrh_antennas`, `mbs_antennas` or `user_antennas`", &["antenna", "antennas", "num_antennas"]),
    ("`users`", &["ue", "ues", "num_ues", "num_users", "n_users"]),
    ("`rrhs`", &["ap", "aps", "num_aps", "sites", "radio_heads"]),
    ("`user_antennas`", &["ue_antennas", "rx_antennas"]),
    ("`pilots`", &["tau", "tau_p"]),
    ("`coherence`", &["tau_c"]),
    ("`carrier_ghz`", &["fc", "freq", "frequency", "frequency_ghz"]),
    ("`speed_kmh`", &["velocity", "doppler"]),
    ("`csi_delay`", &["delay", "latency"]),
];

impl Scenario {
    /// The error for a `key` that a scenario does not have, with what may have been meant.
    #[doc(hidden)]
    pub fn unknown_key(key: &str) -> Invalid {
        let word = key.trim().to_lowercase().replace('-', "_");
        let is_option = Settings::KEYS.iter().any(|(name, _)| *name == word)
            || ["seed", "best", "draws", "backhaul_delay"].contains(&&*word);
        match SYNONYMS.iter().find(|(_, words)| words.contains(&&*word)) {
            Some((meant, _)) => Invalid::new(format_args!("unknown key `{key}`; did you mean {meant}?")),
            None if is_option => Invalid::new(format_args!("unknown key `{key}`; did you mean the option ‹{word}›?")),
            None => Invalid::unknown_key(key, Self::KEYS),
        }
    }

    /// Refuses values out of range, keys that contradict each other and networks that are too large.
    pub fn check(&self) -> Result<(), Invalid> {
        self.check_ranges()?;
        // A hexagon has room for RRHs only in its corners beyond 0.87 of its radius.
        let room_m = if self.cells == 1 { self.radius_m } else { 0.95 * self.radius_m };
        if self.inner_radius_m > room_m {
            let expected = format_args!("at most {room_m}, to leave room for RRHs within radius_m");
            return Err(Invalid::field("inner_radius_m", self.inner_radius_m, expected));
        }
        let (users, sites) = (self.cells * self.users * self.user_antennas, self.cells * (self.rrhs + 1));
        if let Err(too_large) = self.check_stored() {
            let serving_links = self.cells * self.rrhs * self.users_per_rrh.min(users);
            limits::check_counts(users, self.pilots, sites, limits::CITY)?;
            if self.cells == 1 || serving_links > limits::LINKS {
                return Err(too_large);
            }
        }
        if self.moving > 0 {
            self.check_stored().map_err(|error| error.within("moving, which needs every link"))?;
        }
        let entries = self.rrhs * self.rrh_antennas.pow(2) + self.mbs_antennas.pow(2);
        let entries = if self.angular_spread_deg > 0.0 { self.cells * users * entries } else { 0 };
        Invalid::unless_within(
            "entries of the covariances that angular_spread_deg asks for",
            entries,
            0..=limits::GAINS,
        )
    }

    /// The keys as a result or a study records them: all but the newest while they have their defaults, so that such files
    /// can still be read by a release that lacks them.
    #[doc(hidden)]
    pub fn recorded(&self) -> BTreeMap<String, f64> {
        let entries =
            self.entries().into_iter().filter(|entry| ![("user_antennas", 1.0), ("moving", 0.0)].contains(entry));
        entries.map(|(key, value)| (key.to_owned(), value)).collect()
    }

    fn check_stored(&self) -> Result<(), Invalid> {
        let antennas = self.rrhs * self.rrh_antennas + self.mbs_antennas;
        let users = self.cells * self.users * self.user_antennas;
        limits::check_size(users, self.pilots, self.cells * (self.rrhs + 1), self.cells * antennas)?;
        Invalid::unless_within("number of MBSs", self.cells, limits::MBSS)
    }

    /// Draws one network: placement, path loss, shadowing and clusters. The fading follows from `seed` too.
    ///
    /// A city beyond [`limits::GAINS`] holds no gains, and serves only methods with a `neighbour_db`.
    pub fn draw(&self, seed: u64) -> Result<NetworkDrop, Invalid> {
        self.check()?;
        let network = self.network(seed, self.check_stored().is_ok());
        Ok(NetworkDrop::drawn(network.map_err(|error| error.within("the network drawn from this scenario"))?, seed))
    }

    pub(super) fn network(&self, seed: u64, is_stored: bool) -> Result<Network, Invalid> {
        let terrain = Terrain::new(self, seed)?;
        let (sites, users) = terrain.place(is_stored);
        let neighbours = (!is_stored).then(|| Neighbours::unchosen(sites.len(), users.len()));
        let motion = (self.moving > 0).then(|| Motion::of(self));
        let network = Network::of_users(Layout { neighbours, motion, ..self.layout(sites, users) })?;
        Network { whole: (!is_stored).then(|| Whole::Drawn(terrain.into()).into()), ..network }.by_antenna()
    }

    /// The given sites and users under this scenario's frame, noise and pilot powers.
    pub fn layout(&self, sites: Vec<Site>, users: Vec<User>) -> Layout {
        let Self { coherence, pilots, noise_dbm, rue_pilot_dbm, bue_pilot_dbm, users_per_rrh, .. } = *self;
        let (timeline, neighbours) = (self.timeline(), None);
        Layout {
            coherence,
            pilots,
            noise_dbm,
            rue_pilot_dbm,
            bue_pilot_dbm,
            sites,
            users,
            timeline,
            users_per_rrh,
            shared_pilots: false,
            neighbours,
            motion: None,
        }
    }

    pub(super) fn timeline(&self) -> Timeline {
        let Self { slots, slot_ms, speed_kmh, carrier_ghz, sound_every, csi_delay, .. } = *self;
        Timeline { slots, subcarriers: 1, slot_ms, speed_kmh, carrier_ghz, sound_every, csi_delay }
    }
}
