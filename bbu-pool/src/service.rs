//! The fronthaul's gRPC services, in both packages.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use hcran_common::Protocol;
use hcran_node::Run;
use hcran_proto::convert::{pack_plan, recode};
use hcran_proto::v2::fronthaul_request::Call;
use hcran_proto::v2::fronthaul_response::Reply;
use hcran_proto::{LARGEST_REQUEST, Role, metadata, serve_calls, v1, v2};
use prost::Message;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};
use v1::fronthaul_service_server::FronthaulServiceServer;
use v1::slot_fronthaul_service_server::{SlotFronthaulService, SlotFronthaulServiceServer};

use crate::fronthaul::Fronthaul;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Service {
    fronthaul: Arc<Fronthaul>,
    network_digest: Arc<str>,
}

pub(crate) fn add(routes: Routes, fronthaul: Arc<Fronthaul>) -> Routes {
    let network_digest = fronthaul.file.fingerprint.digest(&fronthaul.file.network).into();
    let service = Service { fronthaul, network_digest };
    routes
        .add_service(FronthaulServiceServer::new(service.clone()).max_decoding_message_size(LARGEST_REQUEST))
        .add_service(SlotFronthaulServiceServer::new(service.clone()).max_decoding_message_size(LARGEST_REQUEST))
        .add_service(
            v2::fronthaul_service_server::FronthaulServiceServer::new(service)
                .max_decoding_message_size(LARGEST_REQUEST),
        )
}

impl Service {
    fn admit<T>(&self, request: &Request<T>) -> Result<(), Status> {
        Role::Rrh.require_of(self.fronthaul.file.node().rrhs_name(), request)
    }

    /// A call of `hcran.v1` as its counterpart, with its own length.
    fn read<T: Message + Default>(&self, request: &Request<impl Message>) -> Result<(T, usize), Status> {
        self.admit(request).map(|()| (recode(request.get_ref()), request.get_ref().encoded_len()))
    }

    async fn answer(self, call: Call, connection: Option<SocketAddr>) -> Result<Reply, Status> {
        let (fronthaul, bytes) = (&self.fronthaul, call.bytes());
        let offer = |run: &Run| {
            let offer = Reply::from(v2::Offer {
                run_id: run.id,
                plan: Some(v2::Plan::new(&fronthaul.file.network, &run.plan)),
                drop_id: fronthaul.file.fingerprint.drop_id.clone(),
                network_digest: self.network_digest.to_string(),
                tracking: run.settings.protocol == Protocol::Tracking,
            });
            let bytes = offer.bytes();
            (offer, bytes)
        };
        match call {
            Call::GetPlan(call) => fronthaul.next_run((call, bytes), connection, offer).await,
            Call::Pilots(call) => fronthaul.take_pilots(&call, bytes).map(|()| v2::PilotsTaken {}.into()),
            Call::GetWeights(call) => fronthaul.weights(call, bytes).await.map(Reply::from),
            Call::SlotPilots(call) => fronthaul.exchange_slot(call, bytes).await.map(Reply::from),
        }
    }
}

#[tonic::async_trait]
impl v2::fronthaul_service_server::FronthaulService for Service {
    type FronthaulStream = BoxStream<'static, Result<v2::FronthaulResponse, Status>>;

    async fn fronthaul(&self, request: Request<Streaming<v2::FronthaulRequest>>) -> Answer<Self::FronthaulStream> {
        self.admit(&request)?;
        let (service, connection) = (self.clone(), request.remote_addr());
        Ok(serve_calls(request.into_inner(), move |call| service.clone().answer(call, connection)).into())
    }
}

#[tonic::async_trait]
impl v1::fronthaul_service_server::FronthaulService for Service {
    async fn get_pilot_plan(&self, request: Request<v1::GetPilotPlanRequest>) -> Answer<v1::GetPilotPlanResponse> {
        let fingerprint = &self.fronthaul.file.fingerprint;
        let offer = |run: &Run| {
            let mut response = Response::new(v1::GetPilotPlanResponse {
                run_id: run.id,
                pilots: run.plan.pilots() as u32,
                pilot_of_user: pack_plan(&run.plan),
                drop_id: fingerprint.drop_id.clone(),
            });
            // An RRH needs no other setting, and would refuse one that it does not know.
            let mut settings = hcran_common::Settings::default();
            settings.protocol = run.settings.protocol;
            metadata::put_settings(response.metadata_mut(), &settings);
            metadata::put_network_hash(response.metadata_mut(), &fingerprint.network_hash);
            let bytes = response.get_ref().encoded_len();
            (response, bytes)
        };
        self.fronthaul.next_run(self.read(&request)?, request.remote_addr(), offer).await
    }

    async fn send_pilots(&self, request: Request<v1::SendPilotsRequest>) -> Answer<v1::SendPilotsResponse> {
        let (call, bytes) = self.read(&request)?;
        self.fronthaul.take_pilots(&call, bytes).map(|()| v1::SendPilotsResponse {}.into())
    }

    async fn get_weights(&self, request: Request<v1::GetWeightsRequest>) -> Answer<v1::GetWeightsResponse> {
        let (call, bytes) = self.read(&request)?;
        Ok(Response::new(recode(&self.fronthaul.weights(call, bytes).await?)))
    }
}

#[tonic::async_trait]
impl SlotFronthaulService for Service {
    async fn exchange_slot(&self, request: Request<v1::ExchangeSlotRequest>) -> Answer<v1::ExchangeSlotResponse> {
        let (call, bytes) = self.read(&request)?;
        let reply = self.fronthaul.exchange_slot(call, bytes).await?;
        let mut response = Response::new(recode(&reply));
        reply
            .time_left_us
            .iter()
            .for_each(|&left| metadata::put_time_left(response.metadata_mut(), Duration::from_micros(left)));
        Ok(response)
    }
}
