//! The choices that define a method. The defaults are the paper's.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Invalid;

/// An enum whose variants have one spelling on the command line, in files and on the wire.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// Every spelling, the default first.
            pub const NAMES: &[&str] = &[$($word),+];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)+ })
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(word: &str) -> Result<Self, Invalid> {
                match word.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(Invalid::field(
                        stringify!($name).to_lowercase(),
                        format_args!("`{word}`"),
                        format_args!("one of {}", Self::NAMES.join(", ")),
                    )),
                }
            }
        }
    };
}

choice! {
    /// How Stage I assigns pilots.
    Scheduler {
        /// The paper's Algorithm 1.
        Psa = "psa",
        /// Dsatur's colours, dealt to pilots at random.
        Dsatur = "dsatur",
        /// The least sum MSE of all legal plans.
        Exhaustive = "exhaustive",
        /// A pilot of its own for every user.
        Orthogonal = "orthogonal",
        /// A random legal plan.
        Random = "random",
        /// Search on the true sum MSE.
        Refined = "refined",
    }
}

choice! {
    /// The second moments that Stage II designs for.
    Model {
        /// Equation 41: a site knows only the users that it serves.
        Paper = "paper",
        /// Conditioned on every pilot that a site received.
        Exact = "exact",
    }
}

choice! {
    /// What the nodes exchange in a round.
    Protocol {
        /// Section IV-C: (f, u), one QCQP, then w.
        Paper = "paper",
        /// Prices, many local steps, then leaks.
        Priced = "priced",
    }
}

choice! {
    /// What the sites know of the channels.
    Csi {
        /// MMSE estimates from shared pilots.
        Estimated = "estimated",
        /// Every channel, at the cost of one pilot per user.
        Perfect = "perfect",
    }
}

choice! {
    /// What Stage II maximises.
    Objective {
        /// The weighted sum of the users' SE.
        Sum = "sum",
        /// The weighted geometric mean of the users' SE.
        ProportionalFair = "proportional-fair",
    }
}

/// A method for both stages.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// `None` keeps a drop's own pilots if it has them, and is PSA otherwise.
    pub scheduler: Option<Scheduler>,
    pub model: Model,
    pub protocol: Protocol,
    pub csi: Csi,
    pub objective: Objective,
    /// Stop at Σ‖Δw‖² ≤ ρ watts in the paper's protocol, and at a relative gain ≤ ρ in the priced one.
    pub rho: f64,
    /// The most rounds from one start.
    pub max_iterations: u32,
    /// How many starts: the usual one, then random ones.
    pub restarts: u32,
    /// Algorithm 2's first equaliser f, in 1/√W. Scale it with 1/√N₀ when rescaling a network.
    pub first_equaliser: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            scheduler: None,
            model: Model::Paper,
            protocol: Protocol::Paper,
            csi: Csi::Estimated,
            objective: Objective::Sum,
            rho: 1e-3,
            max_iterations: 200,
            restarts: 1,
            first_equaliser: 1.0,
        }
    }
}

impl Settings {
    /// The refined scheduler, the exact model and the priced protocol.
    pub fn best() -> Self {
        Self { scheduler: Some(Scheduler::Refined), model: Model::Exact, protocol: Protocol::Priced, ..Self::default() }
    }

    /// Refuses values out of range and combinations that make no sense.
    pub fn check(&self) -> Result<(), Invalid> {
        Invalid::unless_within("rho", self.rho, 0.0..=1e9)?;
        Invalid::unless_within("max-iterations", self.max_iterations, 1..=100_000)?;
        Invalid::unless_within("restarts", self.restarts, 1..=10_000)?;
        Invalid::unless_within("first equaliser", self.first_equaliser, 1e-20..=1e20)?;
        match (self.csi, self.scheduler) {
            (Csi::Perfect, Some(scheduler)) if !matches!(scheduler, Scheduler::Orthogonal | Scheduler::Refined) => {
                Err(Invalid::new(format_args!(
                    "scheduler `{scheduler}` makes no sense with perfect CSI, which gives every user a pilot of its \
                     own; leave one of the two out"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Whether a site's knowledge reaches users that it does not serve. A peer then cannot work out the
    /// interference from w alone, so the sender must say what it leaks.
    pub(crate) fn knows_every_user(&self) -> bool {
        self.model == Model::Exact || self.csi == Csi::Perfect
    }

    /// Whether the second exchange of a round carries leaks.
    pub fn sends_leaks(&self) -> bool {
        self.knows_every_user() || self.protocol == Protocol::Priced
    }
}
