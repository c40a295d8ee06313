//! `hcran report`.

use std::path::PathBuf;

use hcran_files::{Outcome, atomic};

use crate::cli::flags::JsonFlag;
use crate::cli::paths::keep_apart;

#[derive(clap::Args)]
pub struct Flags {
    /// A result, from --out or --json
    result: PathBuf,
    /// The page to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart([&*self.result], [&*self.out])?;
        atomic::write_bytes(&self.out, hcran_study::report::page(&Outcome::read(&self.result)?)?)?;
        self.json.wrote(&[self.out])
    }
}
