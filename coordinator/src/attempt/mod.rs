//! One run under one id, from Describe to Finish.

mod introduction;
mod replanning;
mod rounds;
mod tracking;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::network::NodeId;
use hcran_common::pilots::Plan;
use hcran_common::{C64, Invalid, Protocol, Settings};
use hcran_files::{NetworkFile, Outcome};
use hcran_proto::convert::recode;
use hcran_proto::{Dialer, Kind, Ledger, Party, Stopwatch, v1, v2};
use tokio::time::{Instant, timeout};

use crate::collected::Collected;
use crate::failure::{Failure, Fault};
use crate::link::Link;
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
    /// In force, with the estimator chosen.
    settings: Settings,
    plan: &'a Plan,
    dialer: &'a dyn Dialer,
    stopwatch: Arc<Stopwatch>,
    /// In node order once the nodes have described themselves.
    links: Vec<Link<'a>>,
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
        let urls = views.iter().enumerate().zip(urls);
        Ok(Self {
            // Unseeded on purpose: two coordinators must never share an id. No result depends on it.
            id: RandomState::new().hash_one(std::process::id()).max(1),
            links: urls
                .map(|(node, url)| Link::dial(dialer, node, url, job.pace.of_calls(&job.settings)))
                .collect::<Result<_, _>>()?,
            ledger: Ledger::new(Party::Coordinator, job.trace),
            stopwatch: Arc::default(),
            settings: job.settings.in_units_of(&file.network),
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
        self.introduce(outcome).await?;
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
            rows.extend(response.ledger.iter().map(recode::<v1::Tally>));
            trace.extend(response.trace.iter().map(recode::<v1::Event>));
        }
        outcome.messages = Some(traffic::join(rows));
        trace.sort_by_key(|event| event.unix_time_us);
        Ok(trace)
    }

    /// Waits for one call to each node, under the watchdog.
    async fn gather<T>(
        &self,
        step: (Kind, u32),
        call: impl AsyncFn(&Link<'a>) -> Result<T, Fault>,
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

    async fn start(&self, link: &Link<'_>) -> Result<(), Fault> {
        let (view, roster) = (link.view, self.file.network.roster());
        let node = |node: NodeId| {
            let link = &self.links[roster.index_of(node)?];
            Some(v2::Node { node: Some(node.into()), url: link.url.clone(), only_v1: link.only_v1() })
        };
        let (drop_id, network_digest) = (view.fingerprint.drop_id.clone(), view.digest.clone());
        let start = v2::Start {
            run_id: self.id,
            identity: Some(v2::Identity { node: Some(link.node.into()), drop_id, network_digest }),
            features: self.features(view),
            nodes: view.network.roster().nodes().filter_map(node).collect(),
            settings: Some(v2::Settings::new(&self.settings, self.file.key)),
            plan: Some(v2::Plan::new(&view.network, &*self.plan.seen_in(&view.network)?)),
            timeout_us: self.job.pace.timeout().as_micros() as u64,
            delay_us: self.job.pace.delay().as_micros() as u64,
            trace: self.job.trace,
            weight_bits: self.job.weight_bits.unwrap_or(0),
            unscored: self.job.unscored,
            plan_lead_slots: self.calendar().map_or(0, |calendar| calendar.lead as u32),
        };
        link.call(&self.ledger, (Kind::Start, 0), 0, || start.clone()).await.map(|(v2::Started {}, _)| ())
    }

    /// Closes the run on one node, and asks for its beams of `best_round`.
    async fn finish(&self, link: &Link<'_>, best_round: u32, last_round: u32) -> Result<v2::Outcome, Fault> {
        let finish = || v2::Finish { run_id: self.id, round: Some(best_round) };
        let trace_bytes = if self.job.trace { TRACE_BYTES * last_round as usize * self.links.len() } else { 0 };
        let reply_bytes = size_of::<C64>() * self.file.network.node_beam_length(link.node) + trace_bytes;
        let (outcome, bytes) = link.call(&self.ledger, (Kind::Finish, last_round), reply_bytes, finish).await?;
        self.ledger.arrived(Kind::Outcome, Party::Node(link.node), bytes, false);
        Ok(outcome)
    }

    /// Tells the nodes that can be reached at once to free the run. The lease frees it on the others.
    pub async fn abandon(&self) {
        let tell =
            self.links.iter().map(|link| link.attempt::<v2::Abandoned>(v2::Abandon { run_id: self.id }.into(), drop));
        drop(timeout(self.job.pace.attempt().min(Duration::from_millis(50)), join_all(tell)).await);
    }
}
