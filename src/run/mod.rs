//! Both stages over gRPC, with every node and the coordinator as a process of its own.

pub(crate) mod child;
mod coordinator;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use hcran_common::Key;
use hcran_common::network::NodeId;
use hcran_coordinator::Job;
use hcran_files::{Holder, Split};
use hcran_proto::Pace;

use crate::{Csi, Error, Input, Invalid, Options, Outcome, Progress, Protocol};
use child::{Child, News, Silence};
use coordinator::Coordinator;

/// Every node connects to every other, and a process may usually have 1,024 descriptors.
const MOST_NODES: usize = 128;
/// With neighbours, one pool may still have two connections to every MBS.
const MOST_SPARSE_NODES: usize = 400;

/// How [`run`] starts its processes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Processes {
    /// The `hcran` command, of this library's version. By default it is looked up on the `PATH`.
    pub program: PathBuf,
    /// The arguments that make `program` the `hcran` command, if it is an interpreter.
    #[doc(hidden)]
    pub launch: Vec<std::ffi::OsString>,
    /// Further arguments for every process, such as its log level.
    pub arguments: Vec<String>,
    /// How long to wait for a process that makes no progress; 10 s by default.
    pub timeout: Duration,
    /// Emulates each pool's RRHs as one more process, so that the pool holds only what came over the fronthaul.
    pub fronthaul: bool,
    /// In tracking, lets the slots follow the clock. The numbers then depend on timing, and are not those of `solve`.
    pub realtime: bool,
    /// In tracking, leaves the beams with the nodes, as a live network would. The result then has no rates and no beams.
    pub unscored: bool,
    /// Fills [`Outcome::log`].
    pub log_messages: bool,
}

impl Default for Processes {
    fn default() -> Self {
        let timeout = Duration::from_secs(10);
        Self {
            program: "hcran".into(),
            launch: Vec::new(),
            arguments: Vec::new(),
            timeout,
            fronthaul: false,
            realtime: false,
            unscored: false,
            log_messages: false,
        }
    }
}

/// Gives the numbers of [`solve`](crate::solve), bit for bit, from processes on loopback that each hold only their own
/// channels. None of them outlives the call.
pub fn run(input: &Input, options: &Options, processes: &Processes) -> Result<Outcome, Error> {
    let input = &*hcran_pipeline::prepare(input, options)?;
    let pace = Pace::new(processes.timeout, options.backhaul_delay)?;
    if processes.fronthaul && options.settings.csi != Csi::Estimated {
        return Err(Invalid::new(
            "perfect or known ‹csi› makes no sense with ‹fronthaul›, which carries only noisy pilots",
        )
        .into());
    }
    hcran_pipeline::slots::check_distributed(
        input.drop.network(),
        &options.settings,
        processes.realtime,
        processes.unscored,
    )?;
    if processes.unscored && options.keep_slot_beams {
        return Err(Invalid::new(
            "under ‹unscored› the beams stay with the nodes, so there are none to keep or export",
        )
        .into());
    }
    let (nodes, pools) = (input.drop.network().roster().nodes(), input.drop.network().roster().pools());
    let most = if input.drop.network().is_sparse() { MOST_SPARSE_NODES } else { MOST_NODES };
    Invalid::unless_within("nodes on one machine (`solve` has no such limit)", nodes.len(), 1..=most)?;
    let split = Split::new(&input.drop, Key::new(input.drop.seed()), processes.fronthaul).under(&options.settings)?;

    let start_node = |node: NodeId| {
        let command = if node.pool().is_some() { "bbu-pool" } else { "mbs-node" };
        Child::start(processes, command, ["--listen=0".to_owned()], |out| split.write_node(Holder::Node(node), out))
    };
    let mut children: Vec<Child> = nodes.clone().map(start_node).collect::<Result<_, _>>()?;
    let url_of = |(node, child)| url(node, child, pace.timeout(), &options.progress);
    let urls: Vec<String> = nodes.zip(&mut children).map(url_of).collect::<Result<_, _>>()?;
    for (pool, url) in split.fronthauls().zip(&urls) {
        let arguments = [
            format!("--bbu-pool={url}"),
            format!("--timeout={}ns", pace.timeout().as_nanos()),
            format!("--backhaul-delay={}ns", pace.of_calls(&options.settings).delay().as_nanos()),
        ];
        children.push(Child::start(processes, "rrh", arguments, |out| split.write_rrhs(pool, out))?);
    }

    let mut job = Job::new(options.settings, urls[0].clone(), urls[pools..].to_vec(), pace);
    job.other_pools = urls[1..pools].to_vec();
    (job.deadline, job.weight_bits, job.trace) = (options.deadline, options.weight_bits, processes.log_messages);
    (job.realtime, job.unscored) = (processes.realtime, processes.unscored);
    let job = format!("--job={}", serde_json::to_string(&job).map_err(io::Error::other)?);
    let child = Child::start(processes, "coordinator", [job], |out| split.write_network(out))?;
    let mut coordinator = Coordinator { child, timeout: pace.timeout(), progress: options.progress.clone() };
    let named = |error: Error| error.within(input.name());
    if options.settings.protocol == Protocol::Tracking {
        let outcome = if processes.unscored {
            coordinator.rows()
        } else if processes.realtime {
            let scorers = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads());
            let scorers = scorers.start_handler(|_| child::give_way()).build().map_err(io::Error::other)?;
            scorers.install(|| coordinator.slots(input, options, true))
        } else {
            coordinator.slots(input, options, false)
        };
        let mut outcome = outcome.map_err(named)?;
        hcran_pipeline::record_input(&mut outcome, input);
        return Ok(hcran_pipeline::compare(outcome, input, options));
    }
    let outcome = coordinator.outcome().map_err(named)?;
    drop(children);
    hcran_pipeline::conclude(outcome, input, options)
}

/// Waits until the node listens.
fn url(node: NodeId, child: &mut Child, timeout: Duration, progress: &Progress) -> Result<String, Error> {
    match child.news(timeout, progress) {
        Ok(News::Listening(url)) => Ok(url),
        Err(Silence::Unwanted) => Err(Error::Interrupted),
        _ => Err(Error::node(node.to_string(), 0, "it never listened".to_owned())),
    }
}
