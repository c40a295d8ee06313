//! One RRH's calls to its pool: on a stream, or one by one if the pool speaks only `hcran.v1`.

use std::sync::atomic::{AtomicBool, Ordering};

use hcran_common::Protocol;
use hcran_files::NodeFile;
use hcran_proto::convert::{invalid, recode, unpack_plan};
use hcran_proto::v1::fronthaul_service_client::FronthaulServiceClient;
use hcran_proto::v1::slot_fronthaul_service_client::SlotFronthaulServiceClient;
use hcran_proto::v2::fronthaul_request::Call;
use hcran_proto::v2::fronthaul_response::Reply;
use hcran_proto::{LARGEST_REPLY, Line, Wire, metadata, v1, v2};
use tonic::{Code, Status};

pub(crate) struct Link {
    wire: Wire,
    line: Line<v2::FronthaulRequest, v2::FronthaulResponse>,
    only_v1: AtomicBool,
}

impl Link {
    pub fn new(wire: &Wire, carries_streams: bool) -> Self {
        let client = v2::fronthaul_service_client::FronthaulServiceClient::new(wire.clone());
        let client = client.max_decoding_message_size(LARGEST_REPLY);
        let line = Line::new(move |calls| {
            let mut client = client.clone();
            async move { client.fronthaul(calls).await }
        });
        Self { wire: wire.clone(), line, only_v1: AtomicBool::new(!carries_streams) }
    }

    /// One attempt of an RRH of `file`.
    pub async fn call(&self, file: &NodeFile, call: Call) -> Result<Reply, Status> {
        if self.only_v1.load(Ordering::Relaxed) {
            return self.call_in_v1(file, call).await;
        }
        self.line.call(Some(call)).await.map_err(|status| {
            let is_old = status.code() == Code::Unimplemented;
            self.only_v1.fetch_or(is_old, Ordering::Relaxed);
            if is_old { Status::unavailable("the BBU pool speaks only hcran.v1") } else { status }
        })
    }

    async fn call_in_v1(&self, file: &NodeFile, call: Call) -> Result<Reply, Status> {
        let mut client = FronthaulServiceClient::new(self.wire.clone()).max_decoding_message_size(LARGEST_REPLY);
        Ok(match call {
            Call::GetPlan(call) => {
                let (headers, offer, _) =
                    client.get_pilot_plan(recode::<v1::GetPilotPlanRequest>(&call)).await?.into_parts();
                let (own, settings) = (&file.fingerprint, metadata::settings(&headers).map_err(invalid)?);
                let is_own = metadata::network_hash(&headers).is_none_or(|hash| hash == own.network_hash);
                // The plan of another network may not fit this one, and the caller says why.
                let plan = (is_own && offer.drop_id == own.drop_id)
                    .then(|| unpack_plan(&file.network, offer.pilots, &offer.pilot_of_user));
                Reply::from(v2::Offer {
                    run_id: offer.run_id,
                    plan: plan.transpose().map_err(invalid)?.map(|plan| v2::Plan::new(&file.network, &plan)),
                    drop_id: offer.drop_id,
                    network_digest: if is_own { own.digest(&file.network) } else { String::new() },
                    tracking: settings.is_some_and(|settings| settings.protocol == Protocol::Tracking),
                })
            }
            Call::Pilots(call) => {
                client.send_pilots(recode::<v1::SendPilotsRequest>(&call)).await.map(|_| v2::PilotsTaken {})?.into()
            }
            Call::GetWeights(call) => {
                Reply::Weights(recode(client.get_weights(recode::<v1::GetWeightsRequest>(&call)).await?.get_ref()))
            }
            Call::SlotPilots(call) => {
                let mut client =
                    SlotFronthaulServiceClient::new(self.wire.clone()).max_decoding_message_size(LARGEST_REPLY);
                let reply = client.exchange_slot(recode::<v1::ExchangeSlotRequest>(&call)).await?;
                let time_left_us = metadata::time_left(reply.metadata()).map(|left| left.as_micros() as u64);
                v2::SlotWeights { time_left_us, ..recode(reply.get_ref()) }.into()
            }
        })
    }
}
