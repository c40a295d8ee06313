//! `hcran sweep`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use hcran_common::Invalid;
use hcran_files::{Input, Overrides, scenario, text};
use hcran_study::{Row, Scheme, Shard, Study, Summary, parse_values};

use crate::cli::flags::{JsonFlag, MethodFlags, duration};
use crate::{Progress, Settings, sweep};

#[derive(clap::Args)]
pub struct Flags {
    /// A scenario or a study (.toml), which flags override; or a drop (.json or .npz), whose fading is drawn anew [default: the paper's scenario]
    scenario: Option<PathBuf>,
    /// A scenario key, or backhaul_delay_ms, and its values or ranges such as 5:5:20; repeat it for a grid
    #[arg(long, value_name = "KEY=A,B,…")]
    vary: Vec<String>,
    /// The schemes to compare, each [NAME:]WORD+WORD…: paper, best, a value of a method flag such as refined or
    /// proportional-fair, or KEY=VALUE such as restarts=8 [default: the method of the other flags]
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', visible_alias = "schemes")]
    scheme: Vec<String>,
    /// Drops per point [default: 100]
    #[arg(long, value_name = "N")]
    drops: Option<u64>,
    /// The folder to write, to resume, or to add drops to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Run only part I of N; `hcran merge` joins the parts
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Channel draws for the sampled SE [default: 0, which skips it]
    #[arg(long, value_name = "N")]
    draws: Option<usize>,
    /// With slots, the delay of every message between nodes [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    backhaul_delay: Option<Duration>,
    /// Schedule pilots only
    #[arg(long)]
    stage1_only: bool,
    /// The plots to draw: metrics, convergence, backhaul, distribution or tradeoff
    #[arg(long, value_name = "A,B,…", value_delimiter = ',')]
    plot: Vec<String>,
    /// The seed from which each drop's seed follows [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Overrides a scenario key; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    json: JsonFlag,
    #[command(flatten)]
    method: MethodFlags,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        match sweep(&self.study()?, &self.out, self.shard, progress)? {
            Some(summary) => announce(&summary, &self.out, &self.json),
            None => {
                let text = format_args!("shard done; when all are, run: hcran merge {}", self.out.display());
                self.json.print(serde_json::json!({"shard": self.shard.map(|shard| shard.to_string())}), text)
            }
        }
    }

    fn study(&self) -> Result<Study, Invalid> {
        let settings = self.method.unchecked()?;
        let is_drop = |path: &Path| {
            path.extension().is_some_and(|end| ["json", "npz"].iter().any(|known| end.eq_ignore_ascii_case(known)))
        };
        let mut study = match self.scenario.as_deref() {
            None => Study::default(),
            Some(path) if is_drop(path) => over_fading(path)?,
            Some(path) => text::parse_file(path, |text| Study::parse(text, &settings))?,
        };
        let overrides = Overrides::parse(&self.set)?;
        study.apply(&overrides)?;
        self.backhaul_delay.into_iter().for_each(|delay| study.set_backhaul_delay(delay));
        let mut keys = Vec::new();
        for word in &self.vary {
            let (key, values) =
                word.split_once('=').ok_or_else(|| Invalid::field("--vary", text::excerpt(word), "KEY=A,B,…"))?;
            if Settings::KEYS.iter().any(|(setting, _)| *setting == key.replace('-', "_")) {
                return Err(Invalid::field(
                    "--vary",
                    format_args!("`{key}`"),
                    "a scenario key; compare methods with --scheme",
                ));
            }
            let key = Study::varied_key(key).map_err(|error| error.within("--vary"))?;
            let is_delay = key == "backhaul_delay_ms";
            if keys.contains(&key) || overrides.has(&key) || (is_delay && self.backhaul_delay.is_some()) {
                return Err(Invalid::field(
                    "--vary",
                    format_args!("`{key}` twice"),
                    "all its values in one list, and none in another flag",
                ));
            }
            let number = |text: &str| match duration(text) {
                Ok(delay) if is_delay => Ok(delay.as_nanos() as f64 / 1e6),
                _ => scenario::parse_number(&key, text),
            };
            let values = parse_values(&key, values, number);
            values.and_then(|values| study.vary(&key, values)).map_err(|error| error.within("--vary"))?;
            keys.push(key);
        }
        if !self.scheme.is_empty() {
            study.schemes = self.scheme.iter().map(|text| Scheme::parse(text, &settings)).collect::<Result<_, _>>()?;
        } else if study.schemes.is_empty() {
            study.schemes = vec![Scheme::named_after(settings)];
        }
        refuse_unused(settings, &study.schemes)?;
        if !self.plot.is_empty() {
            study.plots.clone_from(&self.plot);
        }
        study.drops = self.drops.unwrap_or(study.drops);
        study.draws = self.draws.unwrap_or(study.draws);
        study.seed = self.seed.unwrap_or(study.seed);
        study.stage1_only |= self.stage1_only;
        Ok(study)
    }
}

fn over_fading(path: &Path) -> Result<Study, Invalid> {
    let input = Input::load(Some(path), &Overrides::default(), 0)?;
    if (0..input.drop.network().sites().len())
        .any(|site| input.drop.given(site).is_some_and(|given| given.channel.is_some()))
    {
        tracing::warn!(
            "{}: a sweep draws new fading from its gains, and does not use its channels; `solve` does",
            path.display()
        );
    }
    Study::over_fading(&input)
}

/// Refuses a flag of the method that no scheme has a use for.
fn refuse_unused(flags: Settings, schemes: &[Scheme]) -> Result<(), Invalid> {
    let json = |settings: Settings| serde_json::to_value(settings).unwrap_or_default();
    let (given, lent): (_, Vec<_>) =
        (json(flags), schemes.iter().map(|scheme| json(flags.lent_to(&scheme.settings))).collect());
    let mut numbers = Settings::KEYS.iter().filter(|(_, words)| words.is_empty()).map(|&(key, _)| key);
    match numbers.find(|key| lent.iter().all(|settings| settings[key] != given[key])) {
        Some(key) => {
            Err(Invalid::new(format_args!("‹{key}› makes no sense with these schemes: none has a use for it")))
        }
        None => Ok(()),
    }
}

/// Warns of drops that could not run, and of whatever else is in doubt.
pub fn warn_of_failures(summary: &Summary, folder: &Path) {
    summary.warnings.iter().for_each(|warning| tracing::warn!("{}: {warning}", folder.display()));
    if let Some(first) = &summary.first_failure {
        let (count, folder) = (summary.failures, folder.display());
        tracing::warn!(
            "{folder}: {count} runs failed and are left out of the means; see `failed` in summary.csv. The first: {first}"
        );
    }
}

/// The 5th percentile beside `row`, and its difference from the first scheme's.
fn comparison(summary: &Summary, row: &Row) -> String {
    let is_beside =
        |other: &Row, metric: &str| (&other.point, &other.scheme, other.metric) == (&row.point, &row.scheme, metric);
    let percentile = summary.rows.iter().find(|other| row.metric != "failed" && is_beside(other, "p5_user_se"));
    let mut text = percentile.map(|percentile| format!("  5th percentile {:.2}", percentile.mean)).unwrap_or_default();
    if let Some(difference) = summary.differences.iter().find(|difference| is_beside(&difference.row, row.metric)) {
        text += &format!("  {:+.2} on {}", difference.row.mean, difference.baseline);
        text.extend(difference.interval.map(|[low, high]| format!(" (95%: {low:+.2} to {high:+.2})")));
    }
    text
}

/// Prints the main metric of every point and scheme, and where the rest is.
pub fn announce(summary: &Summary, folder: &Path, json: &JsonFlag) -> anyhow::Result<()> {
    const MOST_LINES: usize = 60;
    warn_of_failures(summary, folder);
    let rows_of = |metric: &str| summary.rows.iter().filter(|row| row.metric == metric).count();
    let has = |metric: &&str| rows_of(metric) >= rows_of("sum_se_bound").max(1);
    let metric = ["settled_se_realised", "sum_se_sampled", "sum_se_bound", "sum_mse_db"]
        .into_iter()
        .find(has)
        .unwrap_or("failed");
    let width = summary.rows.iter().map(|row| row.scheme.chars().count()).fold(6, usize::max).min(100);
    let mut text = format!(
        "{}{:<width$}  {metric}: mean ± standard error\n",
        summary.keys.iter().map(|key| format!("{key}  ")).collect::<String>(),
        "scheme"
    );
    for row in summary
        .rows
        .iter()
        .filter(|row| row.metric == metric || (row.metric == "failed" && row.mean > 0.0))
        .take(MOST_LINES)
    {
        text.extend(summary.keys.iter().zip(&row.point).map(|(key, value)| format!("{value:>0$}  ", key.len())));
        let figure = match row.standard_error {
            _ if row.metric == "failed" => format!("{:.0} of {} drops failed", row.mean * row.drops as f64, row.drops),
            Some(error) => format!("{:.2} ± {error:.2}", row.mean),
            None => format!("{:.2}", row.mean),
        };
        text += format!("{:<width$}  {figure:<14}{}", row.scheme, comparison(summary, row)).trim_end();
        text.push('\n');
    }
    let files = [&["summary.csv".to_owned(), "differences.csv".to_owned(), "drops.csv".to_owned()], &summary.plots[..]]
        .concat()
        .join(", ");
    json.print(serde_json::to_value(summary)?, format_args!("{text}wrote {files} in {}", folder.display()))
}
