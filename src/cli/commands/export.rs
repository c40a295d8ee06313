//! `hcran export`.

use std::path::PathBuf;

use hcran_files::Outcome;
use hcran_interop::export::{Export, Target};

use crate::cli::flags::JsonFlag;
use crate::cli::paths::keep_apart;

#[derive(clap::Args)]
pub struct Flags {
    /// A result, from --out or --json
    result: PathBuf,
    /// The file to write: .npz, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: Target,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart([&*self.result], self.out.paths())?;
        let export = Export::new(&Outcome::read(&self.result)?).map_err(|error| error.within(self.result.display()))?;
        self.json.wrote(&export.write(&self.out)?)
    }
}
