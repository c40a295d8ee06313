//! The settings that are one of a few words.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Value;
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

        impl Value for $name {
            const WORDS: &[&str] = Self::NAMES;

            fn parse(_key: &str, text: &str) -> Result<Self, Invalid> {
                text.parse()
            }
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
    /// What the nodes exchange.
    Protocol {
        /// Section IV-C: (f, u), one QCQP, then w.
        Paper = "paper",
        /// Prices, many local steps, then leaks.
        Priced = "priced",
        /// No rounds: fresh beams in every slot, on the peers' last averaged prices and leaks.
        Tracking = "tracking",
    }
}

choice! {
    /// What the sites know of the channels.
    Csi {
        /// MMSE estimates from shared pilots.
        Estimated = "estimated",
        /// Every channel, at the cost of one pilot per user.
        Perfect = "perfect",
        /// Every channel, with no pilot sent or charged.
        Known = "known",
    }
}

choice! {
    /// What Stage II maximises.
    Objective {
        /// The weighted sum of the users' SE.
        Sum = "sum",
        /// The weighted geometric mean of the users' SE.
        ProportionalFair = "proportional-fair",
        /// The weighted sum of SE^(1 − α) / (1 − α).
        AlphaFair = "alpha-fair",
        /// The least SE divided by its weight. It has steps of its own, on the priced protocol's messages.
        MaxMin = "max-min",
    }
}

choice! {
    /// Where the beams come from. The baselines need no exchange, and share one power allocation.
    Beams {
        /// Stage II.
        Optimised = "optimised",
        /// Maximum ratio.
        Mr = "mr",
        /// Regularised zero forcing.
        Rzf = "rzf",
        /// Partial minimum mean square error.
        Mmse = "mmse",
    }
}

choice! {
    /// Who serves whom.
    Clusters {
        /// The drop's own, or the scenario's by distance.
        Given = "given",
        /// Chosen from the gains.
        Strongest = "strongest",
        /// Every RRH of a user's pool that has a live link to it, with no cap.
        All = "all",
    }
}

choice! {
    /// Which pilots a slot's estimates rest on.
    Estimator {
        /// The last usable ones of that subcarrier alone, aged by the users' speed.
        Latest = "latest",
        /// All that were heard so far, over slots and subcarriers. It is not told the speed.
        Predictive = "predictive",
    }
}
