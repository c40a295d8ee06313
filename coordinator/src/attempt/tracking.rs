//! The tracking protocol: the coordinator starts the nodes, and then only collects what they have done.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::Watcher;
use hcran_common::rounds::is_heavy;
use hcran_files::Outcome;
use hcran_proto::v1::tracking_service_client::TrackingServiceClient;
use hcran_proto::{Kind, LARGEST_REPLY, Party, v1};
use prost::Message;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::Request;

use super::Attempt;
use crate::collected::{self, Collected};
use crate::failure::Fault;
use crate::link::Link;

/// The designs that one call collects in simulated time: a few milliseconds' worth.
const BATCH_DESIGNS: usize = 64;
/// What one call collects in real time.
const BATCH_TIME: Duration = Duration::from_millis(100);
/// The most that one call collects, unless it is one slot. In real time a node keeps only four times as much.
const BATCH_BYTES: usize = 4 << 20;
/// From the first call to slot 0.
const LEAD: Duration = Duration::from_millis(50);
/// In real time, how long after a batch's end a silent node counts as having missed it. It outlasts a node's catching up.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// If it was this process that stood still, an answer is already waiting.
const SECOND_LOOK: Duration = Duration::from_millis(50);

/// One node in real time.
#[derive(Clone, Copy)]
struct Presence {
    answered_last: bool,
    /// It has forgotten the run, and must be started again.
    has_lost_the_run: bool,
}

impl Attempt<'_> {
    /// Collects the slots, and closes the run on the nodes that are there.
    pub(super) async fn track(
        &self,
        deadline: Option<Instant>,
        collected: &mut Collected<'_>,
        outcome: &mut Outcome,
    ) -> Result<Vec<v1::FinishResponse>, Fault> {
        let (slots, began) = (self.file.network.timeline().slots, Instant::now());
        let watcher = self.job.progress.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
        let mut presence = vec![Presence { answered_last: true, has_lost_the_run: false }; self.links.len()];
        let (mut last_answer, size) = (began, self.batch_size());
        for batch in (0..slots).step_by(size).map(|from| from..slots.min(from + size)) {
            watcher.advance("slots", batch.start as u64, slots as u64);
            if watcher.is_stopped() && (batch.start > 0 || self.job.progress.is_stopped()) {
                break;
            }
            let reports = if self.job.realtime {
                let of_node = |(link, presence)| self.collect_in_real_time(link, presence, batch.clone(), began + LEAD);
                try_join_all(self.links.iter().zip(&mut presence).map(of_node)).await?
            } else {
                let step = (Kind::Collect, batch.start as u32 + 1);
                self.gather(step, async |link: &Link| self.collect(link, batch.clone(), None).await).await?
            };
            if presence.iter().any(|node| node.answered_last) {
                last_answer = Instant::now();
            } else if last_answer.elapsed() > self.job.pace.timeout() {
                let cause = format!("no node has answered for {:?}", self.job.pace.timeout());
                return Err(Fault::Fatal(self.links[0].failure(batch.start as u32 + 1, cause)));
            }
            collected.add(batch, reports)?;
        }
        outcome.seconds.rounds = Some(began.elapsed().as_secs_f64());

        let last = collected.slots() as u32;
        if !self.job.realtime {
            return self.gather((Kind::Finish, last), async |link: &Link| self.finish(link, 0, last).await).await;
        }
        let finish = async |link: &Link| {
            let wait = if presence[link.index].answered_last { self.job.pace.timeout() } else { SECOND_LOOK };
            timeout(wait, self.finish(link, 0, last)).await.ok()?.ok()
        };
        Ok(join_all(self.links.iter().map(finish)).await.into_iter().flatten().collect())
    }

    fn batch_size(&self) -> usize {
        let (network, timeline) = (&self.file.network, self.file.network.timeline());
        let slots = match network.roster().nodes().any(|node| is_heavy(network, node)) {
            _ if self.job.realtime => timeline.slots_in(BATCH_TIME),
            true => 1,
            false => BATCH_DESIGNS.div_ceil(timeline.subcarriers),
        };
        self.views.iter().map(|view| BATCH_BYTES / collected::report_bytes(view)).fold(slots, usize::min).max(1)
    }

    /// The node's reports of `batch`. In real time, slot 0 begins at `origin`.
    async fn collect(
        &self,
        link: &Link,
        batch: Range<usize>,
        origin: Option<Instant>,
    ) -> Result<Vec<v1::SlotReport>, Fault> {
        let (view, round) = (&self.views[link.index], batch.start as u32 + 1);
        let clock_us = origin.map(|_| 0);
        let request =
            v1::CollectRequest { run_id: self.id, from: batch.start as u32, until: batch.end as u32, clock_us };
        let send = async |_, mut request: Request<v1::CollectRequest>| {
            let (now, client) = (Instant::now(), TrackingServiceClient::new(link.wire.clone()));
            let micros = |span: Duration| span.as_micros() as i64;
            request.get_mut().clock_us = origin.map(|origin| micros(now - origin) - micros(origin - now));
            client.max_decoding_message_size(LARGEST_REPLY).collect(request).await
        };
        let reply_bytes = batch.len() * collected::report_bytes(view);
        // Real time has no use for a link that cannot keep up.
        let reply_bytes = if origin.is_some() { 0 } else { reply_bytes };
        let response = link.call(&self.ledger, (Kind::Collect, round), (request, reply_bytes), send).await?;
        self.ledger.arrived(Kind::SlotReports, Party::Node(link.node), response.encoded_len(), false);
        collected::check(view, batch, origin.is_some(), &response.slots)
            .map_err(|error| Fault::Fatal(link.failure(round, error)))?;
        Ok(response.slots)
    }

    /// The node's reports, or none if it does not answer in time. One that has lost the run is started again, and joins
    /// in at the present slot.
    async fn collect_in_real_time(
        &self,
        link: &Link,
        presence: &mut Presence,
        batch: Range<usize>,
        origin: Instant,
    ) -> Result<Vec<v1::SlotReport>, Fault> {
        let end = origin + self.file.network.timeline().slot() * batch.end as u32;
        let was_there = presence.answered_last;
        let give_up = if was_there { end.max(Instant::now()) } else { end } + LONGEST_WAIT;
        let collecting = async {
            loop {
                let attempt = async {
                    if presence.has_lost_the_run {
                        self.start(link).await?;
                        presence.has_lost_the_run = false;
                    }
                    self.collect(link, batch.clone(), Some(origin)).await
                };
                match attempt.await {
                    Err(Fault::Lost(loss)) if presence.has_lost_the_run => {
                        tracing::debug!("{loss}");
                        sleep(SECOND_LOOK).await;
                    }
                    Err(Fault::Lost(_)) => presence.has_lost_the_run = true,
                    ended => return ended,
                }
            }
        };
        let mut collecting = Box::pin(collecting);
        let answer = match timeout_at(give_up, &mut collecting).await {
            Err(_) if was_there => timeout(SECOND_LOOK, &mut collecting).await,
            answer => answer,
        };
        drop(collecting);
        presence.answered_last = answer.is_ok();
        if was_there != presence.answered_last {
            let change = if was_there { "does not answer; the others go on without it" } else { "is back" };
            tracing::warn!("slot {}: {} {change}", batch.start, link.name());
        }
        answer.unwrap_or(Ok(Vec::new()))
    }
}
