//! The tracking protocol: the coordinator starts the nodes, and then only collects what they have done.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::Watcher;
use hcran_common::rounds::is_heavy;
use hcran_files::Outcome;
use hcran_proto::v1::tracking_service_client::TrackingServiceClient;
use hcran_proto::{Kind, LARGEST_REPLY, Party, metadata, v1};
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Request, Response};

use super::Attempt;
use crate::collected::{self, Collected, Report};
use crate::failure::{Failure, Fault};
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
/// Between two looks at a node that is away, or at the wish to stop.
const LOOK: Duration = Duration::from_millis(50);

/// One node in real time.
#[derive(Clone, Default)]
struct Presence {
    is_away: bool,
    /// It has forgotten the run, and must be started again.
    has_lost_the_run: bool,
    /// Why it last would not start again.
    refusal: Option<String>,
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
        let mut presence = vec![Presence::default(); self.links.len()];
        let (mut last_answer, size) = (self.stopwatch.now(), self.batch_size());
        for batch in (0..slots).step_by(size).map(|from| from..slots.min(from + size)) {
            watcher.advance("slots", batch.start as u64, slots as u64);
            if watcher.is_stopped() && (batch.start > 0 || self.job.progress.is_stopped()) {
                break;
            }
            let reports = tokio::select! {
                biased;
                reports = self.collect_from_all(&mut presence, batch.clone(), began + LEAD) => reports?,
                () = self.until_stopped() => break,
            };
            if presence.iter().any(|node| !node.is_away) {
                last_answer = self.stopwatch.now();
            } else if self.stopwatch.now() - last_answer > self.job.pace.timeout() {
                let cause = format!("no node has answered for {:?}", self.job.pace.timeout());
                return Err(Fault::Fatal(self.links[0].failure(batch.start as u32 + 1, cause)));
            }
            collected.add(batch, reports)?;
        }
        outcome.seconds.rounds = Some(began.elapsed().as_secs_f64());

        let last = collected.slots() as u32;
        if !self.job.realtime && !self.job.progress.is_stopped() {
            return self.gather((Kind::Finish, last), async |link: &Link| self.finish(link, 0, last).await).await;
        }
        let finish = async |link: &Link| {
            let wait = if presence[link.index].is_away { LOOK } else { self.job.pace.timeout() };
            timeout(wait, self.finish(link, 0, last)).await.ok()?.ok()
        };
        let responses = join_all(self.links.iter().map(finish)).await;
        let paused = self.stopwatch.paused();
        if paused > LONGEST_WAIT && collected.attendance.has_missed_slots() {
            collected.warn(format!(
                "the coordinator stood still for {paused:.1?}, which can cost every node slots: they go on without it for \
                 twice its time-out, and keep only their latest reports"
            ));
        }
        presence.into_iter().filter_map(|node| node.refusal).for_each(|refusal| collected.warn(refusal));
        for (link, _) in self.links.iter().zip(&responses).filter(|(_, response)| response.is_none()) {
            collected.warn(format!("{} did not close the run, so the ledger and the trace lack its part", link.node));
        }
        Ok(responses.into_iter().flatten().collect())
    }

    async fn until_stopped(&self) {
        while !self.job.progress.is_stopped() {
            sleep(LOOK).await;
        }
    }

    /// Each node's reports of `batch`.
    async fn collect_from_all(
        &self,
        presence: &mut [Presence],
        batch: Range<usize>,
        origin: Instant,
    ) -> Result<Vec<Vec<Report>>, Fault> {
        if self.job.realtime {
            let of_node = |(link, presence)| self.collect_in_real_time(link, presence, batch.clone(), origin);
            return try_join_all(self.links.iter().zip(presence).map(of_node)).await;
        }
        let step = (Kind::Collect, batch.start as u32 + 1);
        self.gather(step, async |link: &Link| self.collect(link, batch.clone(), None).await).await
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
    async fn collect(&self, link: &Link, batch: Range<usize>, origin: Option<Instant>) -> Result<Vec<Report>, Fault> {
        let (view, round) = (&self.views[link.index], batch.start as u32 + 1);
        let clock_us = origin.map(|_| 0);
        let request =
            v1::CollectRequest { run_id: self.id, from: batch.start as u32, until: batch.end as u32, clock_us };
        let send = async |_, mut request: Request<v1::CollectRequest>| {
            let (now, client) = (Instant::now(), TrackingServiceClient::new(link.wire.clone()));
            let micros = |span: Duration| span.as_micros() as i64;
            request.get_mut().clock_us = origin.map(|origin| micros(now - origin) - micros(origin - now));
            let response = client.max_decoding_message_size(LARGEST_REPLY).collect(request).await?;
            Ok(Response::new((metadata::silent_rrhs(response.metadata()), response.into_inner())))
        };
        let reply_bytes = batch.len() * collected::report_bytes(view);
        // Real time has no use for a link that cannot keep up.
        let reply_bytes = if origin.is_some() { 0 } else { reply_bytes };
        let (silent, response) = link.call(&self.ledger, (Kind::Collect, round), (request, reply_bytes), send).await?;
        self.ledger.arrived(Kind::SlotReports, Party::Node(link.node), response.encoded_len(), false);
        let silent = collected::check(view, batch, origin.is_some(), &response.slots).and(silent);
        let silent = silent.map_err(|error| Fault::Fatal(link.failure(round, error)))?;
        let with_rrhs = |report: v1::SlotReport| {
            let since = silent.range(..=report.slot).next_back();
            (report, since.map(|(_, rrhs)| rrhs.clone()).unwrap_or_default())
        };
        Ok(response.slots.into_iter().map(with_rrhs).collect())
    }

    /// The node's reports, or none if it does not answer in time. One that has lost the run is started again, and joins
    /// in at the present slot.
    async fn collect_in_real_time(
        &self,
        link: &Link,
        presence: &mut Presence,
        batch: Range<usize>,
        origin: Instant,
    ) -> Result<Vec<Report>, Fault> {
        let end = origin + self.file.network.timeline().slot() * batch.end as u32;
        let was_away = presence.is_away;
        let give_up = if was_away { end } else { end.max(Instant::now()) } + LONGEST_WAIT;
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
                    Err(Fault::Lost(Failure::Node { node, cause, .. })) if presence.has_lost_the_run => {
                        let refusal = format!("{node} came back and could not join: {cause}");
                        if presence.refusal.replace(refusal.clone()).as_ref() != Some(&refusal) {
                            tracing::warn!("slot {}: {refusal}", batch.start);
                        }
                        sleep(LOOK).await;
                    }
                    Err(Fault::Lost(_)) => presence.has_lost_the_run = true,
                    ended => return ended,
                }
            }
        };
        let limit = self.stopwatch.now() + give_up.saturating_duration_since(Instant::now());
        let answer = self.stopwatch.within(limit, collecting).await;
        presence.is_away = answer.is_none();
        if was_away != presence.is_away {
            let change = if was_away { "is back" } else { "does not answer; the others go on without it" };
            tracing::warn!("slot {}: {} {change}", batch.start, link.name());
        }
        answer.unwrap_or(Ok(Vec::new()))
    }
}
