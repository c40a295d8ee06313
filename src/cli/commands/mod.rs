//! One file per subcommand.

mod certs;
mod coordinator;
mod draw;
mod evaluate;
mod export;
mod figures;
mod health;
mod import;
mod merge;
mod report;
mod rrh;
mod run;
mod schedule;
mod solve;
mod split;
mod sweep;

use clap::{CommandFactory, Subcommand};
use hcran_proto::Role;
use tracing::level_filters::LevelFilter;

use crate::Progress;
use crate::cli::ProcessFlags;
use crate::cli::service::NodeFlags;

#[derive(Subcommand)]
pub enum Command {
    /// Do what `solve` does over gRPC, with each node as a process of its own
    #[command(after_help = "Example:\n  hcran run --best --set cells=3 --report run.html")]
    Run(run::Flags),
    /// Assign pilots, design beams and score them, in one process
    #[command(after_help = "Example:\n  hcran solve --seed 7 --set users=20 --json")]
    Solve(solve::Flags),
    /// Assign pilots only
    #[command(after_help = "Example:\n  hcran schedule --scheduler refined")]
    Schedule(schedule::Flags),
    /// Score your own beams, and say which limits they break
    #[command(after_help = "Example:\n  hcran evaluate drop.json --weights mine.npy --model exact")]
    Evaluate(evaluate::Flags),
    /// Draw one network and write it as a drop
    #[command(after_help = "Example:\n  hcran drop --seed 7 --out drop.json")]
    Drop(draw::Flags),
    /// Write one file for each process, with only what that process may know
    #[command(after_help = "Example:\n  hcran split --seed 7 --out parts")]
    Split(split::Flags),
    /// Serve a pool of baseband units (BBU), which drives radio heads
    #[command(after_help = "Example:\n  hcran bbu-pool parts/bbu-pool.json --listen 127.0.0.1:50051")]
    BbuPool(NodeFlags),
    /// Serve one macro base station (MBS)
    #[command(after_help = "Example:\n  hcran mbs-node parts/mbs-0.json --listen 127.0.0.1:50052")]
    MbsNode(NodeFlags),
    /// Assign pilots, and drive running nodes
    #[command(
        after_help = "Example:\n  hcran coordinator parts/network.json --bbu-pool http://127.0.0.1:50051 --mbs http://127.0.0.1:50052"
    )]
    Coordinator(coordinator::Flags),
    /// Emulate the radio heads (RRH) at the far end of a pool's fronthaul
    #[command(after_help = "Example:\n  hcran rrh parts/rrhs.json --bbu-pool http://127.0.0.1:50051")]
    Rrh(rrh::Flags),
    /// Make a drop, a network with its channels, from your arrays or gains
    #[command(
        after_help = "Example:\n  hcran import --rrh radio_heads.npz --mbs macro.npz --layout sionna --out drop.json"
    )]
    Import(import::Flags),
    /// Write a result's weights and SE as .npz, .mat or .csv
    #[command(after_help = "Example:\n  hcran export result.json --out beams.mat")]
    Export(export::Flags),
    /// Run a Monte Carlo study
    #[command(after_help = "Example:\n  hcran sweep --vary users=5,10,15 --scheme paper,best --drops 200 --out study")]
    Sweep(sweep::Flags),
    /// Join the shards of a sweep
    #[command(after_help = "Example:\n  hcran merge study")]
    Merge(merge::Flags),
    /// Draw the paper's Figures 3 to 9, and those of the manual
    #[command(after_help = "Example:\n  hcran figures --out figures")]
    Figures(figures::Flags),
    /// Write a result as one web page
    #[command(after_help = "Example:\n  hcran report result.json --out result.html")]
    Report(report::Flags),
    /// Make a CA, and a TLS identity for each process or role
    #[command(after_help = "Example:\n  hcran certs parts/network.json --out certs")]
    Certs(certs::Flags),
    /// Ask a node whether it serves
    #[command(after_help = "Example:\n  hcran health http://127.0.0.1:50051")]
    Health(health::Flags),
    /// Print shell completions
    #[command(after_help = "Example:\n  hcran completions bash > hcran.bash")]
    Completions {
        /// The shell to complete for
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub fn log_level(&self) -> LevelFilter {
        if matches!(self, Self::BbuPool(_) | Self::MbsNode(_) | Self::Rrh(_)) {
            LevelFilter::INFO
        } else {
            LevelFilter::WARN
        }
    }

    pub fn run(self, process: ProcessFlags, progress: &Progress) -> anyhow::Result<()> {
        match self {
            Self::Run(flags) => flags.run(process, progress),
            Self::Solve(flags) => flags.run(progress),
            Self::Schedule(flags) => flags.run(progress),
            Self::Evaluate(flags) => flags.run(progress),
            Self::Drop(flags) => flags.run(),
            Self::Split(flags) => flags.run(),
            Self::BbuPool(flags) => {
                flags.serve(process, Role::BbuPool, hcran_bbu_pool::routes, hcran_bbu_pool::SERVICES)
            }
            Self::MbsNode(flags) => flags.serve(process, Role::Mbs, hcran_mbs_node::routes, hcran_mbs_node::SERVICES),
            Self::Coordinator(flags) => flags.run(progress),
            Self::Rrh(flags) => flags.run(),
            Self::Import(flags) => flags.run(),
            Self::Export(flags) => flags.run(),
            Self::Sweep(flags) => flags.run(progress),
            Self::Merge(flags) => flags.run(),
            Self::Figures(flags) => flags.run(progress),
            Self::Report(flags) => flags.run(),
            Self::Certs(flags) => flags.run(),
            Self::Health(flags) => flags.run(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::cli::Cli::command(), "hcran", &mut script);
                Ok(crate::cli::print(String::from_utf8_lossy(&script))?)
            }
        }
    }
}
