//! Flags that several commands share.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use hcran_common::pilots::Plan;
use hcran_common::{Csi, Invalid, Model, Objective, Protocol, Scheduler, Settings, quantise};
use hcran_files::{Input, Overrides};
use hcran_proto::{Credentials, Pace, Role};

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
fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 2s or 5ms"))
}

#[derive(Args)]
pub struct InputFlags {
    /// A scenario (.toml) or a drop (.json) [default: the paper's scenario]
    pub input: Option<PathBuf>,
    /// The seed of everything that is random
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Overrides a scenario key; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl InputFlags {
    pub fn load(&self) -> Result<Input, Invalid> {
        let input = Input::load(self.input.as_deref(), &Overrides::parse(&self.set)?, self.seed)?;
        let network = input.drop.network();
        if !Plan::is_fixed(network) && network.users().iter().any(|user| user.pilot.is_some()) {
            tracing::warn!("{}: only some served users have a pilot, so all are scheduled anew", self.name());
        }
        Ok(input)
    }

    /// What to call the input in a message.
    pub fn name(&self) -> String {
        self.input.as_ref().map_or_else(|| "the scenario".to_owned(), |path| path.display().to_string())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Method")]
pub struct MethodFlags {
    /// Short for --scheduler refined --model exact --protocol priced
    #[arg(long)]
    best: bool,
    /// How pilots are assigned [default: psa, or a drop's own pilots]
    #[arg(long, ignore_case = true, value_parser = one_of::<Scheduler>(Scheduler::NAMES))]
    scheduler: Option<Scheduler>,
    /// The second moments that the beams are designed for [default: paper]
    #[arg(long, ignore_case = true, value_parser = one_of::<Model>(Model::NAMES))]
    model: Option<Model>,
    /// What the nodes exchange [default: paper]
    #[arg(long, ignore_case = true, value_parser = one_of::<Protocol>(Protocol::NAMES))]
    protocol: Option<Protocol>,
    /// What the sites know of the channels
    #[arg(long, ignore_case = true, value_parser = one_of::<Csi>(Csi::NAMES), default_value_t = Settings::default().csi)]
    csi: Csi,
    /// What is maximised
    #[arg(long, ignore_case = true, value_parser = one_of::<Objective>(Objective::NAMES), default_value_t = Settings::default().objective)]
    objective: Objective,
    /// Stop at this step in W; in the priced protocol, at this relative gain
    #[arg(long, allow_negative_numbers = true, default_value_t = Settings::default().rho)]
    rho: f64,
    /// The most rounds from one start
    #[arg(long, value_name = "N", default_value_t = Settings::default().max_iterations)]
    max_iterations: u32,
    /// Keep the best of N starts: the usual one, then random ones
    #[arg(long, value_name = "N", default_value_t = Settings::default().restarts)]
    restarts: u32,
}

impl MethodFlags {
    pub fn settings(&self) -> Result<Settings, Invalid> {
        let base = if self.best { Settings::best() } else { Settings::default() };
        let mut settings = base;
        settings.scheduler = self.scheduler.or(base.scheduler);
        settings.model = self.model.unwrap_or(base.model);
        settings.protocol = self.protocol.unwrap_or(base.protocol);
        if self.best && settings != base {
            let meaning = "--scheduler refined --model exact --protocol priced";
            return Err(Invalid::new(format_args!(
                "--best means {meaning}, and another flag contradicts it; spell out all three"
            )));
        }
        (settings.csi, settings.objective) = (self.csi, self.objective);
        (settings.rho, settings.max_iterations, settings.restarts) = (self.rho, self.max_iterations, self.restarts);
        settings.check().map(|()| settings)
    }
}

/// The arguments from which [`MethodFlags`] gives `settings`.
pub fn method_arguments(settings: &Settings) -> Vec<String> {
    let Settings { scheduler, model, protocol, csi, objective, rho, max_iterations, restarts, .. } = settings;
    let always = format!(
        "--model={model} --protocol={protocol} --csi={csi} --objective={objective} --rho={rho:e} \
         --max-iterations={max_iterations} --restarts={restarts}"
    );
    always.split(' ').map(String::from).chain(scheduler.map(|scheduler| format!("--scheduler={scheduler}"))).collect()
}

#[derive(Args)]
#[command(next_help_heading = "Timing")]
pub struct PaceFlags {
    /// How long to wait for a node that makes no progress
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "10s")]
    timeout: Duration,
    /// Delays every message between processes
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "0")]
    backhaul_delay: Duration,
}

impl PaceFlags {
    pub fn pace(&self) -> Result<Pace, Invalid> {
        Pace::new(self.timeout, self.backhaul_delay)
    }
}

/// The arguments from which [`PaceFlags`] gives `pace`.
pub fn pace_arguments(pace: Pace) -> Vec<String> {
    vec![
        format!("--timeout={}ns", pace.timeout().as_nanos()),
        format!("--backhaul-delay={}ns", pace.delay().as_nanos()),
    ]
}

#[derive(Args)]
pub struct TimingFlags {
    #[command(flatten)]
    pub pace: PaceFlags,
    /// Return the best beams so far this long after the first round began
    #[arg(long, value_name = "DURATION", value_parser = duration, help_heading = "Timing")]
    pub deadline: Option<Duration>,
}

#[derive(Args)]
pub struct TlsFlag {
    /// Use mutual TLS, with the folder that `hcran certs` made
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
}

impl TlsFlag {
    pub fn credentials(&self, role: Role) -> Result<Option<Credentials>, Invalid> {
        self.tls.as_deref().map(|folder| Credentials::read(folder, role)).transpose()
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
        Ok(if self.json { crate::print(json) } else { crate::print(text) }?)
    }

    /// Says that `paths` were written.
    pub fn wrote(&self, paths: &[PathBuf]) -> anyhow::Result<()> {
        let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
        self.print(serde_json::json!({ "files": names }), format_args!("wrote {}", names.join(", ")))
    }
}
