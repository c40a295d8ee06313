//! The far end of the fronthaul: RRHs emulated on the channels of a file.

use futures_util::future::try_join_all;
use hcran_common::network::NodeId;
use hcran_common::quantise::BlockFloat;
use hcran_common::{C64, Csi, Invalid};
use hcran_files::{Holder, NodeFile};
use hcran_proto::convert::{invalid, pack, unpack, unpack_plan};
use hcran_proto::v1::fronthaul_service_client::FronthaulServiceClient;
use hcran_proto::{Caller, LARGEST_REPLY, Pace, Wire, v1};
use tonic::{Code, Status};

/// What one RRH got in one run.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weights {
    pub site: usize,
    /// Per user that it serves, the weights of its antennas in √W.
    pub users: Vec<(usize, Vec<C64>)>,
}

/// Every RRH that serves a user.
pub struct Rrhs {
    file: NodeFile,
    client: FronthaulServiceClient<Wire>,
    caller: Caller,
}

impl Rrhs {
    /// `wire` leads to the BBU pool.
    pub fn new(file: NodeFile, wire: Wire, pace: Pace) -> Result<Self, Invalid> {
        if file.holder != Holder::Rrhs {
            return Err(Invalid::field(
                "node",
                format_args!("`{}`", file.holder),
                "`rrhs`; `hcran split --fronthaul` writes it",
            ));
        }
        let client = FronthaulServiceClient::new(wire).max_decoding_message_size(LARGEST_REPLY);
        Ok(Self { file, client, caller: Caller::new(pace) })
    }

    /// Takes part in the next run that reaches its end, however long that takes to come.
    pub async fn next_run(&self) -> Result<Vec<Weights>, Status> {
        let sites = self.file.network.roster().sites_of(NodeId::BBU_POOL);
        if sites.is_empty() {
            return std::future::pending().await;
        }
        let until_served = async |(place, &site): (usize, &usize)| loop {
            match self.take_part(place, site).await {
                Err(status) if status.code() == Code::NotFound => tracing::debug!(site, "the run was abandoned"),
                ended => return ended,
            }
        };
        try_join_all(sites.iter().enumerate().map(until_served)).await
    }

    async fn take_part(&self, place: usize, index: usize) -> Result<Weights, Status> {
        let (site, client) = (Some(index as u32), || self.client.clone());
        let get_plan = async |request, _| client().get_pilot_plan(request).await;
        let offer = self.caller.persist(v1::GetPilotPlanRequest { site }, &get_plan).await?;
        if offer.drop_id != self.file.fingerprint.drop_id {
            return Err(Status::failed_precondition("the BBU pool serves another drop than this file's"));
        }
        let (run_id, plan) =
            (offer.run_id, unpack_plan(&self.file.network, offer.pilots, &offer.pilot_of_user).map_err(invalid)?);
        let received = pack(&self.file.observe(place, &plan, Csi::Estimated).map_err(invalid)?);
        let send_pilots = async |request, _| client().send_pilots(request).await;
        self.caller.persist(v1::SendPilotsRequest { run_id, site, received }, &send_pilots).await?;
        let get_weights = async |request, _| client().get_weights(request).await;
        let weights = self.caller.persist(v1::GetWeightsRequest { run_id, site }, &get_weights).await?;
        self.decode(index, &weights).map_err(invalid)
    }

    fn decode(&self, site: usize, response: &v1::GetWeightsResponse) -> Result<Weights, Invalid> {
        let network = &self.file.network;
        let (users, antennas) = (network.served_by(site), network.sites()[site].antennas);
        let weights = match response.bits {
            0 => unpack("w", &response.w)?,
            bits => {
                let blocks = BlockFloat::from_bytes(network, site, bits, &response.blocks)?;
                blocks.iter().flat_map(|block| block.weights(network)).collect()
            }
        };
        Invalid::unless_length("weights", weights.len(), users.len() * antennas, "user and antenna")?;
        Ok(Weights { site, users: users.iter().copied().zip(weights.chunks(antennas).map(<[C64]>::to_vec)).collect() })
    }
}
