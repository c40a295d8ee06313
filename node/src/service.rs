//! The control, backhaul and tracking services: check a request, then hand it to its run's actor.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use hcran_common::Settings;
use hcran_common::network::NodeId;
use hcran_common::rounds::Arrival;
use hcran_files::NodeFile;
use hcran_proto::convert::{PeerRequest, invalid, required};
use hcran_proto::v1::backhaul_service_server::{self, BackhaulService, BackhaulServiceServer};
use hcran_proto::v1::control_service_server::{self, ControlService, ControlServiceServer};
use hcran_proto::v1::tracking_service_server::{self, TrackingService, TrackingServiceServer};
use hcran_proto::{Dialer, Kind, LARGEST_REQUEST, PROTOCOL_VERSION, Party, Role, lock, metadata, v1};
use prost::Message;
use tokio::sync::mpsc;
use tonic::metadata::MetadataMap;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tracing::Instrument;

use crate::actor::{Actor, Command, answer};
use crate::runs::{Handle, Kept, Runs};
use crate::{Metrics, Radio, Run, tracking};

type Answer<T> = Result<Response<T>, Status>;

/// One node. Its runs share nothing but the file, so several coordinators can use it at once.
#[derive(Clone)]
pub struct NodeService(Arc<Shared>);

struct Shared {
    file: Arc<NodeFile>,
    radio: Arc<dyn Radio>,
    dialer: Arc<dyn Dialer>,
    metrics: Metrics,
    runs: Mutex<Runs>,
}

impl NodeService {
    /// The third service in [`routes`](Self::routes).
    pub const TRACKING_NAME: &str = tracking_service_server::SERVICE_NAME;

    /// The control and the backhaul service in [`routes`](Self::routes).
    pub const NAMES: [&str; 2] = [control_service_server::SERVICE_NAME, backhaul_service_server::SERVICE_NAME];

    /// The node of `file`, whose received pilots come from `radio` and whose peers `dialer` reaches.
    pub fn new(file: Arc<NodeFile>, radio: Arc<dyn Radio>, dialer: Arc<dyn Dialer>, metrics: Metrics) -> Self {
        metrics.list_series(&file);
        Self(Arc::new(Shared { file, radio, dialer, metrics, runs: Mutex::default() }))
    }

    /// The control, the backhaul and the tracking service.
    pub fn routes(self) -> Routes {
        Routes::new(ControlServiceServer::new(self.clone()).max_decoding_message_size(LARGEST_REQUEST))
            .add_service(TrackingServiceServer::new(self.clone()).max_decoding_message_size(LARGEST_REQUEST))
            .add_service(BackhaulServiceServer::new(self).max_decoding_message_size(LARGEST_REQUEST))
    }

    fn identity(&self) -> v1::Identity {
        let fingerprint = self.0.file.fingerprint.clone();
        v1::Identity {
            node: self.0.file.node().0 as u32,
            drop_id: fingerprint.drop_id,
            network_hash: fingerprint.network_hash,
        }
    }

    /// The run of a coordinator's request, with its lease renewed.
    fn controlled(&self, run_id: u64) -> Result<Handle, Status> {
        lock(&self.0.runs).get(run_id).inspect(|handle| handle.run.renew())
    }

    fn open(&self, request: &v1::StartRequest, settings: Option<Settings>) -> Result<Handle, Status> {
        if request.protocol_version != PROTOCOL_VERSION {
            let versions =
                format!("protocol version {}, but this node speaks {PROTOCOL_VERSION}", request.protocol_version);
            return Err(Status::failed_precondition(versions));
        }
        let (wanted, own) = (request.identity.clone().unwrap_or_default(), self.identity());
        if wanted != own {
            return Err(Status::failed_precondition(if wanted.drop_id != own.drop_id {
                "its file comes from another drop than the coordinator's".to_owned()
            } else if wanted.node != own.node {
                format!("its file is that of {}", self.0.file.node())
            } else {
                "its file and the coordinator's state different networks".to_owned()
            }));
        }
        let mut runs = lock(&self.0.runs);
        if let Ok(handle) = runs.get(request.run_id) {
            handle.run.renew();
            return Ok(handle);
        }
        let run = Arc::new(Run::new(request, settings, &self.0.file, &*self.0.dialer).map_err(invalid)?);
        run.ledger.received(Kind::Start, Party::Coordinator, request.encoded_len());
        let (commands, queue) = mpsc::channel(64);
        let handle = Handle { run: run.clone(), commands };
        runs.insert(handle.clone())?;
        let span = tracing::info_span!(parent: None, "run", id = %format_args!("{:016x}", run.id), node = %run.node);
        tokio::spawn(self.clone().attend(run, queue).instrument(span));
        Ok(handle)
    }

    /// Runs the actor until the run finishes or loses its coordinator, then frees it.
    async fn attend(self, run: Arc<Run>, mut commands: mpsc::Receiver<Command>) {
        let Shared { file, radio, metrics, runs, .. } = &*self.0;
        metrics.count_opening();
        tracing::info!("run opened");
        let serving = async {
            let served = async {
                match &run.board {
                    Some(board) => tracking::serve(&run, board, &**radio, metrics, &mut commands).await,
                    None => {
                        let actor = Actor::new(run.clone(), &file.network, metrics.clone());
                        tokio::select! {
                            biased;
                            served = actor.serve(file.network.clone(), &**radio, &mut commands) => served,
                            failure = radio.failure(&run, run.pace.patience()) => Err(failure),
                        }
                    }
                }
            };
            // The actor's state goes with it, so nothing half-changed outlives a panic.
            let failure = match AssertUnwindSafe(served).catch_unwind().await {
                Ok(Ok(finished)) => return Some(finished),
                Ok(Err(failure)) => failure,
                Err(_) => Status::aborted("the run panicked; the node's log has the cause"),
            };
            tracing::warn!(cause = failure.message(), "run failed");
            run.board.iter().for_each(|board| board.close(failure.clone()));
            while let Some(command) = commands.recv().await {
                command.refuse(failure.clone());
            }
            None
        };
        let finished = tokio::select! {
            biased;
            finished = serving => finished,
            () = run.orphaned() => None,
        };
        run.computation.cancel();
        run.board.iter().for_each(|board| board.close(Status::unavailable("the run has just closed")));
        let kept = finished.as_ref().map(|(outcome, _)| self.keep_for_a_lease(&run, outcome.clone()));
        lock(runs).close(run.id, kept);
        metrics.count_closing(finished.is_some());
        tracing::info!("run {}", if finished.is_some() { "finished" } else { "abandoned" });
        finished.into_iter().for_each(|(outcome, reply)| answer(reply, Ok(outcome)));
    }

    /// A coordinator that is still there asks again within the lease.
    fn keep_for_a_lease(&self, run: &Run, outcome: v1::FinishResponse) -> Kept {
        let (node, id, lease) = (self.clone(), run.id, run.pace.lease());
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(lease).await;
            lock(&node.0.runs).forget_outcome(id);
        });
        Kept { outcome, expiry: expiry.abort_handle() }
    }

    async fn deliver<A: Default>(&self, request: Request<PeerRequest>) -> Answer<A> {
        let (headers, extensions, message) = request.into_parts();
        let (kind, bytes) = message.measure();
        let (header, message): (v1::Header, _) = message.try_into().map_err(invalid)?;
        let from = NodeId(required("sender", header.sender).map_err(invalid)? as usize);
        Role::of(from).require_of(from, &Request::from_parts(headers, extensions, ()))?;
        let handle = lock(&self.0.runs).get(header.run_id)?;
        handle.ask(|reply| Command::Deliver { from, round: header.round, message, kind, bytes, reply }).await?;
        Ok(Response::new(A::default()))
    }
}

/// The message of a request that only a coordinator may make.
fn from_coordinator<T>(request: Request<T>) -> Result<T, Status> {
    Role::Coordinator.require(&request).map(|()| request.into_inner())
}

#[tonic::async_trait]
impl ControlService for NodeService {
    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Answer<v1::DescribeResponse> {
        from_coordinator(request)?;
        Ok(v1::DescribeResponse { protocol_version: PROTOCOL_VERSION, identity: Some(self.identity()) }.into())
    }

    async fn start(&self, request: Request<v1::StartRequest>) -> Answer<v1::StartResponse> {
        let settings = metadata::settings(request.metadata());
        self.open(&from_coordinator(request)?, settings.map_err(invalid)?)?.ask(Command::Ready).await?;
        Ok(v1::StartResponse {}.into())
    }

    async fn round(&self, request: Request<v1::RoundRequest>) -> Answer<v1::RoundResponse> {
        let (time_left, request) = (metadata::time_left(request.metadata()), from_coordinator(request)?);
        let (order, bytes) = (request.try_into().map_err(invalid)?, request.encoded_len());
        let handle = self.controlled(request.run_id)?;
        time_left.into_iter().for_each(|time_left| handle.run.computation.stop_after(time_left));
        handle.ask(|reply| Command::Round { order, bytes, reply }).await.map(Response::new)
    }

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Answer<v1::ProbeResponse> {
        let run = self.controlled(from_coordinator(request)?.run_id)?.run;
        let mut response = Response::new(run.probe());
        metadata::put_work(response.metadata_mut(), run.computation.work());
        Ok(response)
    }

    async fn finish(&self, request: Request<v1::FinishRequest>) -> Answer<v1::FinishResponse> {
        let request = from_coordinator(request)?;
        let (round, bytes) = (required("round", request.round).map_err(invalid)?, request.encoded_len());
        match self.controlled(request.run_id) {
            Ok(handle) => {
                if handle.run.computation.is_busy() {
                    handle.run.computation.cancel();
                }
                handle.ask(|reply| Command::Finish { round, bytes, reply }).await.map(Response::new)
            }
            Err(closed) => lock(&self.0.runs).outcome(request.run_id).map(Response::new).ok_or(closed),
        }
    }

    async fn abandon(&self, request: Request<v1::AbandonRequest>) -> Answer<v1::AbandonResponse> {
        self.controlled(from_coordinator(request)?.run_id).iter().for_each(|handle| handle.run.abandon());
        Ok(v1::AbandonResponse {}.into())
    }
}

#[tonic::async_trait]
impl BackhaulService for NodeService {
    async fn equalisers(&self, request: Request<v1::EqualisersRequest>) -> Answer<v1::EqualisersResponse> {
        self.deliver(request.map(PeerRequest::Equalisers)).await
    }

    async fn beams(&self, request: Request<v1::BeamsRequest>) -> Answer<v1::BeamsResponse> {
        self.deliver(request.map(PeerRequest::Beams)).await
    }

    async fn prices(&self, request: Request<v1::PricesRequest>) -> Answer<v1::PricesResponse> {
        self.deliver(request.map(PeerRequest::Prices)).await
    }

    async fn leaks(&self, request: Request<v1::LeaksRequest>) -> Answer<v1::LeaksResponse> {
        self.deliver(request.map(PeerRequest::Leaks)).await
    }
}

#[tonic::async_trait]
impl TrackingService for NodeService {
    async fn news(&self, request: Request<v1::NewsRequest>) -> Answer<v1::NewsResponse> {
        let header = required("header", request.get_ref().header).map_err(invalid)?;
        let from = NodeId(required("sender", header.sender).map_err(invalid)? as usize);
        Role::of(from).require_of(from, &request)?;
        let (run, bytes) = (lock(&self.0.runs).get(header.run_id)?.run, request.get_ref().encoded_len());
        if tracking::board_of(&run)?.post(from, header.round, request.into_inner())? == Arrival::First {
            run.ledger.received(Kind::News, Party::Node(from), bytes);
        }
        Ok(v1::NewsResponse {}.into())
    }

    async fn collect(&self, request: Request<v1::CollectRequest>) -> Answer<v1::CollectResponse> {
        let request = from_coordinator(request)?;
        let run = self.controlled(request.run_id)?.run;
        let (board, bytes) = (tracking::board_of(&run)?, request.encoded_len());
        if board.ask(&request).map_err(invalid)? == Arrival::First {
            run.ledger.received(Kind::Collect, Party::Coordinator, bytes);
        }
        let (slots, silent): (Vec<v1::SlotReport>, Vec<_>) = board.reports(&request).await?.into_iter().unzip();
        let mut headers = MetadataMap::new();
        metadata::put_silent_rrhs(&mut headers, slots.iter().map(|report| report.slot).zip(&silent));
        Ok(Response::from_parts(headers, v1::CollectResponse { slots }, Default::default()))
    }
}
