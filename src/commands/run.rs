//! `hcran run`. Each child gets its file on standard input and exits when that closes, so no file and no process
//! outlives this one, however it ends.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::Context;
use hcran_common::network::NodeId;
use hcran_common::{Csi, Invalid, Key};
use hcran_coordinator::Failure;
use hcran_files::{Holder, Outcome, Split};
use tracing::level_filters::LevelFilter;

use crate::flags::{self, InputFlags, MethodFlags, TimingFlags};
use crate::results::EvaluationFlags;
use crate::service::LISTENING;
use crate::{AlreadyReported, LogFormat, ProcessFlags};

/// Every node connects to every other, and a process may usually have 1,024 descriptors.
const MOST_NODES: usize = 128;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// Emulate the RRHs as one more process, so that the BBU pool holds only what came over the fronthaul
    #[arg(long)]
    fronthaul: bool,
    /// Log each message as a line of JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    timing: TimingFlags,
    #[command(flatten)]
    evaluation: EvaluationFlags,
}

impl Flags {
    pub fn run(self, process: ProcessFlags) -> anyhow::Result<()> {
        let (settings, pace) = (self.method.settings()?, self.timing.pace.pace()?);
        if self.fronthaul && settings.csi == Csi::Perfect {
            return Err(
                Invalid::new("--csi perfect makes no sense with --fronthaul, which carries only noisy pilots").into()
            );
        }
        let input = self.input.load()?;
        let nodes = input.drop.network().roster().nodes();
        Invalid::unless_within("nodes on one machine (`solve` has no such limit)", nodes.len(), 1..=MOST_NODES)?;
        let split = Split::new(&input.drop, Key::new(self.input.seed), self.fronthaul);

        let (mut children, mut arguments) = (Vec::new(), flags::method_arguments(&settings));
        for node in nodes.clone() {
            let command = if node == NodeId::BBU_POOL { "bbu-pool" } else { "mbs-node" };
            children.push(Process::start(command, ["--listen=0"], process, |out| {
                split.write_node(Holder::Node(node), out)
            })?);
        }
        let urls: Vec<String> =
            nodes.zip(&mut children).map(|(node, child)| child.url(node)).collect::<Result<_, _>>()?;
        arguments.extend(
            urls.iter()
                .enumerate()
                .map(|(node, url)| format!("--{}={url}", if node == 0 { "bbu-pool" } else { "mbs" })),
        );
        if self.fronthaul {
            let arguments = flags::pace_arguments(pace).into_iter().chain([format!("--bbu-pool={}", urls[0])]);
            children.push(Process::start("rrh", arguments, process, |out| split.write_node(Holder::Rrhs, out))?);
        }
        arguments.extend(flags::pace_arguments(pace));
        arguments.extend(
            self.timing.deadline.map(|deadline| format!("--deadline={}", humantime::format_duration(deadline))),
        );
        arguments.extend(self.evaluation.weight_bits.map(|bits| format!("--weight-bits={bits}")));
        arguments.extend(["--json".to_owned(), format!("--input-name={}", self.input.name())]);
        let trace = self.trace.iter().map(|path| OsString::from_iter(["--trace=".as_ref(), path.as_os_str()]));
        let arguments = arguments.into_iter().map(OsString::from).chain(trace);
        let outcome = Process::start("coordinator", arguments, process, |out| split.write_network(out))?.outcome()?;
        drop(children);
        self.evaluation.conclude(outcome, &self.input, &input, &settings)
    }
}

/// A child that is killed when this is dropped.
struct Process {
    child: Child,
    stdout: BufReader<ChildStdout>,
}

impl Process {
    fn start(
        subcommand: &str,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
        flags: ProcessFlags,
        write_file: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([subcommand, "-", "--exit-with-stdin"]).args(arguments.into_iter().map(Into::into));
        command.arg(format!("--log-level={}", flags.log_level.unwrap_or(LevelFilter::WARN)));
        command.args((flags.log_format == LogFormat::Json).then_some("--log-format=json"));
        command.args(flags.threads.map(|threads| format!("--threads={threads}")));
        // In a group of its own, a child does not get Ctrl-C, and the kernel hangs up on it if it is left frozen.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start {subcommand}"))?;
        let mut process =
            Self { stdout: BufReader::new(child.stdout.take().context("no pipe from the child")?), child };
        let mut stdin =
            BufWriter::with_capacity(1 << 16, process.child.stdin.as_mut().context("no pipe to the child")?);
        // A child that has died shows that when it is next read.
        drop(write_file(&mut stdin).and_then(|()| stdin.write_all(&[0])).and_then(|()| stdin.flush()));
        drop(stdin);
        Ok(process)
    }

    /// Waits until the node listens.
    fn url(&mut self, node: NodeId) -> Result<String, Failure> {
        let mut line = String::new();
        let url = self.stdout.read_line(&mut line).ok().and_then(|_| line.trim().strip_prefix(LISTENING));
        url.map(String::from).ok_or_else(|| Failure::Node {
            node: node.to_string(),
            round: 0,
            cause: "it exited before it listened".to_owned(),
        })
    }

    /// Waits for the coordinator's result.
    fn outcome(mut self) -> anyhow::Result<Outcome> {
        let mut json = String::new();
        self.stdout.read_to_string(&mut json)?;
        // `wait` would close it, and the child would take that for our death.
        let _stdin = self.child.stdin.take();
        let status = self.child.wait()?;
        match status.code() {
            Some(0) => Ok(Outcome::parse(&json)?),
            Some(code @ 1..=3) => Err(AlreadyReported(code as u8).into()),
            _ => anyhow::bail!("the coordinator ended without a result ({status})"),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}
