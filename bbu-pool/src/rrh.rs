//! The far end of the fronthaul: RRHs emulated on the channels of a file.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use futures_util::{StreamExt, TryStreamExt, stream};
use hcran_common::network::NodeId;
use hcran_common::quantise::BlockFloat;
use hcran_common::{C64, Csi, Invalid};
use hcran_files::{Holder, NodeFile};
use hcran_node::MOST_OPEN_RUNS;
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

    /// Takes part in every run, and gives `each_run` the weights of those that reach their end, until it says to stop.
    /// An RRH joins a new run while it still waits for an older one, whose coordinator may be dead.
    pub async fn serve<T>(&self, mut each_run: impl FnMut(Vec<Weights>) -> ControlFlow<T>) -> Result<T, Status> {
        let sites = self.file.network.roster().sites_of(NodeId::BBU_POOL);
        let of_site = |(place, &site): (usize, &usize)| {
            let joined = stream::repeat(()).then(move |()| self.join(place, site));
            Box::pin(joined.map_ok(move |run_id| self.weights(run_id, site)).try_buffer_unordered(MOST_OPEN_RUNS))
        };
        let mut arrivals = stream::select_all(sites.iter().enumerate().map(of_site)).chain(stream::pending());
        let mut runs: BTreeMap<u64, Vec<Weights>> = BTreeMap::new();
        while let Some(arrival) = arrivals.next().await {
            let (run_id, weights) = match arrival {
                Err(status) if status.code() == Code::NotFound => continue,
                other => other?,
            };
            let mut all = runs.remove(&run_id).unwrap_or_default();
            all.insert(all.partition_point(|other| other.site < weights.site), weights);
            if all.len() < sites.len() {
                runs.insert(run_id, all);
            } else if let ControlFlow::Break(value) = each_run(all) {
                return Ok(value);
            }
        }
        Err(Status::unavailable("the RRHs have stopped"))
    }

    /// Fetches the next pilot plan and sends what the RRH receives under it. Returns the run's id.
    async fn join(&self, place: usize, site: usize) -> Result<u64, Status> {
        let site = Some(site as u32);
        let get_plan = async |request, _| self.client.clone().get_pilot_plan(request).await;
        let offer = self.caller.persist(v1::GetPilotPlanRequest { site }, &get_plan).await?;
        if offer.drop_id != self.file.fingerprint.drop_id {
            return Err(Status::failed_precondition("the BBU pool serves another drop than this file's"));
        }
        let plan = unpack_plan(&self.file.network, offer.pilots, &offer.pilot_of_user).map_err(invalid)?;
        let received = pack(&self.file.observe(place, &plan, Csi::Estimated).map_err(invalid)?);
        let send_pilots = async |request, _| self.client.clone().send_pilots(request).await;
        self.caller.persist(v1::SendPilotsRequest { run_id: offer.run_id, site, received }, &send_pilots).await?;
        Ok(offer.run_id)
    }

    async fn weights(&self, run_id: u64, site: usize) -> Result<(u64, Weights), Status> {
        let get_weights = async |request, _| self.client.clone().get_weights(request).await;
        let response =
            self.caller.persist(v1::GetWeightsRequest { run_id, site: Some(site as u32) }, &get_weights).await?;
        Ok((run_id, self.decode(site, &response).map_err(invalid)?))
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
