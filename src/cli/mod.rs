//! The `hcran` command: flags and printing.

mod commands;
mod compose;
mod flags;
mod help;
pub mod output;
mod paths;
mod progress;
mod service;
pub mod summary;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::OnceLock;

use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::run::child;
use crate::{Error, Invalid, Progress};
use commands::Command;
pub use flags::indices;

static INTERPRETER: OnceLock<Option<(PathBuf, Vec<OsString>)>> = OnceLock::new();

/// Schedules pilots and designs downlink beams for a cloud RAN, in one process or as a distributed system.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  hcran solve --best --report result.html\n\nEach command has a short -h and a full --help."
)]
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
    #[arg(long, global = true, hide_short_help = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// off, error, warn, info or debug [default: info for a service, else warn]
    #[arg(long, global = true, hide_short_help = true, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
    /// How logs are written to standard error
    #[arg(long, global = true, hide_short_help = true, value_name = "FORMAT", default_value = "text")]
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

impl ProcessFlags {
    /// The same flags for the children of `run`.
    fn arguments(self) -> Vec<String> {
        let level = self.log_level.map(|level| format!("--log-level={level}"));
        let format = (self.log_format == LogFormat::Json).then(|| "--log-format=json".to_owned());
        level.into_iter().chain(format).chain(self.threads.map(|threads| format!("--threads={threads}"))).collect()
    }
}

/// Runs the command of this process's arguments.
pub fn main() -> ExitCode {
    main_in(std::env::args_os(), None).into()
}

/// Runs the command of `arguments`, and returns its exit status. An `interpreter` is the program and the arguments
/// that start this command again.
pub fn main_in(arguments: impl IntoIterator<Item = OsString>, interpreter: Option<(PathBuf, Vec<OsString>)>) -> u8 {
    let matches = help::arranged(Cli::command()).try_get_matches_from(arguments).map_err(help::hinted);
    let Cli { command, process } =
        matches.and_then(|matches| Cli::from_arg_matches(&matches)).unwrap_or_else(|error| error.exit());
    INTERPRETER.get_or_init(|| interpreter);
    let progress = Progress::default();
    let usual_level = if process.child { LevelFilter::WARN } else { command.log_level() };
    start_logging(process.log_level.unwrap_or(usual_level), process);
    if process.child {
        child::beat_while_parent_lives(progress.clone());
    } else if process.log_level.is_none_or(|level| level >= LevelFilter::INFO) {
        progress::show(progress.clone(), process.log_format == LogFormat::Text);
    }
    let Err(error) = start_threads(process.threads).and_then(|()| command.run(process, &progress)) else {
        return 0;
    };
    progress::hide();
    let (message, status) = explain(&error);
    let line = match process.log_format {
        LogFormat::Text => format!("error: {message}"),
        LogFormat::Json => serde_json::json!({"level": "ERROR", "fields": {"message": message}}).to_string(),
    };
    writeln!(std::io::stderr(), "{line}").unwrap_or_default();
    status
}

/// The program and the arguments that start this command.
fn launcher() -> std::io::Result<(PathBuf, Vec<OsString>)> {
    INTERPRETER.get().cloned().flatten().map_or_else(|| Ok((std::env::current_exe()?, Vec::new())), Ok)
}

/// The message, with options spelt as flags, and the exit status: 2 for bad input, 3 when a node fails, 1 otherwise.
fn explain(error: &anyhow::Error) -> (String, u8) {
    match (error.downcast_ref(), error.downcast_ref::<Invalid>()) {
        (Some(Error::Input(invalid)), _) | (_, Some(invalid)) => (as_flags(invalid).to_string(), 2),
        (Some(Error::Node { .. }), _) => (error.to_string(), 3),
        _ => (format!("{error:#}"), 1),
    }
}

fn as_flags(error: &Invalid) -> Invalid {
    error.respell(|name| format!("--{}", name.replace('_', "-")))
}

fn start_logging(level: LevelFilter, process: ProcessFlags) {
    let ours = Targets::new().with_target("hcran", level).with_default(level.min(LevelFilter::WARN));
    let ours = ours.with_target(progress::TARGET, LevelFilter::INFO);
    let layer =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = match process.log_format {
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
    progress::hide();
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
