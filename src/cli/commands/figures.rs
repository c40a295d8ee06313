//! `hcran figures`.

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use hcran_common::Settings;
use hcran_files::atomic;
use hcran_study::{FIGURES, Study};

use crate::cli::flags::JsonFlag;
use crate::{Progress, sweep};

#[derive(clap::Args)]
pub struct Flags {
    /// The folder to write, or to resume. Each figure gets a folder in it, with its study file
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Drops per point [default: 1000, and 40 of 400 slots for `delay`]
    #[arg(long, value_name = "N")]
    drops: Option<u64>,
    /// The seed from which each drop's seed follows
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Only these figures
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', value_parser = PossibleValuesParser::new(FIGURES.iter().map(|figure| figure.0)))]
    only: Vec<String>,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        let mut plots = Vec::new();
        for (name, text) in
            FIGURES.iter().filter(|(name, _)| self.only.is_empty() || self.only.iter().any(|only| only == name))
        {
            let (folder, mut study) = (self.out.join(name), Study::parse(text, &Settings::default())?);
            let text = text.replace(
                &format!("drops = {}", study.drops),
                &format!("drops = {}\nseed = {}", self.drops.unwrap_or(study.drops), self.seed),
            );
            (study.drops, study.seed) = (self.drops.unwrap_or(study.drops), self.seed);
            if let Some(summary) = sweep(&study, &folder, None, progress)? {
                super::sweep::warn_of_failures(&summary, &folder);
                plots.extend(summary.plots.iter().map(|plot| folder.join(plot)));
            }
            atomic::write_bytes(&folder.join("study.toml"), text)?;
        }
        self.json.wrote(&plots)
    }
}
