//! The `hcran` command.

mod child;
mod commands;
mod flags;
mod paths;
mod results;
mod service;
mod summary;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use hcran_common::Invalid;
use hcran_coordinator::Failure;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use commands::Command;

/// Pilot scheduling and robust beamforming for a heterogeneous cloud RAN, run as a distributed system.
#[derive(Parser)]
#[command(version, after_help = "Example:\n  hcran run --best\n\nEach command's --help has more.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    process: ProcessFlags,
}

/// Flags of every command.
#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Process")]
struct ProcessFlags {
    /// Threads to compute on [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// off, error, warn, info or debug [default: info for a service, else warn]
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
    /// How logs are written to standard error
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Marks a child of `run`
    #[arg(long, global = true, hide = true)]
    child: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// A child process has already said what went wrong, and ended with this status.
#[derive(Debug)]
struct AlreadyReported(u8);

impl std::fmt::Display for AlreadyReported {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "exit status {}", self.0)
    }
}

impl std::error::Error for AlreadyReported {}

fn main() -> ExitCode {
    let Cli { command, process } = Cli::parse();
    if process.child {
        child::beat_while_parent_lives();
    }
    start_logging(process.log_level.unwrap_or(command.log_level()), process.log_format);
    let Err(error) = start_threads(process.threads).and_then(|()| command.run(process)) else {
        return ExitCode::SUCCESS;
    };
    if let Some(AlreadyReported(status)) = error.downcast_ref() {
        return ExitCode::from(*status);
    }
    let message = format!("{error:#}");
    let line = match process.log_format {
        LogFormat::Text => format!("error: {message}"),
        LogFormat::Json => serde_json::json!({"level": "ERROR", "fields": {"message": message}}).to_string(),
    };
    writeln!(std::io::stderr(), "{line}").unwrap_or_default();
    ExitCode::from(exit_status(&error))
}

/// 2 for bad input, 3 when a node fails, 1 otherwise.
fn exit_status(error: &anyhow::Error) -> u8 {
    match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Failure::Node { .. }), _) => 3,
        (Some(Failure::Input(_)), _) | (_, Some(hcran_study::Error::Input(_))) => 2,
        _ if error.is::<Invalid>() => 2,
        _ => 1,
    }
}

fn start_logging(level: LevelFilter, format: LogFormat) {
    let ours = Targets::new().with_target("hcran", level).with_default(level.min(LevelFilter::WARN));
    let layer =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        LogFormat::Json => layer.json().boxed(),
        LogFormat::Text if level > LevelFilter::WARN => layer.boxed(),
        LogFormat::Text => layer.without_time().boxed(),
    };
    tracing_subscriber::registry().with(layer).with(ours).init();
}

/// Without a count, the threads start only if some work needs them.
fn start_threads(threads: Option<u16>) -> anyhow::Result<()> {
    Ok(threads.map_or(Ok(()), |threads| rayon::ThreadPoolBuilder::new().num_threads(threads.into()).build_global())?)
}

/// Writes a line to standard output. A reader that has left, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> std::io::Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
