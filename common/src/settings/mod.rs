//! The choices that define a method. The defaults are the paper's.

mod choices;

pub use choices::{Beams, Clusters, Csi, Estimator, Model, Objective, Protocol, Scheduler};

use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::network::{Network, SiteKind, from_db, limits};

/// A value that a setting can take from text.
trait Value: Sized {
    /// Its spellings, if it is a choice.
    const WORDS: &[&str] = &[];

    fn parse(key: &str, text: &str) -> Result<Self, Invalid>;
}

macro_rules! parsed_values {
    ($($type:ty: $expected:literal),+) => {$(
        impl Value for $type {
            fn parse(key: &str, text: &str) -> Result<Self, Invalid> {
                text.trim().parse().map_err(|_| Invalid::field(key, format_args!("`{text}`"), $expected))
            }
        }
    )+};
}

parsed_values!(f64: "a number", u32: "a whole number");

impl<T: Value> Value for Option<T> {
    const WORDS: &[&str] = T::WORDS;

    fn parse(key: &str, text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("none") { Ok(None) } else { T::parse(key, text).map(Some) }
    }
}

/// States each setting once. Files, schemes and the wire all follow from this.
macro_rules! settings {
    ($($(#[$attribute:meta])* $key:ident: $type:ty = $default:expr;)+) => {
        /// A method for both stages.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct Settings {
            $($(#[$attribute])* pub $key: $type,)+
            /// Takes `rho` in watts even where it has its default value.
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            pub rho_is_absolute: bool,
        }

        /// Whether a setting has its default, and so can stay out of a file.
        #[allow(dead_code, reason = "the first release's settings are always written")]
        mod is_usual {
            use super::*;
            $(pub fn $key(value: &$type) -> bool { *value == $default })+
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($key: $default,)+ rho_is_absolute: false }
            }
        }

        impl Settings {
            /// Every key, with its spellings if it is a choice.
            #[doc(hidden)]
            pub const KEYS: &[(&str, &[&str])] = &[$((stringify!($key), <$type>::WORDS)),+];

            /// Sets one field from text, as in `set("objective", "proportional-fair")`. A ρ set here is absolute.
            pub fn set(&mut self, key: &str, value: &str) -> Result<(), Invalid> {
                match key.trim().to_lowercase().replace('-', "_").as_str() {
                    $(stringify!($key) => self.$key = Value::parse(key, value)?,)+
                    _ => return Err(Invalid::unknown_key(key, &[$(stringify!($key)),+])),
                }
                self.rho_is_absolute |= key.trim().eq_ignore_ascii_case("rho") && self.rho == DEFAULT_RHO;
                Ok(())
            }
        }
    };
}

/// The paper's ρ and first f, and the noise and the power limits for which they are stated.
const DEFAULT_RHO: f64 = 1e-3;
const DEFAULT_FIRST_EQUALISER: f64 = 1.0;
const PAPERS_NOISE_DBM: f64 = -100.0;
const PAPERS_MBS_DBM: f64 = 30.0;
const PAPERS_RRH_DBM: f64 = 27.0;
/// Beyond it the slopes of two users' utilities differ by more than doubles resolve.
const LARGEST_ALPHA: f64 = 10.0;
const LARGEST_TRACKED_ALPHA: f64 = 2.0;

settings! {
    /// `None` keeps a drop's own pilots if it has them, and is PSA otherwise.
    scheduler: Option<Scheduler> = None;
    /// The second moments that Stage II designs for.
    model: Model = Model::Paper;
    /// What the nodes exchange.
    protocol: Protocol = Protocol::Paper;
    /// What the sites know of the channels.
    csi: Csi = Csi::Estimated;
    /// What Stage II maximises.
    objective: Objective = Objective::Sum;
    /// Stop at Σ‖Δw‖² ≤ ρ in the paper's protocol, at a relative gain ≤ ρ in the priced one, and under max-min at a gap
    /// ≤ ρ. In the first, the default is in proportion to the largest power limit, and any other value is in watts.
    rho: f64 = DEFAULT_RHO;
    /// The most rounds from one start.
    max_iterations: u32 = 200;
    /// How many starts: the usual one, then random ones.
    restarts: u32 = 1;
    /// Algorithm 2's first equaliser f. The default follows the noise, as √(1e-13 W / N₀); any other value is in 1/√W.
    first_equaliser: f64 = DEFAULT_FIRST_EQUALISER;
    /// In the tracking protocol, the slots from one of a node's messages to the next.
    #[serde(skip_serializing_if = "is_usual::exchange_every")]
    exchange_every: u32 = 20;
    /// The α of the alpha-fair objective: 0 is the sum, 1 proportional fairness, and 2 the harmonic mean.
    #[serde(skip_serializing_if = "is_usual::alpha")]
    alpha: f64 = 2.0;
    /// Where the beams come from.
    #[serde(skip_serializing_if = "is_usual::beams")]
    beams: Beams = Beams::Optimised;
    /// Who serves whom.
    #[serde(skip_serializing_if = "is_usual::clusters")]
    clusters: Clusters = Clusters::Given;
    /// With the strongest clusters, how far below a user's best RRH another may be and still serve it.
    #[serde(skip_serializing_if = "is_usual::cluster_db")]
    cluster_db: f64 = 15.0;
    /// Links a site and a user only if the site serves it, or at full power reaches it this far above the noise. The
    /// rest counts as noise, and a node talks only to the peers that its links reach. `None` keeps every link.
    #[serde(skip_serializing_if = "is_usual::neighbour_db")]
    neighbour_db: Option<f64> = None;
    /// `None` is the predictive one in the best method, and the latest pilots in any other.
    #[serde(skip_serializing_if = "is_usual::estimator")]
    estimator: Option<Estimator> = None;
    /// So many neighbouring subcarriers share their weights.
    #[serde(skip_serializing_if = "is_usual::bundle")]
    bundle: u32 = 1;
    /// The most streams of a user. `None` allows one per antenna.
    #[serde(skip_serializing_if = "is_usual::streams")]
    streams: Option<u32> = None;
    /// After every so many slots the gains are measured anew, and the clusters and the pilots follow. `None` is never.
    #[serde(skip_serializing_if = "is_usual::replan_every")]
    replan_every: Option<u32> = None;
}

impl Settings {
    /// The refined scheduler, the exact model and the priced protocol.
    pub fn best() -> Self {
        Self { scheduler: Some(Scheduler::Refined), model: Model::Exact, protocol: Protocol::Priced, ..Self::default() }
    }

    /// The paper's method or the `best`, with the parts that are given. The best may track instead, and is otherwise whole.
    #[doc(hidden)]
    pub fn of_method(
        best: bool,
        scheduler: Option<Scheduler>,
        model: Option<Model>,
        protocol: Option<Protocol>,
    ) -> Result<Self, Invalid> {
        let mut base = if best { Self::best() } else { Self::default() };
        base.protocol = protocol.filter(|&protocol| protocol == Protocol::Tracking).unwrap_or(base.protocol);
        let (model, protocol) = (model.unwrap_or(base.model), protocol.unwrap_or(base.protocol));
        let settings = Self { scheduler: scheduler.or(base.scheduler), model, protocol, ..base };
        if best && settings != base {
            return Err(Invalid::new(
                "‹best› means ‹scheduler› refined ‹model› exact ‹protocol› priced, and another option contradicts it; \
                 spell out all three",
            ));
        }
        Ok(settings)
    }

    /// Whether the beams are a linear baseline's.
    #[doc(hidden)]
    pub fn is_baseline(&self) -> bool {
        self.beams != Beams::Optimised
    }

    /// The protocol in force. Only Algorithm 2 has a use for the paper's messages, and under α-fairness it swings or
    /// stops far short. An α of 0 or 1 is only another name for the sum or for proportional fairness.
    #[doc(hidden)]
    pub fn protocol_in_force(&self) -> Protocol {
        let is_alpha_fair = self.objective == Objective::AlphaFair && ![0.0, 1.0].contains(&self.alpha);
        let has_own_steps =
            self.objective == Objective::MaxMin || is_alpha_fair || self.is_baseline() || self.bundle > 1;
        if has_own_steps && self.protocol == Protocol::Paper { Protocol::Priced } else { self.protocol }
    }

    /// The estimator in force.
    #[doc(hidden)]
    pub fn estimator_in_force(&self) -> Estimator {
        let best = Self::best();
        let is_best = (self.scheduler, self.model) == (best.scheduler, best.model) && self.protocol != Protocol::Paper;
        self.estimator.unwrap_or(if is_best { Estimator::Predictive } else { Estimator::Latest })
    }

    /// These settings with `protocol`, `rho` and `first_equaliser` as they hold in `network`. Doing it twice changes nothing.
    #[doc(hidden)]
    #[must_use]
    pub fn in_units_of(mut self, network: &Network) -> Self {
        self.protocol = self.protocol_in_force();
        if self.first_equaliser == DEFAULT_FIRST_EQUALISER {
            self.first_equaliser *= from_db((PAPERS_NOISE_DBM - network.layout().noise_dbm) / 2.0);
        }
        if self.protocol == Protocol::Paper && self.rho == DEFAULT_RHO && !self.rho_is_absolute {
            let largest_dbm = network.sites().iter().map(|site| site.max_power_dbm).fold(f64::NEG_INFINITY, f64::max);
            let has_mbs = network.sites().iter().any(|site| site.kind == SiteKind::Mbs);
            self.rho *= from_db(largest_dbm - if has_mbs { PAPERS_MBS_DBM } else { PAPERS_RRH_DBM });
        }
        self
    }

    /// These settings with the defaults for all that their method has no use for.
    #[doc(hidden)]
    #[must_use]
    pub fn without_idle_settings(mut self) -> Self {
        self.reset_idle_settings();
        self
    }

    /// These settings as they would serve the `method` of others.
    #[doc(hidden)]
    #[must_use]
    pub fn lent_to(self, method: &Self) -> Self {
        let Self { protocol, objective, beams, clusters, .. } = *method;
        Self { protocol, objective, beams, clusters, ..self }.without_idle_settings()
    }

    /// Returns why the first of them was of no use.
    fn reset_idle_settings(&mut self) -> Option<&'static str> {
        let (usual, mut first_reason) = (Self::default(), None);
        macro_rules! reset {
            ($is_idle:expr, $($key:ident),+; $reason:literal) => {
                if $is_idle && ($(self.$key != usual.$key)||+) {
                    $(self.$key = usual.$key;)+
                    first_reason = first_reason.or(Some($reason));
                }
            };
        }
        reset!(self.is_baseline() && self.protocol == Protocol::Tracking, protocol;
            "a baseline's ‹beams› need no exchange, so there is nothing to track; `solve` makes them in every slot");
        reset!(self.is_baseline(), objective, rho, rho_is_absolute, max_iterations, restarts;
            "‹objective›, ‹rho›, ‹max_iterations› and ‹restarts› make no sense with a baseline's ‹beams›, which follow \
             a formula");
        reset!(self.protocol == Protocol::Tracking, rho, rho_is_absolute, max_iterations, restarts;
            "‹rho›, ‹max_iterations› and ‹restarts› make no sense with tracking, which has no rounds");
        reset!(self.protocol != Protocol::Tracking, exchange_every;
            "‹exchange_every› makes no sense without ‹protocol› tracking");
        reset!(self.objective == Objective::MaxMin, restarts; "‹restarts› makes no sense with max-min, which is convex");
        reset!(self.objective != Objective::AlphaFair, alpha; "‹alpha› makes no sense without ‹objective› alpha-fair");
        reset!(self.clusters != Clusters::Strongest, cluster_db;
            "‹cluster_db› makes no sense without ‹clusters› strongest");
        first_reason
    }

    /// Refuses values out of range and combinations that make no sense.
    pub fn check(&self) -> Result<(), Invalid> {
        Invalid::unless_within("‹rho›", self.rho, 0.0..=1e9)?;
        Invalid::unless_within("‹max_iterations›", self.max_iterations, 1..=100_000)?;
        Invalid::unless_within("‹restarts›", self.restarts, 1..=10_000)?;
        Invalid::unless_within("first equaliser", self.first_equaliser, 1e-20..=1e20)?;
        Invalid::unless_within("‹exchange_every›", self.exchange_every, 1..=1_000_000_000)?;
        Invalid::unless_within("‹alpha› (its limit is max-min)", self.alpha, 0.0..=LARGEST_ALPHA)?;
        Invalid::unless_within("‹cluster_db›", self.cluster_db, 0.0..=1_000.0)?;
        self.neighbour_db.map_or(Ok(()), |db| Invalid::unless_within("‹neighbour_db›", db, -1_000.0..=1_000.0))?;
        Invalid::unless_within("‹bundle›", self.bundle as usize, limits::SUBCARRIERS)?;
        Invalid::unless_within("‹streams›", self.streams.unwrap_or(1) as usize, limits::USER_ANTENNAS)?;
        Invalid::unless_within("‹replan_every›", self.replan_every.unwrap_or(1) as usize, limits::SLOTS)?;
        if self.objective == Objective::MaxMin && self.bundle > 1 {
            return Err(Invalid::new(
                "max-min makes no sense with a ‹bundle›: a mean of rates is not convex in the beams, so it has no ceiling; \
                 use ‹objective› alpha-fair",
            ));
        }
        if self.objective == Objective::MaxMin && self.neighbour_db.is_some() {
            return Err(Invalid::new(
                "max-min makes no sense with ‹neighbour_db›: all nodes must agree on one rate in every round, so each \
                 must hear every other; ‹objective› alpha-fair needs only the neighbours",
            ));
        }
        if let Some(reason) = { *self }.reset_idle_settings() {
            return Err(Invalid::new(reason));
        }
        if (self.objective, self.protocol) == (Objective::MaxMin, Protocol::Tracking) {
            return Err(Invalid::new(
                "max-min makes no sense with tracking: its nodes must agree on one rate in every slot, which takes \
                 rounds; ‹objective› alpha-fair needs none",
            ));
        }
        if self.protocol == Protocol::Tracking && self.alpha > LARGEST_TRACKED_ALPHA {
            let expected =
                format_args!("at most {LARGEST_TRACKED_ALPHA}, or the users' weights swing faster than the news");
            return Err(Invalid::field("‹alpha› with tracking", self.alpha, expected));
        }
        let why = match self.csi {
            Csi::Estimated => return Ok(()),
            Csi::Perfect => "gives every user a pilot of its own",
            Csi::Known => "needs no pilots",
        };
        match self.scheduler {
            None | Some(Scheduler::Orthogonal | Scheduler::Refined) => Ok(()),
            Some(scheduler) => Err(Invalid::new(format_args!(
                "scheduler `{scheduler}` makes no sense with {} CSI, which {why}; leave one of the two out",
                self.csi
            ))),
        }
    }

    /// [`check`](Self::check), and what makes no sense in `network`.
    pub(crate) fn check_in(&self, network: &Network) -> Result<(), Invalid> {
        self.check()?;
        if self.objective == Objective::MaxMin && network.has_streams() {
            return Err(Invalid::new(
                "max-min makes no sense for users with several antennas: once receivers are chosen too, the problem is \
                 not convex, so it has no ceiling; use ‹objective› alpha-fair",
            ));
        }
        Ok(())
    }

    /// Whether a site's knowledge reaches users that it does not serve. A peer then cannot work out the
    /// interference from w alone, so the sender must say what it leaks.
    pub(crate) fn knows_every_user(&self) -> bool {
        self.model == Model::Exact || self.csi != Csi::Estimated
    }

    /// [`sends_leaks`](Self::sends_leaks) in `network`. A peer cannot work out the interference from powers alone if
    /// it has a direction, nor if it does not know the sender's sites.
    #[doc(hidden)]
    pub fn sends_leaks_in(&self, network: &Network) -> bool {
        self.sends_leaks() || network.is_correlated() || network.is_sparse()
    }

    /// Whether the second exchange of a round carries leaks. With covariances or neighbours it always does.
    pub fn sends_leaks(&self) -> bool {
        self.knows_every_user() || self.protocol_in_force() != Protocol::Paper
    }
}
