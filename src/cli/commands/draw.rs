//! `hcran drop`.

use std::path::PathBuf;

use crate::cli::flags::{ClusterFlags, InputFlags, JsonFlag};
use crate::cli::paths::keep_apart;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// The drop to write: .json, or .npz for the binary form with every slot's channels
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    clusters: ClusterFlags,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart(self.input.input.as_deref(), [&*self.out])?;
        let drop = self.input.load(&self.clusters.settings()?)?.drop;
        hcran_files::check_drop_fits(&self.out, &drop)?;
        hcran_files::write_drop(&self.out, &drop)?;
        self.json.wrote(&[self.out])
    }
}
