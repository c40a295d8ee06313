//! One run under one id, from Describe to Finish.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::network::NodeId;
use hcran_common::pilots::Plan;
use hcran_common::rounds::{Order, Referee, Report, Share};
use hcran_common::{C64, Invalid};
use hcran_files::{NetworkFile, Outcome};
use hcran_proto::convert::{pack_plan, unpack};
use hcran_proto::{Dialer, Kind, Ledger, PROTOCOL_VERSION, Party, metadata, v1};
use prost::Message;
use tokio::time::{Instant, timeout, timeout_at};
use tonic::Request;
use tracing::Instrument;

use crate::failure::{Failure, Fault};
use crate::link::{Client, Link};
use crate::watchdog::Watchdog;
use crate::{Job, traffic};

/// How long after the deadline the nodes get to end a round on the beams that they have.
const GRACE: Duration = Duration::from_millis(30);
/// A guess at the bytes of one node's trace per round and peer.
const TRACE_BYTES: usize = 200;

pub(crate) struct Attempt<'a> {
    id: u64,
    file: &'a NetworkFile,
    job: &'a Job,
    plan: &'a Plan,
    /// In node order once the nodes have described themselves.
    links: Vec<Link>,
    ledger: Ledger,
}

impl<'a> Attempt<'a> {
    pub fn new(file: &'a NetworkFile, job: &'a Job, plan: &'a Plan, dialer: &dyn Dialer) -> Result<Self, Invalid> {
        let urls = file.network.roster().nodes().zip(std::iter::once(&job.bbu_pool).chain(&job.mbss));
        Ok(Self {
            // Unseeded on purpose: two coordinators must never share an id. No result depends on it.
            id: RandomState::new().hash_one(std::process::id()).max(1),
            links: urls.map(|(node, url)| Link::dial(dialer, node, url, job.pace)).collect::<Result<_, _>>()?,
            ledger: Ledger::new(Party::Coordinator, job.trace),
            file,
            job,
            plan,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Fills in the Stage II fields of `outcome` and returns the trace. The first attempt sets the `deadline`.
    pub async fn run(
        &mut self,
        deadline: &mut Option<Instant>,
        outcome: &mut Outcome,
    ) -> Result<Vec<v1::Event>, Fault> {
        self.describe().await?;
        let began = Instant::now();
        self.start().await?;
        let rounds_began = Instant::now();
        *deadline = deadline.or_else(|| rounds_began.checked_add(self.job.deadline?));
        let (referee, last_round) = self.rounds(*deadline).await?;
        outcome.seconds.rounds = Some(rounds_began.elapsed().as_secs_f64());

        let (shares, responses): (Vec<_>, Vec<_>) =
            self.finish(referee.best_round(), last_round).await?.into_iter().unzip();
        outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
        outcome.set_design(&self.file.network, referee.conclude(&self.file.network, &shares)?)?;
        let (mut rows, mut trace) = (self.ledger.rows(), self.ledger.take_trace());
        for response in responses {
            rows.extend(response.ledger);
            trace.extend(response.trace);
        }
        outcome.messages = Some(traffic::join(rows));
        trace.sort_by_key(|event| event.unix_time_us);
        Ok(trace)
    }

    /// Runs the rounds, and returns the referee with the number of the last one begun.
    ///
    /// The nodes know the `deadline` and stop computing by themselves. The first round is always seen to its end,
    /// since before it there are no beams. A later one that the messages hold up is left behind.
    async fn rounds(&self, deadline: Option<Instant>) -> Result<(Referee, u32), Fault> {
        let watcher = self.job.progress.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
        let (mut referee, mut last_round) = (Referee::new(&self.file.network, self.plan, &self.job.settings), 0);
        referee.tell(&watcher);
        while let Some(order) = referee.order() {
            last_round = order.round;
            let round = self.round(order, deadline).instrument(tracing::debug_span!("round", round = order.round));
            let reports = match deadline.filter(|_| order.round > 1).and_then(|deadline| deadline.checked_add(GRACE)) {
                Some(limit) => timeout_at(limit, round).await,
                None => Ok(round.await),
            };
            let Ok(reports) = reports else { break };
            referee.judge_watched(&reports?, &watcher);
        }
        self.job.progress.check().map_err(|_| Fault::Fatal(Failure::Interrupted))?;
        Ok((referee, last_round))
    }

    /// Waits for one call to each node, under the watchdog.
    async fn gather<T>(
        &self,
        step: (Kind, u32),
        call: impl AsyncFn(&Link) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let watchdog =
            Watchdog { links: &self.links, ledger: &self.ledger, pace: self.job.pace, run_id: self.id, step };
        tokio::select! {
            biased;
            answers = try_join_all(self.links.iter().map(|link| call(link))) => answers,
            fault = watchdog.bark() => Err(fault),
        }
    }

    /// Checks that the nodes are the right ones, and puts the links in node order.
    async fn describe(&mut self) -> Result<(), Fault> {
        let step = (Kind::Describe, 0);
        let describe = async |link: &Link| {
            let send = async |mut client: Client, request| client.describe(request).await;
            let description = link.call(&self.ledger, step, (v1::DescribeRequest {}, 0), send).await?;
            let node = self
                .identify(link, &description)
                .map_err(|error| error.within(format_args!("the node at {}", link.url)))?;
            self.ledger.arrived(Kind::Description, Party::Node(node), description.encoded_len(), false);
            Ok(node)
        };
        let nodes = self.gather(step, describe).await?;
        self.links.iter_mut().zip(nodes).for_each(|(link, node)| link.node = node);
        self.links.sort_by_key(|link| link.node);
        match self.links.windows(2).find(|pair| pair[0].node == pair[1].node) {
            Some([a, b]) => {
                Err(Invalid::field("‹mbs›", format_args!("{} and {}", a.name(), b.name()), "each MBS once").into())
            }
            _ => Ok(()),
        }
    }

    fn identify(&self, link: &Link, description: &v1::DescribeResponse) -> Result<NodeId, Invalid> {
        if description.protocol_version != PROTOCOL_VERSION {
            return Err(Invalid::field("protocol version", description.protocol_version, PROTOCOL_VERSION));
        }
        let (identity, own) = (description.identity.clone().unwrap_or_default(), &self.file.fingerprint);
        if identity.drop_id != own.drop_id {
            let expected = format_args!("{}: its file comes from another drop than the coordinator's", own.drop_id);
            return Err(Invalid::field("drop_id", identity.drop_id, expected));
        }
        if identity.network_hash != own.network_hash {
            return Err(Invalid::new(
                "its file and the coordinator's state different networks: one was edited; split the drop again",
            ));
        }
        let (node, wants_pool) = (NodeId(identity.node as usize), link.node == NodeId::BBU_POOL);
        if wants_pool != (node == NodeId::BBU_POOL) || node.0 >= self.links.len() {
            return Err(Invalid::field(
                "node",
                node,
                if wants_pool { "the BBU pool" } else { "an MBS of this network" },
            ));
        }
        Ok(node)
    }

    async fn start(&self) -> Result<(), Fault> {
        let (step, fingerprint) = ((Kind::Start, 0), &self.file.fingerprint);
        let settings = self.job.settings.in_units_of(&self.file.network);
        let start = async |link: &Link| {
            let (drop_id, network_hash) = (fingerprint.drop_id.clone(), fingerprint.network_hash.clone());
            let request = v1::StartRequest {
                run_id: self.id,
                protocol_version: PROTOCOL_VERSION,
                identity: Some(v1::Identity { node: link.node.0 as u32, drop_id, network_hash }),
                urls: self.links.iter().map(|link| link.url.clone()).collect(),
                method: Some(v1::Method::new(&settings, self.file.key)),
                pilots: self.plan.pilots() as u32,
                pilot_of_user: pack_plan(self.plan),
                timeout_us: self.job.pace.timeout().as_micros() as u64,
                delay_us: self.job.pace.delay().as_micros() as u64,
                trace: self.job.trace,
                weight_bits: self.job.weight_bits.unwrap_or(0),
            };
            let send = |mut client: Client, mut request: Request<_>| {
                metadata::put_settings(request.metadata_mut(), &settings);
                async move { client.start(request).await }
            };
            link.call(&self.ledger, step, (request, 0), send).await
        };
        self.gather(step, start).await.map(drop)
    }

    async fn round(&self, order: Order, deadline: Option<Instant>) -> Result<Vec<Report>, Fault> {
        let (step, request) = ((Kind::Round, order.round), v1::RoundRequest::new(self.id, order));
        let round = async |link: &Link| {
            // It runs after the artificial delay.
            let send = async |mut client: Client, mut request: Request<_>| {
                if let Some(deadline) = deadline {
                    metadata::put_time_left(request.metadata_mut(), deadline.saturating_duration_since(Instant::now()));
                }
                client.round(request).await
            };
            let response = link.call(&self.ledger, step, (request, 0), send).await?;
            self.ledger.received(Kind::Report, Party::Node(link.node), response.encoded_len());
            Report::try_from(response).map_err(|error| Fault::Fatal(link.failure(order.round, error)))
        };
        self.gather(step, round).await.inspect(|_| tracing::debug!("round ended"))
    }

    async fn finish(&self, best_round: u32, last_round: u32) -> Result<Vec<(Share, v1::FinishResponse)>, Fault> {
        let (step, request) =
            ((Kind::Finish, last_round), v1::FinishRequest { run_id: self.id, round: Some(best_round) });
        let finish = async |link: &Link| {
            let trace_bytes = if self.job.trace { TRACE_BYTES * last_round as usize * self.links.len() } else { 0 };
            let reply_bytes = size_of::<C64>() * self.file.network.node_beam_length(link.node) + trace_bytes;
            let send = async |mut client: Client, request| client.finish(request).await;
            let response = link.call(&self.ledger, step, (request, reply_bytes), send).await?;
            self.ledger.arrived(Kind::Outcome, Party::Node(link.node), response.encoded_len(), false);
            let share = unpack("w", &response.w).map(|beams| Share {
                round: best_round,
                beams,
                se_bound: response.se_bound.clone(),
            });
            let share = share.and_then(|share| share.check(&self.file.network, link.node).map(|()| share));
            Ok((share.map_err(|error| Fault::Fatal(link.failure(last_round, error)))?, response))
        };
        self.gather(step, finish).await
    }

    /// Tells the nodes that can be reached at once to free the run. The lease frees it on the others.
    pub async fn abandon(&self) {
        let tell = async |link: &Link| link.client.clone().abandon(v1::AbandonRequest { run_id: self.id }).await;
        drop(
            timeout(self.job.pace.attempt().min(Duration::from_millis(50)), join_all(self.links.iter().map(tell)))
                .await,
        );
    }
}
