//! An open run: its terms, checked, and what can be said of it while its actor is busy.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use hcran_common::network::NodeId;
use hcran_common::pilots::Plan;
use hcran_common::{Invalid, Key, Protocol, Settings, quantise};
use hcran_files::NodeFile;
use hcran_proto::convert::{required, unpack_plan};
use hcran_proto::{Dialer, Ledger, Pace, Party, lock, v1};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::computation::Computation;
use crate::peer::Peer;
use crate::tracking::Board;

/// One run on one node.
#[non_exhaustive]
pub struct Run {
    /// Chosen by the coordinator.
    pub id: u64,
    /// The method.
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
    pub(crate) computation: Computation,
    /// Only a tracking run has one.
    pub(crate) board: Option<Board>,
    awaited: Mutex<Vec<Party>>,
    last_heard: Mutex<Instant>,
    abandoned: Notify,
}

impl Run {
    /// `settings` are those of the request's metadata, if it has them.
    pub(crate) fn new(
        request: &v1::StartRequest,
        settings: Option<Settings>,
        file: &NodeFile,
        dialer: &dyn Dialer,
    ) -> Result<Self, Invalid> {
        let (node, nodes) = (file.node(), file.network.roster().nodes());
        Invalid::unless_within("run_id", request.run_id, 1..=u64::MAX)?;
        Invalid::unless_length("urls", request.urls.len(), nodes.len(), "node")?;
        let (of_method, key) = required("method", request.method.clone())?.try_into()?;
        let settings = settings.unwrap_or(of_method);
        let terms = Pace::new(Duration::from_micros(request.timeout_us), Duration::from_micros(request.delay_us))?;
        let (pace, tracks) = (terms.of_calls(&settings), settings.protocol == Protocol::Tracking);
        if !tracks && !file.network.timeline().is_single() {
            return Err(Invalid::field("protocol", settings.protocol, "tracking, since this drop has slots"));
        }
        if settings.neighbour_db.is_some_and(|db| file.network.neighbour_db() != Some(db)) {
            return Err(Invalid::new("its file was not split with this ‹neighbour_db›"));
        }
        let weight_bits = Some(request.weight_bits).filter(|&bits| bits > 0);
        weight_bits.map_or(Ok(()), |bits| Invalid::unless_within("weight_bits", bits, quantise::BITS))?;
        let peer = |(peer, url): (NodeId, &String)| Ok((peer, Peer::dial(dialer, peer, url, pace)?));
        Ok(Self {
            id: request.run_id,
            plan: unpack_plan(&file.network, request.pilots, &request.pilot_of_user)?,
            peers: nodes
                .zip(&request.urls)
                .filter(|(peer, _)| *peer != node)
                .map(peer)
                .collect::<Result<_, Invalid>>()?,
            ledger: Ledger::new(Party::Node(node), request.trace),
            computation: Computation::default(),
            awaited: Mutex::default(),
            last_heard: Mutex::new(Instant::now()),
            abandoned: Notify::new(),
            board: tracks.then(|| Board::new(file.network.clone(), node, &settings, terms.delay())),
            settings,
            weight_bits,
            node,
            key,
            pace,
        })
    }

    /// Records who holds up the run, for the coordinator's probes.
    pub fn set_awaited(&self, parties: impl IntoIterator<Item = Party>) {
        let mut awaited = lock(&self.awaited);
        awaited.clear();
        awaited.extend(parties);
    }

    pub(crate) fn probe(&self) -> v1::ProbeResponse {
        v1::ProbeResponse {
            computing: self.computation.is_getting_on(),
            awaited: lock(&self.awaited).iter().map(Party::to_string).collect(),
            trouble: self.peers.values().find_map(Peer::trouble).unwrap_or_default(),
        }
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
