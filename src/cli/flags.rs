//! Flags that several commands share.

use std::borrow::Cow;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use hcran_common::{
    Beams, Clusters, Csi, Estimator, Invalid, Model, Objective, Protocol, Scheduler, Settings, quantise,
};
use hcran_files::text::excerpt;
use hcran_files::{Input, Overrides};
use hcran_proto::{Credentials, Pace, Role};
use hcran_study::parse_values;

/// A parser that lists `names` in the help and in completions.
fn one_of<T: FromStr<Err = Invalid> + Clone + Send + Sync + 'static>(
    names: &'static [&str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(names).try_map(|name| name.parse::<T>())
}

pub fn weight_bits() -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(i64::from(*quantise::BITS.start())..=i64::from(*quantise::BITS.end()))
}

/// Reads `2s`, `5ms`, `0.5s` or a bare `0`.
pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 2s or 5ms"))
}

/// Users and ranges of them, between commas.
pub fn indices(text: &str) -> Result<Vec<usize>, Invalid> {
    let index = |word: &str| {
        let refuse = |_| Invalid::field("‹users›", excerpt(text), "indices from 0 and ranges, such as 0,3,7-9");
        word.trim().parse::<u32>().map(f64::from).map_err(refuse)
    };
    let indices = parse_values("‹users›", &text.replace('-', ":"), index)?;
    Ok(indices.into_iter().map(|index| index as usize).collect())
}

#[derive(Args)]
pub struct InputFlags {
    /// A scenario (.toml) or a drop (.json or .npz) [default: the paper's scenario]
    pub input: Option<PathBuf>,
    /// The seed of everything that is random [default: 0]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Change a key of the network, such as users=20 or noise_dbm=-94; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl InputFlags {
    /// The input, with the clusters and the links of `settings`.
    pub fn load(&self, settings: &Settings) -> Result<Input, Invalid> {
        let input = Input::load(self.input.as_deref(), &Overrides::parse(&self.set)?, self.seed.unwrap_or(0))?;
        let Cow::Owned(clustered) = input.clustered(settings)? else { return Ok(input) };
        let has_pilots = |input: &Input| input.drop.network().users().iter().any(|user| user.pilot.is_some());
        if settings.scheduler.is_none() && has_pilots(&input) && !has_pilots(&clustered) {
            tracing::warn!("{}: its pilots belong to its own clusters, and are scheduled anew", input.name());
        }
        Ok(clustered)
    }
}

#[derive(Args)]
pub struct ClusterFlags {
    /// Who serves whom: as the input has it, each user's strongest sites, or all that reach it
    #[arg(long, ignore_case = true, value_parser = one_of::<Clusters>(Clusters::NAMES), default_value_t = Settings::default().clusters)]
    clusters: Clusters,
    /// With --clusters strongest, how far below a user's best RRH another may be and still serve it
    #[arg(long, value_name = "DB", allow_negative_numbers = true, default_value_t = Settings::default().cluster_db)]
    cluster_db: f64,
}

impl ClusterFlags {
    /// The default settings with these clusters.
    pub fn settings(&self) -> Result<Settings, Invalid> {
        let mut settings = Settings::default();
        (settings.clusters, settings.cluster_db) = (self.clusters, self.cluster_db);
        settings.check().map(|()| settings)
    }
}

#[derive(Args)]
pub struct NeighbourFlag {
    /// Link a site and a user only if the site at full power reaches it this far above the noise; the rest counts as
    /// noise, and nodes talk only to their neighbours [default: every link]
    #[arg(long, value_name = "DB", allow_negative_numbers = true)]
    pub neighbour_db: Option<f64>,
}

#[derive(Args)]
pub struct ReplanFlag {
    /// Measure the gains anew after every N slots, and let the clusters and the pilots follow [default: never]
    #[arg(long, value_name = "N")]
    pub replan_every: Option<u32>,
}

/// The flags on which the pilots and the rates of given beams depend.
#[derive(Args)]
#[command(next_help_heading = "Method")]
pub struct KnowledgeFlags {
    /// Use our best method and not the paper's: --scheduler refined --model exact, and --protocol priced unless it is tracking
    #[arg(long)]
    best: bool,
    /// How pilots are assigned [default: psa, or a drop's own pilots]
    #[arg(long, ignore_case = true, value_parser = one_of::<Scheduler>(Scheduler::NAMES))]
    scheduler: Option<Scheduler>,
    /// Whether a site uses only its own users' estimates (paper), or those of all (exact) [default: paper]
    #[arg(long, ignore_case = true, value_parser = one_of::<Model>(Model::NAMES))]
    model: Option<Model>,
    /// What the sites know: estimates from pilots, or the true channels with (perfect) or without (known) the cost of pilots
    #[arg(long, ignore_case = true, value_parser = one_of::<Csi>(Csi::NAMES), default_value_t = Settings::default().csi)]
    csi: Csi,
    /// Which pilots a slot's estimates rest on: the last usable ones, or all so far [default: latest; with --best,
    /// predictive]
    #[arg(long, ignore_case = true, value_parser = one_of::<Estimator>(Estimator::NAMES))]
    estimator: Option<Estimator>,
    /// What is maximised: the sum of the users' SE, or a fairer mean
    #[arg(long, ignore_case = true, value_parser = one_of::<Objective>(Objective::NAMES), default_value_t = Settings::default().objective)]
    objective: Objective,
    /// With --objective alpha-fair: 0 is the sum, 1 proportional fairness, 2 the harmonic mean, and 10 near max-min
    #[arg(long, allow_negative_numbers = true, default_value_t = Settings::default().alpha)]
    alpha: f64,
    /// The most streams of a user [default: its antennas]
    #[arg(long, value_name = "N")]
    streams: Option<u32>,
    #[command(flatten)]
    clusters: ClusterFlags,
    #[command(flatten)]
    neighbours: NeighbourFlag,
}

impl KnowledgeFlags {
    /// The settings under `protocol`, unchecked.
    pub fn settings(&self, protocol: Option<Protocol>) -> Result<Settings, Invalid> {
        let mut settings = Settings::of_method(self.best, self.scheduler, self.model, protocol)?;
        (settings.csi, settings.objective, settings.alpha) = (self.csi, self.objective, self.alpha);
        (settings.clusters, settings.cluster_db) = (self.clusters.clusters, self.clusters.cluster_db);
        (settings.neighbour_db, settings.estimator, settings.streams) =
            (self.neighbours.neighbour_db, self.estimator, self.streams);
        Ok(settings)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Method")]
pub struct MethodFlags {
    #[command(flatten)]
    knowledge: KnowledgeFlags,
    /// What the nodes exchange: beams (paper) or prices (priced) in rounds, or averages while each slot gets new beams (tracking) [default: paper]
    #[arg(long, ignore_case = true, value_parser = one_of::<Protocol>(Protocol::NAMES))]
    protocol: Option<Protocol>,
    /// Optimised beams, or those of a linear baseline
    #[arg(long, ignore_case = true, value_parser = one_of::<Beams>(Beams::NAMES), default_value_t = Settings::default().beams)]
    beams: Beams,
    /// Stop at this step in W [default: 0.001 at the paper's power limits, and in proportion at others]; in the priced
    /// protocol, at this relative gain, and under max-min at this gap [default: 0.001]
    #[arg(long, allow_negative_numbers = true)]
    rho: Option<f64>,
    /// The most rounds from one start
    #[arg(long, value_name = "N", default_value_t = Settings::default().max_iterations)]
    max_iterations: u32,
    /// Keep the best of N starts: the usual one, then random ones
    #[arg(long, value_name = "N", default_value_t = Settings::default().restarts)]
    restarts: u32,
    /// With --protocol tracking, the slots from one of a node's messages to the next
    #[arg(long, value_name = "N", default_value_t = Settings::default().exchange_every)]
    exchange_every: u32,
    /// So many neighbouring subcarriers share their weights
    #[arg(long, value_name = "N", default_value_t = Settings::default().bundle)]
    bundle: u32,
    #[command(flatten)]
    replan: ReplanFlag,
}

impl MethodFlags {
    pub fn settings(&self) -> Result<Settings, Invalid> {
        self.unchecked().and_then(|settings| settings.check().map(|()| settings))
    }

    /// The settings, which a sweep's schemes may yet make sense of.
    pub fn unchecked(&self) -> Result<Settings, Invalid> {
        let mut settings = self.knowledge.settings(self.protocol)?;
        (settings.max_iterations, settings.restarts) = (self.max_iterations, self.restarts);
        self.rho.map_or(Ok(()), |rho| settings.set("rho", &rho.to_string()))?;
        (settings.exchange_every, settings.beams, settings.bundle) = (self.exchange_every, self.beams, self.bundle);
        settings.replan_every = self.replan.replan_every;
        Ok(settings)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Timing")]
pub struct PaceFlags {
    /// How long to wait for a node that makes no progress
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "10s")]
    timeout: Duration,
    /// Delay every message between processes, such as by 5ms
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "0")]
    backhaul_delay: Duration,
}

impl PaceFlags {
    pub fn pace(&self) -> Result<Pace, Invalid> {
        Pace::new(self.timeout, self.backhaul_delay)
    }
}

#[derive(Args)]
pub struct TimingFlags {
    #[command(flatten)]
    pub pace: PaceFlags,
    /// Return the best beams so far this long after the first round or slot began
    #[arg(long, value_name = "DURATION", value_parser = duration, help_heading = "Timing")]
    pub deadline: Option<Duration>,
    /// With --protocol tracking over gRPC, let the slots follow the clock
    #[arg(long, help_heading = "Timing")]
    pub realtime: bool,
    /// With --protocol tracking over gRPC, leave the beams with the nodes; the result then has no rates
    #[arg(long, help_heading = "Timing")]
    pub unscored: bool,
}

#[derive(Args)]
pub struct TlsFlag {
    /// Use mutual TLS, with the folder that `hcran certs` made
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
}

impl TlsFlag {
    /// Those of the process of this `name`, or else of its `role`.
    pub fn credentials(&self, role: Role, name: Option<&str>) -> Result<Option<Credentials>, Invalid> {
        let read = |folder| {
            name.map_or_else(|| Credentials::read(folder, role), |name| Credentials::read_own(folder, role, name))
        };
        self.tls.as_deref().map(read).transpose()
    }

    /// The files in its folder.
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.tls.iter().flat_map(std::fs::read_dir).flatten().flatten().map(|entry| entry.path())
    }
}

/// For the commands whose product is files.
#[derive(Args)]
pub struct JsonFlag {
    /// Say what was written as JSON, and put nothing else on standard output
    #[arg(long)]
    json: bool,
}

impl JsonFlag {
    pub fn print(&self, json: serde_json::Value, text: impl std::fmt::Display) -> anyhow::Result<()> {
        Ok(if self.json { crate::cli::print(json) } else { crate::cli::print(text) }?)
    }

    /// Says that `paths` were written.
    pub fn wrote(&self, paths: &[PathBuf]) -> anyhow::Result<()> {
        let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
        self.print(serde_json::json!({ "files": names }), format_args!("wrote {}", names.join(", ")))
    }
}
