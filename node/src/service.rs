//! A node's gRPC services.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use hcran_common::Invalid;
use hcran_files::NodeFile;
use hcran_proto::convert::invalid;
use hcran_proto::v2::backhaul_service_server::{self, BackhaulService, BackhaulServiceServer};
use hcran_proto::v2::control_request::Call;
use hcran_proto::v2::control_response::Reply;
use hcran_proto::v2::control_service_server::{self, ControlService, ControlServiceServer};
use hcran_proto::v2::exchange_request::Kind;
use hcran_proto::{Dialer, LARGEST_REQUEST, Role, serve_calls, v1, v2};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::host::Host;
use crate::{Metrics, Radio};

pub(crate) type Answer<T> = Result<Response<T>, Status>;

/// One node. Its runs share nothing but the file, so several coordinators can use it at once.
#[derive(Clone)]
pub struct NodeService(pub(crate) Arc<Host>);

impl NodeService {
    /// The tracking service of `hcran.v1`.
    pub const TRACKING_NAME: &str = v1::tracking_service_server::SERVICE_NAME;

    /// The control and the backhaul service of `hcran.v1`.
    pub const NAMES: [&str; 2] = [v1::control_service_server::SERVICE_NAME, v1::backhaul_service_server::SERVICE_NAME];

    /// Those of `hcran.v2`.
    pub const V2_NAMES: [&str; 2] = [control_service_server::SERVICE_NAME, backhaul_service_server::SERVICE_NAME];

    /// The node of `file`, whose received pilots come from `radio` and whose peers `dialer` reaches.
    pub fn new(file: Arc<NodeFile>, radio: Arc<dyn Radio>, dialer: Arc<dyn Dialer>, metrics: Metrics) -> Self {
        Self(Arc::new(Host::new(file, radio, dialer, metrics)))
    }

    /// The services of `hcran.v1`, and those of `hcran.v2` if its dialer carries streams.
    pub fn routes(self) -> Routes {
        let routes = self.v1_routes();
        if !self.0.dialer.carries_streams() {
            return routes;
        }
        routes
            .add_service(ControlServiceServer::new(V2(self.0.clone())).max_decoding_message_size(LARGEST_REQUEST))
            .add_service(BackhaulServiceServer::new(V2(self.0)).max_decoding_message_size(LARGEST_REQUEST))
    }
}

/// A type of its own keeps `hcran.v2` out of the public API.
struct V2(Arc<Host>);

async fn answer(host: Arc<Host>, call: Call) -> Result<Reply, Status> {
    let bytes = call.bytes();
    Ok(match call {
        Call::Start(start) => host.start(start, bytes).await?.into(),
        Call::Round(round) => host.round(round, bytes).await?.into(),
        Call::Collect(collect) => host.collect(collect, bytes).await?.into(),
        Call::Measure(measure) => host.measure(measure, bytes).await?.into(),
        Call::Replan(replan) => host.replan(replan, bytes).await?.into(),
        Call::Probe(probe) => host.probe(probe.run_id)?.into(),
        Call::Finish(finish) => host.finish(finish, bytes).await?.into(),
        Call::Abandon(abandon) => host.abandon(abandon.run_id).into(),
    })
}

#[tonic::async_trait]
impl ControlService for V2 {
    type ControlStream = BoxStream<'static, Result<v2::ControlResponse, Status>>;

    async fn describe(&self, request: Request<v2::DescribeRequest>) -> Answer<v2::DescribeResponse> {
        Role::Coordinator.require(&request).map(|()| self.0.description.clone().into())
    }

    async fn control(&self, request: Request<Streaming<v2::ControlRequest>>) -> Answer<Self::ControlStream> {
        Role::Coordinator.require(&request)?;
        let host = self.0.clone();
        Ok(serve_calls(request.into_inner(), move |call| answer(host.clone(), call)).into())
    }
}

#[tonic::async_trait]
impl BackhaulService for V2 {
    type ExchangeStream = BoxStream<'static, Result<v2::ExchangeResponse, Status>>;

    async fn exchange(&self, mut request: Request<Streaming<v2::ExchangeRequest>>) -> Answer<Self::ExchangeStream> {
        let first = request.get_mut().message().await.map_err(v2::standard)?;
        let Some(Kind::Hello(hello)) = first.and_then(|first| first.kind) else {
            return Err(invalid(Invalid::new("a stream begins with hello")));
        };
        let from = hello.node().map_err(invalid)?;
        Role::of(from).require_of(from, &request)?;
        let signal = |request: v2::ExchangeRequest| match request.kind {
            Some(Kind::Signal(signal)) => Some(Some(signal)),
            Some(Kind::Hello(_)) => None,
            None => Some(None),
        };
        let heard = request.into_inner().filter_map(move |request| std::future::ready(request.map(signal).transpose()));
        let told = self.0.run(hello.run_id)?.accept(from, heard).map_err(invalid)?;
        Ok(told.map(|signal| signal.map(|signal| v2::ExchangeResponse { signal: Some(signal) })).boxed().into())
    }
}
