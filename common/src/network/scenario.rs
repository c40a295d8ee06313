//! The parameters from which random networks are drawn.

use std::collections::BTreeMap;

use super::neighbours::Whole;
use super::placement::Terrain;
use super::{Layout, Motion, Neighbours, Network, NetworkDrop, Site, Timeline, User, limits};
use crate::Invalid;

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
    ($($(#[$doc:meta])* $key:ident: $type:ty = $default:literal, $range:expr;)+) => {
        /// The paper's simulation set-up. The defaults are its Table I.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct Scenario {
            $($(#[$doc])* pub $key: $type,)+
        }

        impl Default for Scenario {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }

        impl Scenario {
            /// Every key.
            pub const KEYS: &[&str] = &[$(stringify!($key)),+];

            /// Sets one key, in any letter case, and checks its range.
            pub fn set(&mut self, key: &str, value: f64) -> Result<(), Invalid> {
                match key.trim().to_lowercase().as_str() {
                    $(stringify!($key) => {
                        let whole = || Invalid::field(key, value, "a whole number, 0 or more");
                        let value = <$type>::exactly(value).ok_or_else(whole)?;
                        Invalid::unless_within(key, value, $range)?;
                        self.$key = value;
                    })+
                    _ => return Err(Invalid::unknown_key(key, Self::KEYS)),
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
    /// M, per cell.
    users: usize = 10, limits::USERS;
    /// K, per cell.
    rrhs: usize = 25, limits::SITES;
    /// N.
    rrh_antennas: usize = 4, limits::ANTENNAS;
    /// B.
    mbs_antennas: usize = 10, limits::ANTENNAS;
    /// Dmax, how far an RRH reaches.
    cover_m: f64 = 100.0, 0.0..=1e6;
    /// The most users that one RRH serves.
    users_per_rrh: usize = 3, limits::USERS;
    /// The τ asked for.
    pilots: usize = 5, limits::PILOTS;
    /// T, in symbols.
    coherence: usize = 50, limits::COHERENCE;
    /// From the MBS to the edge of a lone cell, or to the corner of a hexagon.
    radius_m: f64 = 500.0, 1e-3..=1e6;
    /// No RRH is nearer to its MBS.
    inner_radius_m: f64 = 200.0, 0.0..=1e6;
    /// Shorter distances count as this.
    min_distance_m: f64 = 10.0, 1e-3..=1e6;
    /// The path-loss intercept.
    loss_at_1m_db: f64 = 17.1, -100.0..=300.0;
    /// The path-loss exponent.
    loss_exponent: f64 = 3.7, 0.0..=10.0;
    /// The standard deviation of log-normal shadowing.
    shadowing_db: f64 = 8.0, 0.0..=30.0;
    /// N₀.
    noise_dbm: f64 = -100.0, limits::NOISE_DBM;
    /// The pilot power of an RUE.
    rue_pilot_dbm: f64 = 17.0, limits::POWER_DBM;
    /// The pilot power of a BUE.
    bue_pilot_dbm: f64 = 20.0, limits::POWER_DBM;
    /// The power limit of each RRH.
    rrh_power_dbm: f64 = 27.0, limits::POWER_DBM;
    /// The power limit of each MBS.
    mbs_power_dbm: f64 = 30.0, limits::POWER_DBM;
    /// Hexagonal cells, in a spiral.
    cells: usize = 1, 1..=limits::CITY * *limits::MBSS.end();
    /// Slots through which the network lives, each with new fading.
    slots: usize = 1, limits::SLOTS;
    /// The length of a slot.
    slot_ms: f64 = 0.5, limits::SLOT_MS;
    /// The users' speed. It sets how fast their channels fade, and with `moving` how fast they travel.
    speed_kmh: f64 = 3.0, limits::SPEED_KMH;
    /// The carrier frequency. It sets how fast the channels fade, and not the path loss.
    carrier_ghz: f64 = 3.5, limits::CARRIER_GHZ;
    /// The standard deviation of the azimuth and of the elevation from which a user's paths reach a site. It gives
    /// every link a covariance; 0 is the paper's uncorrelated fading.
    angular_spread_deg: f64 = 0.0, 0.0..=180.0;
    /// The most neighbouring cells that share a BBU pool; with 0 they all do.
    cells_per_pool: usize = 0, limits::MBSS;
    /// The users send pilots in slot 0, and then after every so many slots.
    sound_every: usize = 1, limits::SLOTS;
    /// The slots until those pilots are first used.
    csi_delay: usize = 0, limits::CSI_DELAY;
    /// The antennas of each user. They fade independently.
    user_antennas: usize = 1, limits::USER_ANTENNAS;
    /// With 1 the users travel at `speed_kmh`, and their gains follow.
    moving: usize = 0, 0..=1;
}

impl Scenario {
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
        Network { whole: (!is_stored).then(|| Whole::Drawn(terrain).into()), ..network }.by_antenna()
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
