//! `hcran split`.

use std::path::PathBuf;

use hcran_common::Key;
use hcran_files::{Split, atomic};

use crate::cli::compose::Compose;
use crate::cli::flags::{ClusterFlags, InputFlags, JsonFlag, NeighbourFlag, ReplanFlag};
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
    /// Also write compose.yml, with a container for each file
    #[arg(long)]
    compose: bool,
    /// With --compose: use mutual TLS, with the folder that `hcran certs` is to make from network.json
    #[arg(long, value_name = "DIR", requires = "compose")]
    tls: Option<PathBuf>,
    #[command(flatten)]
    clusters: ClusterFlags,
    #[command(flatten)]
    neighbours: NeighbourFlag,
    #[command(flatten)]
    replan: ReplanFlag,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        let mut settings = self.clusters.settings()?;
        (settings.neighbour_db, settings.replan_every) = (self.neighbours.neighbour_db, self.replan.replan_every);
        let input = settings.check().and_then(|()| self.input.load(&settings))?;
        Split::check_fits(&input.drop)?;
        let split = Split::new(&input.drop, Key::new(input.drop.seed()), self.fronthaul).under(&settings)?;
        let (mut paths, compose) = (split.paths(&self.out), self.out.join("compose.yml"));
        paths.extend(self.compose.then(|| compose.clone()));
        keep_apart(&self.input.input, &paths)?;
        let mut stale = split.write_folder(&self.out)?;
        if self.compose {
            let roster = input.drop.network().roster();
            let file = Compose::new(roster.nodes(), split.fronthauls(), &self.out, self.tls.as_deref())?;
            atomic::write_bytes(&compose, file.to_string())?;
        } else if Compose::wrote(&compose) {
            std::fs::remove_file(&compose)?;
            stale.push(compose);
        }
        for stale in stale {
            tracing::warn!("removed {}, a part of an earlier split", stale.display());
        }
        self.json.wrote(&paths)
    }
}
