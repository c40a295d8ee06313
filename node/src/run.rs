//! An open run: its terms, checked, and what can be said of it while its actor is busy.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, Once};
use std::time::Duration;

use hcran_common::network::NodeId;
use hcran_common::pilots::Plan;
use hcran_common::{Invalid, Key, Protocol, Settings, quantise};
use hcran_files::NodeFile;
use hcran_proto::convert::{recode, required};
use hcran_proto::{Dialer, Kind, Ledger, Pace, Party, Watched, lock, v2};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use crate::Metrics;
use crate::computation::Computation;
use crate::peer::{Peer, Way};
use crate::tracking::Board;

/// One run on one node.
#[non_exhaustive]
pub struct Run {
    /// Chosen by the coordinator.
    pub id: u64,
    /// The method, as far as it concerns a node.
    pub settings: Settings,
    /// The pilots.
    pub plan: Plan,
    /// The width of the weights on the fronthaul, if they are quantised.
    pub weight_bits: Option<u32>,
    /// The node's count of messages.
    pub ledger: Ledger,
    pub(crate) node: NodeId,
    pub(crate) key: Key,
    pub(crate) pace: Pace,
    pub(crate) peers: BTreeMap<NodeId, Peer>,
    pub(crate) has_called: Once,
    pub(crate) computation: Computation,
    pub(crate) metrics: Metrics,
    /// Over `hcran.v1` with no metadata, a baseline looks like the priced protocol, until a second round is ordered.
    pub(crate) may_be_a_baseline: AtomicBool,
    /// Only a tracking run has one.
    pub(crate) board: Option<Board>,
    awaited: Mutex<Vec<Party>>,
    last_heard: Mutex<Instant>,
    abandoned: Notify,
    failure: Watched<Option<Status>>,
}

impl Run {
    pub(crate) fn new(
        start: &v2::Start,
        file: &NodeFile,
        dialer: &dyn Dialer,
        metrics: Metrics,
    ) -> Result<Self, Invalid> {
        let (node, network) = (file.node(), &file.network);
        Invalid::unless_within("run_id", start.run_id, 1..=u64::MAX)?;
        let (settings, key) = required("settings", start.settings)?.read(network)?;
        let terms = Pace::new(Duration::from_micros(start.timeout_us), Duration::from_micros(start.delay_us))?;
        let (pace, tracks) = (terms.of_calls(&settings), settings.protocol == Protocol::Tracking);
        if !tracks && !network.timeline().is_single() {
            return Err(Invalid::field("protocol", settings.protocol, "tracking, since this drop has slots"));
        }
        if !tracks && start.unscored {
            return Err(Invalid::field("protocol", settings.protocol, "tracking, since the run is unscored"));
        }
        if settings.replan_every.is_none() && settings.neighbour_db.is_some_and(|db| network.neighbour_db() != Some(db))
        {
            return Err(Invalid::new("its file was not split with this ‹neighbour_db›"));
        }
        let weight_bits = Some(start.weight_bits).filter(|&bits| bits > 0);
        weight_bits.map_or(Ok(()), |bits| Invalid::unless_within("weight_bits", bits, quantise::BITS))?;
        let plan = required("plan", start.plan.as_ref())?;
        Invalid::unless_within(
            "the number and the first slot of the first plan",
            plan.number | plan.first_slot,
            0..=0,
        )?;
        Ok(Self {
            id: start.run_id,
            plan: plan.read(network)?,
            peers: peers(&start.nodes, file, dialer, pace)?,
            ledger: Ledger::new(Party::Node(node), start.trace),
            computation: Computation::default(),
            has_called: Once::new(),
            may_be_a_baseline: AtomicBool::new(false),
            awaited: Mutex::default(),
            last_heard: Mutex::new(Instant::now()),
            abandoned: Notify::new(),
            failure: Watched::default(),
            board: tracks.then(|| Board::new(network.clone(), node, &settings, terms.delay(), start)),
            settings,
            weight_bits,
            node,
            key,
            pace,
            metrics,
        })
    }

    /// Records who holds up the run, for the coordinator's probes.
    pub fn set_awaited(&self, parties: impl IntoIterator<Item = Party>) {
        let mut awaited = lock(&self.awaited);
        awaited.clear();
        awaited.extend(parties);
    }

    pub(crate) fn standing(&self) -> v2::Standing {
        let awaited = lock(&self.awaited).clone();
        let is_awaited = |&(&node, _): &(&NodeId, &Peer)| awaited.contains(&Party::Node(node));
        let mut peers = self.peers.iter().filter(is_awaited).chain(&self.peers);
        v2::Standing {
            computing: self.computation.is_getting_on(),
            trouble: peers.find_map(|(_, peer)| peer.trouble()).unwrap_or_default(),
            awaited: awaited.into_iter().map(Into::into).collect(),
            work: self.computation.work(),
        }
    }

    /// An outcome that has only the ledger and the trace.
    pub(crate) fn accounts(&self) -> v2::Outcome {
        let (ledger, trace) = (self.ledger.rows(), self.ledger.take_trace());
        let (ledger, trace) = (ledger.iter().map(recode).collect(), trace.iter().map(recode).collect());
        v2::Outcome { ledger, trace, ..Default::default() }
    }

    /// Counts a message to a peer as it leaves.
    pub(crate) fn count(&self, kind: Kind, to: NodeId, round: u32, bytes: usize, retry: bool) {
        self.ledger.sent(kind, Party::Node(to), round, bytes, retry);
        self.metrics.count_message(kind, bytes, retry);
    }

    /// Ends the run's work. Its first failure answers every call from then on.
    pub(crate) fn fail(&self, status: Status) {
        self.failure.update(|failure| _ = failure.get_or_insert(status));
    }

    pub(crate) async fn failure(&self) -> Status {
        self.failure.wait(Clone::clone).await
    }

    /// Notes a sign of life from the coordinator.
    pub(crate) fn renew(&self) {
        *lock(&self.last_heard) = Instant::now();
    }

    pub(crate) fn abandon(&self) {
        self.abandoned.notify_one();
    }

    /// Returns when the coordinator has given the run up, or has been silent for the length of the lease.
    pub(crate) async fn orphaned(&self) {
        let end = || *lock(&self.last_heard) + self.pace.lease();
        while Instant::now() < end() {
            tokio::select! {
                biased;
                () = self.abandoned.notified() => return,
                () = sleep_until(end()) => {}
            }
        }
    }
}

fn peers(
    nodes: &[v2::Node],
    file: &NodeFile,
    dialer: &dyn Dialer,
    pace: Pace,
) -> Result<BTreeMap<NodeId, Peer>, Invalid> {
    let (own, roster) = (file.node(), file.network.roster());
    Invalid::unless_length("nodes", nodes.len(), roster.nodes().len(), "node of its file")?;
    let only_v1 = roster.index_of(own).is_some_and(|index| nodes[index].only_v1);
    let mut peers = BTreeMap::new();
    for (id, node) in roster.nodes().zip(nodes) {
        let named = v2::Party::node("node", node.node)?;
        if named != id {
            return Err(Invalid::field("nodes", named, format_args!("{id}, in node order")));
        }
        let way = if own.rank() < id.rank() { Way::Opens } else { Way::Accepts };
        if id != own {
            let way = if only_v1 || node.only_v1 { Way::Calls } else { way };
            peers.insert(id, Peer::new(dialer, (id, &node.url), way, pace)?);
        }
    }
    Ok(peers)
}
