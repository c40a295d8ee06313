//! One run under one id, from Describe to Finish.

mod rounds;
mod tracking;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::network::NodeId;
use hcran_common::pilots::Plan;
use hcran_common::{C64, Invalid, Protocol};
use hcran_files::{Fingerprint, NetworkFile, Outcome};
use hcran_proto::convert::pack_plan;
use hcran_proto::{Dialer, Kind, Ledger, PROTOCOL_VERSION, Party, Stopwatch, metadata, v1};
use prost::Message;
use tokio::time::{Instant, timeout};
use tonic::Request;

use crate::collected::Collected;
use crate::failure::{Failure, Fault};
use crate::link::{Client, Link};
use crate::view::View;
use crate::watchdog::Watchdog;
use crate::{Job, traffic};

/// A guess at the bytes of one node's trace per round and peer.
const TRACE_BYTES: usize = 200;

pub(crate) struct Attempt<'a> {
    id: u64,
    file: &'a NetworkFile,
    views: &'a [View<'a>],
    job: &'a Job,
    plan: &'a Plan,
    dialer: &'a dyn Dialer,
    stopwatch: Arc<Stopwatch>,
    /// In node order once the nodes have described themselves.
    links: Vec<Link>,
    ledger: Ledger,
}

impl<'a> Attempt<'a> {
    pub fn new(
        file: &'a NetworkFile,
        views: &'a [View<'a>],
        job: &'a Job,
        plan: &'a Plan,
        dialer: &'a dyn Dialer,
    ) -> Result<Self, Invalid> {
        let urls = std::iter::once(&job.bbu_pool).chain(&job.other_pools).chain(&job.mbss);
        let urls = file.network.roster().nodes().enumerate().zip(urls);
        Ok(Self {
            // Unseeded on purpose: two coordinators must never share an id. No result depends on it.
            id: RandomState::new().hash_one(std::process::id()).max(1),
            links: urls
                .map(|(node, url)| Link::dial(dialer, node, url, job.pace.of_calls(&job.settings)))
                .collect::<Result<_, _>>()?,
            ledger: Ledger::new(Party::Coordinator, job.trace),
            stopwatch: Arc::default(),
            file,
            views,
            job,
            plan,
            dialer,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Fills in the Stage II fields of `outcome` and returns the trace. The first attempt sets the `deadline`, and
    /// `slots` keeps what the earlier attempts of a tracking run collected.
    pub async fn run(
        &mut self,
        deadline: &mut Option<Instant>,
        slots: &mut Collected<'_>,
        outcome: &mut Outcome,
    ) -> Result<Vec<v1::Event>, Fault> {
        let stopwatch = self.stopwatch.clone();
        let ended = tokio::select! {
            biased;
            ended = self.steps(deadline, slots, outcome) => ended,
            never = stopwatch.tick() => match never {},
        };
        match (ended, stopwatch.paused()) {
            (Err(Fault::Lost(Failure::Node { round, .. })), paused) if paused > self.job.pace.timeout() => {
                let cause = format!("it stood still for {paused:.1?}, so the nodes freed the run");
                Err(Fault::Lost(Failure::Node { node: "the coordinator".to_owned(), round, cause }))
            }
            (ended, _) => ended,
        }
    }

    async fn steps(
        &mut self,
        deadline: &mut Option<Instant>,
        slots: &mut Collected<'_>,
        outcome: &mut Outcome,
    ) -> Result<Vec<v1::Event>, Fault> {
        self.describe().await?;
        let began = Instant::now();
        self.gather((Kind::Start, 0), async |link: &Link| self.start(link).await).await?;
        *deadline = deadline.or_else(|| Instant::now().checked_add(self.job.deadline?));
        let responses = if self.job.settings.protocol == Protocol::Tracking {
            self.track(*deadline, slots, outcome).await?
        } else {
            self.design(*deadline, outcome).await?
        };
        outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
        let (mut rows, mut trace) = (self.ledger.rows(), self.ledger.take_trace());
        for response in responses {
            rows.extend(response.ledger);
            trace.extend(response.trace);
        }
        outcome.messages = Some(traffic::join(rows));
        trace.sort_by_key(|event| event.unix_time_us);
        Ok(trace)
    }

    /// Waits for one call to each node, under the watchdog.
    async fn gather<T>(
        &self,
        step: (Kind, u32),
        call: impl AsyncFn(&Link) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let watchdog = Watchdog {
            links: &self.links,
            ledger: &self.ledger,
            pace: self.job.pace.of_calls(&self.job.settings),
            stopwatch: &self.stopwatch,
            run_id: self.id,
            step,
        };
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
            let (index, node) = self
                .identify(link, &description)
                .map_err(|error| error.within(format_args!("the node at {}", link.url)))?;
            self.ledger.arrived(Kind::Description, Party::Node(node), description.encoded_len(), false);
            Ok((index, node))
        };
        let nodes = self.gather(step, describe).await?;
        let pace = self.job.pace.of_calls(&self.job.settings);
        self.links.iter_mut().zip(nodes).try_for_each(|(link, node)| link.pin(self.dialer, node, pace))?;
        self.links.sort_by_key(|link| link.index);
        match self.links.windows(2).find(|pair| pair[0].node == pair[1].node) {
            Some([a, b]) => {
                let (option, each) = if a.node.pool().is_some() {
                    ("‹bbu_pool›", "each pool once")
                } else {
                    ("‹mbs›", "each MBS once")
                };
                Err(Invalid::field(option, format_args!("{} and {}", a.name(), b.name()), each).into())
            }
            _ => Ok(()),
        }
    }

    fn identify(&self, link: &Link, description: &v1::DescribeResponse) -> Result<(usize, NodeId), Invalid> {
        if description.protocol_version != PROTOCOL_VERSION {
            return Err(Invalid::field("protocol version", description.protocol_version, PROTOCOL_VERSION));
        }
        let (identity, own) = (description.identity.clone().unwrap_or_default(), &self.file.fingerprint);
        if identity.drop_id != own.drop_id {
            let expected = format_args!(
                "{}: its file comes from another drop than the coordinator's, or from a split with other options",
                own.drop_id
            );
            return Err(Invalid::field("drop_id", identity.drop_id, expected));
        }
        let (node, wants_pool) = (NodeId(identity.node as usize), link.node.pool().is_some());
        let index = self.file.network.roster().index_of(node).filter(|_| wants_pool == node.pool().is_some());
        let expected = if wants_pool { "the BBU pool" } else { "an MBS of this network" };
        let index = index.ok_or_else(|| Invalid::field("node", node, expected))?;
        if identity.network_hash != self.views[index].fingerprint.network_hash {
            return Err(Invalid::new(
                "its file and the coordinator's state different networks: one was edited; split the drop again",
            ));
        }
        Ok((index, node))
    }

    async fn start(&self, link: &Link) -> Result<(), Fault> {
        let (view, roster) = (&self.views[link.index], self.file.network.roster());
        let Fingerprint { drop_id, network_hash, .. } = view.fingerprint.clone();
        let url = |node: NodeId| Some(self.links[roster.index_of(node)?].url.clone());
        let settings = self.job.settings.in_units_of(&self.file.network);
        let request = v1::StartRequest {
            run_id: self.id,
            protocol_version: PROTOCOL_VERSION,
            identity: Some(v1::Identity { node: link.node.0 as u32, drop_id, network_hash }),
            urls: view.network.roster().nodes().filter_map(url).collect(),
            method: Some(v1::Method::new(&settings, self.file.key)),
            pilots: self.plan.sent() as u32,
            pilot_of_user: pack_plan(&*self.plan.seen_in(&view.network)?),
            timeout_us: self.job.pace.timeout().as_micros() as u64,
            delay_us: self.job.pace.delay().as_micros() as u64,
            trace: self.job.trace,
            weight_bits: self.job.weight_bits.unwrap_or(0),
        };
        let send = |mut client: Client, mut request: Request<_>| {
            metadata::put_settings(request.metadata_mut(), &settings);
            async move { client.start(request).await }
        };
        link.call(&self.ledger, (Kind::Start, 0), (request, 0), send).await.map(drop)
    }

    /// Closes the run on one node, and asks for its beams of `best_round`.
    async fn finish(&self, link: &Link, best_round: u32, last_round: u32) -> Result<v1::FinishResponse, Fault> {
        let request = v1::FinishRequest { run_id: self.id, round: Some(best_round) };
        let trace_bytes = if self.job.trace { TRACE_BYTES * last_round as usize * self.links.len() } else { 0 };
        let reply_bytes = size_of::<C64>() * self.file.network.node_beam_length(link.node) + trace_bytes;
        let send = async |mut client: Client, request| client.finish(request).await;
        let response = link.call(&self.ledger, (Kind::Finish, last_round), (request, reply_bytes), send).await?;
        self.ledger.arrived(Kind::Outcome, Party::Node(link.node), response.encoded_len(), false);
        Ok(response)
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
