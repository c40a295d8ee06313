//! The processes that `run` starts.
//!
//! A child gets its file on standard input, so none is left on disk. It beats an empty line on standard output ten
//! times a second. That tells the parent that it is not frozen, and ends the child once the parent is gone.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use tracing::level_filters::LevelFilter;

use crate::{LogFormat, ProcessFlags};

const BEAT: Duration = Duration::from_millis(100);

/// The child's side.
pub fn beat_while_parent_lives() {
    thread::spawn(|| {
        while writeln!(io::stdout()).is_ok() {
            thread::sleep(BEAT);
        }
        std::process::exit(1);
    });
}

/// The parent's side. The child is killed when this is dropped.
pub struct Child {
    process: std::process::Child,
    lines: Receiver<String>,
}

/// What a child did instead of answering.
pub enum Silence {
    Exited(ExitStatus),
    Frozen,
}

impl Child {
    pub fn start(
        subcommand: &str,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
        flags: ProcessFlags,
        write_file: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([subcommand, "-", "--child"]).args(arguments.into_iter().map(Into::into));
        command.arg(format!("--log-level={}", flags.log_level.unwrap_or(LevelFilter::WARN)));
        command.args((flags.log_format == LogFormat::Json).then_some("--log-format=json"));
        command.args(flags.threads.map(|threads| format!("--threads={threads}")));
        // In a group of its own, a child does not get Ctrl-C, and the kernel hangs up on it if it is left frozen.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut file = Vec::new();
        write_file(&mut file)?;

        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let (sender, lines) = mpsc::channel();
        let mut child = Self { process: spawned.with_context(|| format!("cannot start {subcommand}"))?, lines };
        let (mut stdin, stdout) =
            child.process.stdin.take().zip(child.process.stdout.take()).context("no pipes to the child")?;
        // A child that does not take its file shows that by its silence.
        thread::spawn(move || stdin.write_all(&file));
        thread::spawn(move || {
            BufReader::new(stdout).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(child)
    }

    /// The next line that is not a beat. The child counts as frozen after `timeout` without any.
    pub fn line(&mut self, timeout: Duration) -> Result<String, Silence> {
        // Counted in beats, so that time in which this process was itself suspended does not count.
        let mut silent = Duration::ZERO;
        while silent < timeout.max(10 * BEAT) {
            match self.lines.recv_timeout(BEAT) {
                Ok(line) if line.is_empty() => silent = Duration::ZERO,
                Ok(line) => return Ok(line),
                Err(RecvTimeoutError::Timeout) => silent += BEAT,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(self.process.wait().map_or(Silence::Frozen, Silence::Exited));
                }
            }
        }
        Err(Silence::Frozen)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.process.kill().and_then(|()| self.process.wait()));
    }
}
