//! The far end of the fronthaul: RRHs emulated on the channels of a file.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use hcran_common::pilots::Plan;
use hcran_common::quantise::BlockFloat;
use hcran_common::{C64, Csi, Invalid};
use hcran_files::{Holder, NodeFile};
use hcran_node::MOST_OPEN_RUNS;
use hcran_proto::convert::{invalid, pack, required, unpack};
use hcran_proto::server::check_health;
use hcran_proto::v2::fronthaul_request::Call;
use hcran_proto::v2::fronthaul_response::Reply;
use hcran_proto::{Caller, Dialer, Pace, Stopwatch, Wire, lock, v2};
use tokio::time::{Instant, sleep};
use tonic::{Code, Request, Response, Status};

use crate::link::Link;

/// What one RRH got in one run; with slots, in the last one and on subcarrier 0.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weights {
    /// Its index among the sites.
    pub site: usize,
    /// Per stream of a user that it serves, that user and the weights of its antennas in √W.
    pub users: Vec<(usize, Vec<C64>)>,
}

type EachRun<'a> = dyn FnMut(Vec<Weights>) -> ControlFlow<()> + 'a;

/// A run in which an RRH takes part.
struct Joined {
    id: u64,
    plan: Plan,
    tracks: bool,
    /// How often the RRH had joined any run before.
    turn: u64,
}

/// Every RRH that serves a user.
pub struct Rrhs {
    file: NodeFile,
    network_digest: String,
    /// By an RRH's place.
    links: Vec<Link>,
    caller: Caller,
    wire: Wire,
    pace: Pace,
    /// By an RRH's place, the id and the turn of the run that it joined last.
    last_joined: Mutex<BTreeMap<usize, (u64, u64)>>,
    /// When the last slot ends, while they feed a run in real time.
    run_ends: Mutex<Option<Instant>>,
}

impl Rrhs {
    /// `wire` leads to the BBU pool. They speak `hcran.v1` on it.
    pub fn new(file: NodeFile, wire: Wire, pace: Pace) -> Result<Self, Invalid> {
        Self::over(file, wire, false, pace)
    }

    fn over(file: NodeFile, wire: Wire, carries_streams: bool, pace: Pace) -> Result<Self, Invalid> {
        if file.holder != Holder::Rrhs {
            return Err(Invalid::field(
                "node",
                format_args!("`{}`", file.name()),
                "`rrhs`; `hcran split` with ‹fronthaul› writes it",
            ));
        }
        let links =
            file.network.roster().sites_of(file.node()).iter().map(|_| Link::new(&wire, carries_streams)).collect();
        let network_digest = file.fingerprint.digest(&file.network);
        let (last_joined, run_ends) = Default::default();
        Ok(Self { file, network_digest, links, caller: Caller::new(pace), wire, pace, last_joined, run_ends })
    }

    /// With a wire of `dialer` to their pool at `url`. They speak `hcran.v2` if both can.
    pub fn dial(file: NodeFile, dialer: &dyn Dialer, url: &str, pace: Pace) -> Result<Self, Invalid> {
        let wire = dialer.dial_node(url, file.node(), pace)?;
        Ok(Self { caller: Caller::over(dialer, pace), ..Self::over(file, wire, dialer.carries_streams(), pace)? })
    }

    /// Takes part in every run, and gives `each_run` the weights of those that reach their end, until it says to stop.
    /// It waits for a run for ever, but for a BBU pool that does not answer only until the time-out, or until the
    /// end of a run in real time.
    pub async fn serve<T>(&self, mut each_run: impl FnMut(Vec<Weights>) -> ControlFlow<T>) -> Result<T, Status> {
        let mut last = None;
        let status = self.boxed(&mut |weights| each_run(weights).map_break(|value| last = Some(value))).await;
        last.ok_or(status)
    }

    /// The box has the work compiled here, and not in a caller that may be less optimised.
    #[inline(never)]
    fn boxed<'a>(&'a self, each_run: &'a mut EachRun<'_>) -> LocalBoxFuture<'a, Status> {
        Box::pin(async {
            let stopwatch = Stopwatch::default();
            tokio::select! {
                biased;
                status = self.take_part(each_run) => status,
                status = self.until_the_pool_is_lost(&stopwatch) => status,
                never = stopwatch.tick() => match never {},
            }
        })
    }

    /// The fronthaul's calls wait by design, so only a call beside them can tell an idle pool from a lost one.
    async fn until_the_pool_is_lost(&self, stopwatch: &Stopwatch) -> Status {
        let (caller, ask) = (Caller::new(self.pace), |_, _| check_health(self.wire.clone()).map_ok(Response::new));
        while stopwatch.within(stopwatch.now() + self.pace.patience(), caller.persist((), ask)).await.is_some()
            || lock(&self.run_ends).is_some_and(|end| Instant::now() < end)
        {
            sleep(self.pace.attempt()).await;
        }
        let trouble = caller.trouble().unwrap_or_else(|| "no answer".to_owned());
        Status::unavailable(format!("the BBU pool has not answered for {:?} ({trouble})", self.pace.timeout()))
    }

    /// An RRH joins a new run while it still waits for an older one, whose coordinator may be dead.
    async fn take_part(&self, each_run: &mut EachRun<'_>) -> Status {
        let sites = self.file.network.roster().sites_of(self.file.node());
        // The latest runs, with the RRHs that have their weights.
        let mut runs: VecDeque<(u64, BTreeMap<usize, Weights>)> = VecDeque::new();
        let of_site = |(place, &site): (usize, &usize)| {
            let joined = stream::repeat(()).then(move |()| self.join(place, site));
            Box::pin(joined.map_ok(move |run| self.weights(run, place, site)).try_buffer_unordered(MOST_OPEN_RUNS))
        };
        let mut arrivals = stream::select_all(sites.iter().enumerate().map(of_site)).chain(stream::pending());
        while let Some(arrival) = arrivals.next().await {
            let (run_id, weights) = match arrival {
                Err(status) if status.code() == Code::NotFound => continue,
                Err(status) => return status,
                Ok(arrival) => arrival,
            };
            if runs.iter().all(|(id, _)| *id != run_id) {
                runs.truncate(MOST_OPEN_RUNS - 1);
                runs.push_front((run_id, BTreeMap::new()));
            }
            let Some((_, all)) = runs.iter_mut().find(|(id, _)| *id == run_id) else { continue };
            let is_last = all.insert(weights.site, weights).is_none() && all.len() == sites.len();
            if is_last && each_run(all.values().cloned().collect()).is_break() {
                break;
            }
        }
        Status::unavailable("the RRHs have stopped")
    }

    /// Makes a call of the RRH in this `place` until it is answered or refused.
    async fn call<A: TryFrom<Reply, Error = Status>>(&self, place: usize, call: impl Into<Call>) -> Result<A, Status> {
        let (call, link) = (call.into(), &self.links[place]);
        // All RRHs share the connection.
        let bytes = call.bytes() * self.links.len();
        let send = |request: Request<Call>, _| link.call(&self.file, request.into_inner()).map_ok(Response::new);
        self.caller.persist_sized(call, bytes, send).await?.try_into()
    }

    /// Fetches the next pilot plan and sends what the RRH receives under it. Returns the run.
    async fn join(&self, place: usize, site: usize) -> Result<Joined, Status> {
        let site = Some(self.file.index_of(site) as u32);
        let offer: v2::Offer = self.call(place, v2::GetPlan { site }).await?;
        if offer.drop_id != self.file.fingerprint.drop_id {
            return Err(Status::failed_precondition("the BBU pool serves another drop than this file's"));
        }
        if offer.network_digest != self.network_digest {
            return Err(Status::failed_precondition(
                "this file and the BBU pool's state different networks: it is another pool, or one was edited; split the \
                 drop again",
            ));
        }
        let plan = required("plan", offer.plan).and_then(|plan| plan.read(&self.file.network)).map_err(invalid)?;
        let received_sqrt_w = pack(&self.file.observe(place, &plan, Csi::Estimated).map_err(invalid)?);
        let v2::PilotsTaken {} = self.call(place, v2::Pilots { run_id: offer.run_id, site, received_sqrt_w }).await?;
        let mut last_joined = lock(&self.last_joined);
        let turn = last_joined.get(&place).map_or(0, |(_, turn)| turn + 1);
        last_joined.insert(place, (offer.run_id, turn));
        Ok(Joined { id: offer.run_id, plan, tracks: offer.tracking, turn })
    }

    async fn weights(&self, run: Joined, place: usize, site: usize) -> Result<(u64, Weights), Status> {
        let run_id = run.id;
        if run.tracks {
            let weights = self.track(&run, place, site).await;
            *lock(&self.run_ends) = None;
            return Ok((run_id, weights?));
        }
        let response = self.call(place, v2::GetWeights { run_id, site: Some(self.file.index_of(site) as u32) }).await?;
        Ok((run_id, self.decode(site, &response).map_err(invalid)?))
    }

    /// Sends the pilots of each slot that the pool asks for. Returns the last weights that came, on subcarrier 0.
    async fn track(&self, run: &Joined, place: usize, site: usize) -> Result<Weights, Status> {
        let (network, timeline) = (&self.file.network, self.file.network.timeline());
        let mut air = self.file.air(place..place + 1).map_err(invalid)?;
        let (mut slot, mut last) = (0, Weights { site: self.file.index_of(site), users: Vec::new() });
        while slot < timeline.slots {
            // A new connection is offered the run again, and takes over.
            if lock(&self.last_joined).get(&place).is_some_and(|&(id, turn)| id == run.id && turn > run.turn) {
                return Err(Status::not_found("the RRH has joined the run again"));
            }
            let mut received = Vec::new();
            for subcarrier in (0..timeline.subcarriers).filter(|_| timeline.is_sounded(slot)) {
                air.tune(network, slot, subcarrier);
                air.listen(network, &run.plan, Csi::Estimated).map_err(invalid)?;
                received.extend(pack(&air.observed()[0]));
            }
            let request = v2::SlotPilots {
                run_id: run.id,
                site: Some(self.file.index_of(site) as u32),
                slot: Some(slot as u32),
                received_sqrt_w: received,
            };
            // A pool that has restarted finds this slot out of turn, and offers the run anew.
            let is_lost = |status: &Status| status.code() == Code::FailedPrecondition;
            let response = self.call(place, request).await;
            let response: v2::SlotWeights = response
                .map_err(|status| if is_lost(&status) { Status::not_found(status.message()) } else { status })?;
            if let Some(left_us) = response.time_left_us {
                *lock(&self.run_ends) = Instant::now().checked_add(Duration::from_micros(left_us));
            }
            for weights in response.bundles.iter().rev() {
                last = self.decode(site, weights).map_err(invalid)?;
            }
            slot = (response.next_slot as usize).max(slot + 1);
        }
        Ok(last)
    }

    fn decode(&self, site: usize, response: &v2::Weights) -> Result<Weights, Invalid> {
        let network = &self.file.network;
        // A user's index stands once for each of its layers.
        let is_layer = |&entry: &usize| {
            let layers = response.users.iter().filter(|&&user| user as usize == network.user_id(entry)).count();
            network.owner_of(entry).1 < layers.max(1)
        };
        let users = Vec::from_iter(network.served_by(site).iter().copied().filter(is_layer));
        let antennas = network.sites()[site].antennas;
        let weights = match response.bits {
            0 => unpack("weights_sqrt_w", &response.weights_sqrt_w)?,
            bits => {
                let blocks = BlockFloat::of_layers(network, site, &users, bits, &response.blocks)?;
                blocks.iter().flat_map(|block| block.weights(network)).collect()
            }
        };
        Invalid::unless_length("weights", weights.len(), users.len() * antennas, "user and antenna")?;
        let users = users.iter().map(|&m| network.user_id(m)).zip(weights.chunks(antennas).map(<[C64]>::to_vec));
        Ok(Weights { site: self.file.index_of(site), users: users.collect() })
    }
}
