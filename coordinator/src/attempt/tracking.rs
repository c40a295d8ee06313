//! The tracking protocol: the coordinator starts the nodes, and then only collects what they have done.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hcran_common::Watcher;
use hcran_common::rounds::is_heavy;
use hcran_files::Outcome;
use hcran_proto::v2::SlotReport;
use hcran_proto::{Kind, Party, Watched, v2};
use tokio::time::{Instant, sleep, timeout};

use super::Attempt;
use super::replanning::Made;
use crate::collected::{self, Collected};
use crate::failure::{Failure, Fault};
use crate::link::Link;

/// The designs that one call collects in simulated time: a few milliseconds' worth.
const BATCH_DESIGNS: usize = 64;
/// What one call collects in real time.
const BATCH_TIME: Duration = Duration::from_millis(100);
/// The most that one call collects, unless it is one slot. In real time a node keeps only four times as much.
const BATCH_BYTES: usize = 4 << 20;
/// Without scoring one call lasts for so many exchanges of news, which keeps control below the backhaul, but in simulated
/// time for no more than so many slots.
const UNSCORED_EXCHANGES: usize = 4;
const MOST_UNSCORED: usize = 10_000;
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
    ) -> Result<Vec<v2::Outcome>, Fault> {
        let (began, made, mut presence) =
            (Instant::now(), Watched::default(), vec![Presence::default(); self.links.len()]);
        tokio::select! {
            biased;
            Err(fault) = self.replan(began + LEAD, &made) => return Err(fault),
            ended = self.collect_slots((began + LEAD, deadline), &made, &mut presence, collected) => ended?,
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

    /// Batch after batch, until the last or the `deadline`. In real time, slot 0 begins at `origin`.
    async fn collect_slots(
        &self,
        (origin, deadline): (Instant, Option<Instant>),
        made: &Watched<Made>,
        presence: &mut [Presence],
        collected: &mut Collected<'_>,
    ) -> Result<(), Fault> {
        let slots = self.file.network.timeline().slots;
        let watcher = self.job.progress.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
        let (mut last_answer, size) = (self.stopwatch.now(), self.batch_size());
        for batch in (0..slots).step_by(size).map(|from| from..slots.min(from + size)) {
            watcher.advance("slots", batch.start as u64, slots as u64);
            if watcher.is_stopped() && (batch.start > 0 || self.job.progress.is_stopped()) {
                break;
            }
            let reports = tokio::select! {
                biased;
                reports = self.collect_from_all(presence, batch.clone(), origin) => reports?,
                () = self.until_stopped() => break,
            };
            if presence.iter().any(|node| !node.is_away) {
                last_answer = self.stopwatch.now();
            } else if self.stopwatch.now() - last_answer > self.job.pace.timeout() {
                let cause = format!("no node has answered for {:?}", self.job.pace.timeout());
                return Err(Fault::Fatal(self.links[0].failure(batch.start as u32 + 1, cause)));
            }
            let needed = self.calendar().map_or(0, |calendar| calendar.needed(batch.end - 1));
            made.wait(|made| (made.last >= needed).then_some(())).await;
            made.quietly(|made| std::mem::take(&mut made.plans)).into_iter().for_each(|plan| collected.expect(plan));
            collected.add(batch, reports).map_err(Fault::Fatal)?;
        }
        Ok(())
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
    ) -> Result<Vec<Vec<SlotReport>>, Fault> {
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
        if self.job.unscored {
            // Each call renews the nodes' lease.
            let longest =
                if self.job.realtime { timeline.slots_in(self.job.pace.timeout() / 2) } else { MOST_UNSCORED };
            return (UNSCORED_EXCHANGES * self.settings.exchange_every as usize).min(longest).max(slots).max(1);
        }
        self.views.iter().map(|view| BATCH_BYTES / collected::report_bytes(view)).fold(slots, usize::min).max(1)
    }

    /// The node's reports of `batch`. In real time, slot 0 begins at `origin`.
    async fn collect(
        &self,
        link: &Link<'_>,
        batch: Range<usize>,
        origin: Option<Instant>,
    ) -> Result<Vec<SlotReport>, Fault> {
        let (round, micros) = (batch.start as u32 + 1, |span: Duration| span.as_micros() as i64);
        let collect = || {
            let (now, from_slot, until_slot) = (Instant::now(), batch.start as u32, batch.end as u32);
            let clock_us = origin.map(|origin| micros(now - origin) - micros(origin - now));
            v2::Collect { run_id: self.id, from_slot, until_slot, clock_us }
        };
        // Real time has no use for a link that cannot keep up.
        let reply_bytes = if origin.is_some() { 0 } else { batch.len() * collected::report_bytes(link.view) };
        let (v2::SlotReports { slots }, bytes) =
            link.call(&self.ledger, (Kind::Collect, round), reply_bytes, collect).await?;
        self.ledger.arrived(Kind::SlotReports, Party::Node(link.node), bytes, false);
        collected::checked(link.view, batch, self.job, slots).map_err(|error| Fault::Fatal(link.failure(round, error)))
    }

    /// The node's reports, or none if it does not answer in time. One that has lost the run is started again, and joins
    /// in at the present slot.
    async fn collect_in_real_time(
        &self,
        link: &Link<'_>,
        presence: &mut Presence,
        batch: Range<usize>,
        origin: Instant,
    ) -> Result<Vec<SlotReport>, Fault> {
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
            let first = |reports: &Vec<SlotReport>| reports.first().map_or(batch.end, |report| report.slot as usize);
            let slot = answer.as_ref().and_then(|answer| answer.as_ref().ok()).map_or(batch.start, first);
            tracing::warn!("slot {slot}: {} {change}", link.name());
        }
        answer.unwrap_or(Ok(Vec::new()))
    }
}
