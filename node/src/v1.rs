//! The services of `hcran.v1`, which turn each call into that of `hcran.v2`.

use std::sync::atomic::Ordering;

use hcran_common::network::NodeId;
use hcran_common::rounds::tracking::News;
use hcran_common::{Estimator, Invalid, Objective, Protocol, Settings};
use hcran_proto::convert::{PeerRequest, invalid, recode, required, unpack_plan};
use hcran_proto::v1::backhaul_service_server::{BackhaulService, BackhaulServiceServer};
use hcran_proto::v1::control_service_server::{ControlService, ControlServiceServer};
use hcran_proto::v1::tracking_service_server::{TrackingService, TrackingServiceServer};
use hcran_proto::v2::{Content, Letter};
use hcran_proto::{LARGEST_REQUEST, PROTOCOL_VERSION, Role, metadata, v1, v2};
use prost::Message;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::NodeService;
use crate::service::Answer;

const DROPPED: &str = "the metadata hcran-settings did not arrive; let it through, or upgrade the coordinator";

impl NodeService {
    pub(crate) fn v1_routes(&self) -> Routes {
        Routes::new(ControlServiceServer::new(self.clone()).max_decoding_message_size(LARGEST_REQUEST))
            .add_service(TrackingServiceServer::new(self.clone()).max_decoding_message_size(LARGEST_REQUEST))
            .add_service(BackhaulServiceServer::new(self.clone()).max_decoding_message_size(LARGEST_REQUEST))
    }

    fn v2_identity(&self, identity: v1::Identity) -> v2::Identity {
        let own = self
            .0
            .description
            .identity
            .clone()
            .filter(|_| identity.network_hash == self.0.file.fingerprint.network_hash);
        let network_digest = own.unwrap_or_default().network_digest;
        v2::Identity { node: Some(NodeId(identity.node as usize).into()), drop_id: identity.drop_id, network_digest }
    }

    /// `settings` are those of the request's metadata, if it has them.
    fn v2_start(&self, request: v1::StartRequest, settings: Option<Settings>) -> Result<v2::Start, Invalid> {
        let (network, nodes) = (&self.0.file.network, self.0.file.network.roster().nodes());
        Invalid::unless_length("urls", request.urls.len(), nodes.len(), "node")?;
        let (of_method, key): (Settings, _) = required("method", request.method)?.try_into()?;
        // A coordinator that knows these words has always sent the metadata, and they need it.
        let is_partial = of_method.protocol == Protocol::Tracking
            || [Objective::AlphaFair, Objective::MaxMin].contains(&of_method.objective);
        let settings = settings.or((!is_partial).then_some(of_method)).ok_or_else(|| Invalid::new(DROPPED))?;
        let mut settings = settings.in_units_of(network);
        if settings.replan_every.is_some() {
            return Err(Invalid::new("hcran.v1 cannot carry ‹replan_every›"));
        }
        settings.estimator.get_or_insert(Estimator::Latest);
        let node = |(node, url): (NodeId, String)| v2::Node { node: Some(node.into()), url, only_v1: true };
        Ok(v2::Start {
            run_id: request.run_id,
            identity: request.identity.map(|identity| self.v2_identity(identity)),
            features: Vec::new(),
            nodes: nodes.zip(request.urls).map(node).collect(),
            settings: Some(v2::Settings::new(&settings, key)),
            plan: Some(v2::Plan::new(network, &unpack_plan(network, request.pilots, &request.pilot_of_user)?)),
            timeout_us: request.timeout_us,
            delay_us: request.delay_us,
            trace: request.trace,
            weight_bits: request.weight_bits,
            unscored: false,
            plan_lead_slots: 0,
        })
    }

    async fn deliver<A: Default>(&self, request: Request<(v1::Header, Content)>, bytes: usize) -> Answer<A> {
        let sender = NodeId(required("sender", request.get_ref().0.sender).map_err(invalid)? as usize);
        Role::of(sender).require_of(sender, &request)?;
        let (v1::Header { run_id, round, .. }, content) = request.into_inner();
        self.0.run(run_id)?.deliver(Letter { run_id, round, sender, content }, bytes).await?;
        Ok(Response::new(A::default()))
    }

    async fn deliver_in_round<A: Default>(&self, request: Request<PeerRequest>) -> Answer<A> {
        let (headers, extensions, message) = request.into_parts();
        let (bytes, (header, message)) = (message.measure().1, message.try_into().map_err(invalid)?);
        self.deliver(Request::from_parts(headers, extensions, (header, Content::Round(message))), bytes).await
    }
}

/// The message of a request that only a coordinator may make, and its length.
fn from_coordinator<T: Message>(request: Request<T>) -> Result<(usize, T), Status> {
    Role::Coordinator.require(&request).map(|()| (request.get_ref().encoded_len(), request.into_inner()))
}

#[tonic::async_trait]
impl ControlService for NodeService {
    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Answer<v1::DescribeResponse> {
        from_coordinator(request)?;
        let (node, fingerprint) = (self.0.file.node().0 as u32, self.0.file.fingerprint.clone());
        let identity = v1::Identity { node, drop_id: fingerprint.drop_id, network_hash: fingerprint.network_hash };
        Ok(v1::DescribeResponse { protocol_version: PROTOCOL_VERSION, identity: Some(identity) }.into())
    }

    async fn start(&self, request: Request<v1::StartRequest>) -> Answer<v1::StartResponse> {
        let (settings, (bytes, request)) = (metadata::settings(request.metadata()), from_coordinator(request)?);
        let settings = settings.map_err(invalid)?;
        if request.protocol_version != PROTOCOL_VERSION {
            let versions =
                format!("protocol version {}, but this node speaks {PROTOCOL_VERSION}", request.protocol_version);
            return Err(Status::failed_precondition(versions));
        }
        self.0.check(self.v2_identity(request.identity.clone().unwrap_or_default()))?;
        let (run_id, start) = (request.run_id, self.v2_start(request, settings).map_err(invalid)?);
        self.0.start(start, bytes).await?;
        let run = self.0.run(run_id)?.run;
        run.may_be_a_baseline.store(settings.is_none() && run.settings.protocol == Protocol::Priced, Ordering::Relaxed);
        Ok(v1::StartResponse {}.into())
    }

    async fn round(&self, request: Request<v1::RoundRequest>) -> Answer<v1::RoundResponse> {
        let (time_left, (bytes, request)) = (metadata::time_left(request.metadata()), from_coordinator(request)?);
        let mut round = v2::Round::new(request.run_id, request.try_into().map_err(invalid)?);
        round.time_left_us = time_left.map(|left| left.as_micros() as u64);
        if let Ok(handle) = self.0.run(request.run_id) {
            handle.run.may_be_a_baseline.fetch_and(request.round < 2, Ordering::Relaxed);
        }
        Ok(Response::new(recode(&self.0.round(round, bytes).await?)))
    }

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Answer<v1::ProbeResponse> {
        let v2::Standing { computing, awaited, trouble, work } = self.0.probe(from_coordinator(request)?.1.run_id)?;
        let awaited = awaited.into_iter().filter_map(v2::Party::read).map(|party| party.to_string()).collect();
        let mut response = Response::new(v1::ProbeResponse { computing, awaited, trouble });
        metadata::put_work(response.metadata_mut(), work);
        Ok(response)
    }

    async fn finish(&self, request: Request<v1::FinishRequest>) -> Answer<v1::FinishResponse> {
        let (bytes, request) = from_coordinator(request)?;
        let run = self.0.run(request.run_id).ok().filter(|_| request.round == Some(1));
        if run.is_some_and(|handle| handle.run.may_be_a_baseline.load(Ordering::Relaxed)) {
            return Err(Status::invalid_argument(format!("one priced round may be a baseline's, and {DROPPED}")));
        }
        Ok(Response::new(recode(&self.0.finish(recode(&request), bytes).await?)))
    }

    async fn abandon(&self, request: Request<v1::AbandonRequest>) -> Answer<v1::AbandonResponse> {
        self.0.abandon(from_coordinator(request)?.1.run_id);
        Ok(v1::AbandonResponse {}.into())
    }
}

#[tonic::async_trait]
impl BackhaulService for NodeService {
    async fn equalisers(&self, request: Request<v1::EqualisersRequest>) -> Answer<v1::EqualisersResponse> {
        self.deliver_in_round(request.map(PeerRequest::Equalisers)).await
    }

    async fn beams(&self, request: Request<v1::BeamsRequest>) -> Answer<v1::BeamsResponse> {
        self.deliver_in_round(request.map(PeerRequest::Beams)).await
    }

    async fn prices(&self, request: Request<v1::PricesRequest>) -> Answer<v1::PricesResponse> {
        self.deliver_in_round(request.map(PeerRequest::Prices)).await
    }

    async fn leaks(&self, request: Request<v1::LeaksRequest>) -> Answer<v1::LeaksResponse> {
        self.deliver_in_round(request.map(PeerRequest::Leaks)).await
    }
}

#[tonic::async_trait]
impl TrackingService for NodeService {
    async fn news(&self, request: Request<v1::NewsRequest>) -> Answer<v1::NewsResponse> {
        let (header, bytes) = (required("header", request.get_ref().header), request.get_ref().encoded_len());
        let header = header.map_err(invalid)?;
        let content =
            |news: v1::NewsRequest| Content::News(News { prices: news.prices, leaks_w: news.leaks, users: None });
        self.deliver(request.map(|news| (header, content(news))), bytes).await
    }

    async fn collect(&self, request: Request<v1::CollectRequest>) -> Answer<v1::CollectResponse> {
        let (bytes, request) = from_coordinator(request)?;
        let reports = self.0.collect(recode(&request), bytes).await?;
        let silent = Vec::from_iter(reports.slots.iter().map(v2::SlotReport::silent_rrhs));
        let mut response = Response::new(recode(&reports));
        metadata::put_silent_rrhs(response.metadata_mut(), reports.slots.iter().map(|report| report.slot).zip(&silent));
        Ok(response)
    }
}
