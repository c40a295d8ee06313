//! `hcran split`.

use std::path::PathBuf;

use hcran_common::Key;
use hcran_files::Split;

use crate::cli::flags::{ClusterFlags, InputFlags, JsonFlag};
use crate::cli::paths::keep_apart;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// The folder for network.json, bbu-pool.json, mbs-0.json, …
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Put the RRHs' channels into rrhs.json, for `hcran rrh`, and none into bbu-pool.json
    #[arg(long)]
    fronthaul: bool,
    #[command(flatten)]
    clusters: ClusterFlags,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        let input = self.input.load(&self.clusters.settings()?)?;
        let split = Split::new(&input.drop, Key::new(input.drop.seed()), self.fronthaul);
        let paths = split.paths(&self.out);
        keep_apart(&self.input.input, &paths)?;
        for stale in split.write_folder(&self.out)? {
            tracing::warn!("removed {}, a part of an earlier split", stale.display());
        }
        self.json.wrote(&paths)
    }
}
