//! `hcran rrh`.

use std::ops::ControlFlow;
use std::path::PathBuf;

use hcran_bbu_pool::{Rrhs, Weights};
use hcran_files::NodeFile;
use hcran_proto::{GrpcDialer, Role, describe_status};

use crate::Error;
use crate::cli::flags::{PaceFlags, TlsFlag};
use crate::cli::service::{block_on, shutdown_signal};

#[derive(clap::Args)]
pub struct Flags {
    /// rrhs.json, from `hcran split --fronthaul`
    file: PathBuf,
    /// Where their BBU pool listens
    #[arg(long, value_name = "URL")]
    bbu_pool: String,
    /// Take part in one run, print the weights as JSON and exit
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    tls: TlsFlag,

    #[command(flatten)]
    pace: PaceFlags,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        let (file, pace) = (NodeFile::read(&self.file)?, self.pace.pace()?);
        block_on(async {
            let shutdown = shutdown_signal()?;
            let dialer = GrpcDialer::new(self.tls.credentials(Role::Rrh, Some(&file.name()))?);
            let rrhs =
                Rrhs::dial(file, &dialer, &self.bbu_pool, pace).map_err(|error| error.within(self.file.display()))?;
            tokio::select! {
                ended = self.take_part(&rrhs) => ended,
                () = shutdown => Ok(()),
            }
        })
    }

    async fn take_part(&self, rrhs: &Rrhs) -> anyhow::Result<()> {
        let each_run = |weights: Vec<Weights>| {
            tracing::info!(rrhs = weights.len(), "weights received");
            if self.once { ControlFlow::Break(weights) } else { ControlFlow::Continue(()) }
        };
        let weights = rrhs.serve(each_run).await.map_err(|status| {
            Error::node(format!("the fronthaul to {}", self.bbu_pool), 0, describe_status(&status))
        })?;
        Ok(crate::cli::print(weights.iter().flat_map(links).collect::<serde_json::Value>())?)
    }
}

fn links(weights: &Weights) -> impl Iterator<Item = serde_json::Value> {
    weights.users.iter().map(|(user, w)| {
        serde_json::json!({"site": weights.site, "user": user, "w": w.iter().map(|w| [w.re, w.im]).collect::<Vec<_>>()})
    })
}
