//! `hcran merge`.

use std::path::PathBuf;

use crate::cli::flags::JsonFlag;

#[derive(clap::Args)]
pub struct Flags {
    /// The sweep's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Folders of shards that ran elsewhere; their batches are copied into the first
    #[arg(value_name = "MORE")]
    others: Vec<PathBuf>,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        super::sweep::announce(&crate::merge(&self.folder, &self.others)?, &self.folder, &self.json)
    }
}
