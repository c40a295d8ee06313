//! `hcran sweep`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use hcran_common::Invalid;
use hcran_files::{Overrides, text};
use hcran_study::{Row, Shard, Study, Summary};

use crate::cli::flags::{JsonFlag, MethodFlags, duration};
use crate::{Amendments, Progress, sweep};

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
                let text = format_args!("shard done; when all are, run: hcran merge {}", argument(&self.out));
                self.json.print(serde_json::json!({"shard": self.shard.map(|shard| shard.to_string())}), text)
            }
        }
    }

    fn study(&self) -> Result<Study, Invalid> {
        let settings = self.method.unchecked()?;
        let (study, warning) =
            self.scenario.as_deref().map(|path| Amendments::base(path, &settings)).transpose()?.unzip();
        warning.flatten().inspect(|warning| tracing::warn!("{warning}"));
        let varied = |word: &String| {
            let refuse = || Invalid::field("‹vary›", text::excerpt(word), "KEY=A,B,…");
            word.split_once('=').map(|(key, values)| (key.to_owned(), values.to_owned())).ok_or_else(refuse)
        };
        let amendments = Amendments {
            settings,
            overrides: Overrides::parse(&self.set)?,
            vary: self.vary.iter().map(varied).collect::<Result<_, _>>()?,
            schemes: self.scheme.clone(),
            plots: self.plot.clone(),
            backhaul_delay: self.backhaul_delay,
            drops: self.drops,
            draws: self.draws,
            seed: self.seed,
            stage1_only: self.stage1_only,
        };
        amendments.apply(study.unwrap_or_default())
    }
}

/// `path` as one argument of a shell's command, and no flag.
fn argument(path: &Path) -> String {
    let name = path.to_string_lossy();
    let name = if name.starts_with('-') { format!("./{name}") } else { name.into_owned() };
    shlex::try_quote(&name).map_or_else(|_| name.clone(), Into::into)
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
