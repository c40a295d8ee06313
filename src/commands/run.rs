//! `hcran run`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use hcran_common::network::NodeId;
use hcran_common::{Csi, Invalid, Key};
use hcran_coordinator::Failure;
use hcran_files::{Holder, Outcome, Split};

use crate::child::{Child, Silence};
use crate::flags::{self, InputFlags, MethodFlags, TimingFlags};
use crate::paths::keep_apart;
use crate::results::EvaluationFlags;
use crate::service::LISTENING;
use crate::{AlreadyReported, ProcessFlags};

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
        keep_apart(self.input.input.as_deref(), self.evaluation.paths().chain(self.trace.as_deref()))?;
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
            children
                .push(Child::start(command, ["--listen=0"], process, |out| split.write_node(Holder::Node(node), out))?);
        }
        let urls: Vec<String> =
            nodes.zip(&mut children).map(|(node, child)| url(node, child, pace.timeout())).collect::<Result<_, _>>()?;
        arguments.extend(
            urls.iter()
                .enumerate()
                .map(|(node, url)| format!("--{}={url}", if node == 0 { "bbu-pool" } else { "mbs" })),
        );
        if self.fronthaul {
            let arguments = flags::pace_arguments(pace).into_iter().chain([format!("--bbu-pool={}", urls[0])]);
            children.push(Child::start("rrh", arguments, process, |out| split.write_node(Holder::Rrhs, out))?);
        }
        arguments.extend(flags::pace_arguments(pace));
        arguments.extend(
            self.timing.deadline.map(|deadline| format!("--deadline={}", humantime::format_duration(deadline))),
        );
        arguments.extend(self.evaluation.weight_bits.map(|bits| format!("--weight-bits={bits}")));
        arguments.extend(["--json".to_owned(), format!("--input-name={}", self.input.name())]);
        let trace = self.trace.iter().map(|path| OsString::from_iter(["--trace=".as_ref(), path.as_os_str()]));
        let arguments = arguments.into_iter().map(OsString::from).chain(trace);
        let coordinator = Child::start("coordinator", arguments, process, |out| split.write_network(out))?;
        let outcome = outcome(coordinator, pace.timeout())?;
        drop(children);
        self.evaluation.conclude(outcome, &self.input, &input, &settings)
    }
}

/// Waits until the node listens.
fn url(node: NodeId, child: &mut Child, timeout: Duration) -> Result<String, Failure> {
    let url = child.line(timeout).ok().and_then(|line| Some(line.strip_prefix(LISTENING)?.to_owned()));
    url.ok_or_else(|| Failure::Node { node: node.to_string(), round: 0, cause: "it never listened".to_owned() })
}

/// Waits for the coordinator's result, and then for its end, since it may still have a trace to write.
fn outcome(mut coordinator: Child, timeout: Duration) -> anyhow::Result<Outcome> {
    let mut json = String::new();
    loop {
        match coordinator.line(timeout) {
            Ok(line) => json = line,
            Err(Silence::Frozen) => anyhow::bail!("the coordinator has been silent for {timeout:?}"),
            Err(Silence::Exited(status)) => match status.code() {
                Some(0) => return Ok(Outcome::parse(&json)?),
                Some(code @ 1..=3) => return Err(AlreadyReported(code as u8).into()),
                _ => anyhow::bail!("the coordinator ended without a result ({status})"),
            },
        }
    }
}
