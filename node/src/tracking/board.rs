//! What a tracking run's slots share with its callers: news comes in, and reports go out.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hcran_common::network::{Contact, Network, NodeId};
use hcran_common::replanning::Calendar;
use hcran_common::rounds::Arrival;
use hcran_common::rounds::tracking::{Cadence, News};
use hcran_common::{Invalid, Settings};
use hcran_proto::Watched;
use hcran_proto::convert::invalid;
use hcran_proto::v2::{Collect, SlotReport, Start};
use prost::Message;
use tonic::Status;

use super::clock::Clock;
use super::plans::Plans;

/// The reports that wait for the coordinator. Beyond this, simulated time pauses and real time forgets the oldest.
const MOST_REPORT_BYTES: usize = 16 << 20;

pub(crate) struct Board {
    pub(super) network: Arc<Network>,
    pub(super) cadence: Cadence,
    pub(super) backhaul_delay: Duration,
    pub(super) contacts: Vec<Contact>,
    /// Whether the reports have what the coordinator needs to rate the slots.
    pub(super) is_scored: bool,
    /// Only if the run plans anew.
    pub(super) plans: Option<Plans>,
    state: Watched<State>,
}

#[derive(Default)]
struct State {
    /// Known from the coordinator's first call: the clock, or `None` in simulated time.
    time: Option<Option<Clock>>,
    /// By the slot after which it was sent. In real time, only each peer's latest.
    inbox: BTreeMap<(usize, NodeId), News>,
    /// The slot of each peer's latest.
    latest: BTreeMap<NodeId, usize>,
    /// In simulated time, all news of earlier slots has been taken.
    taken_before: usize,
    reports: VecDeque<SlotReport>,
    report_bytes: usize,
    /// The slots before these are over, and asked for.
    done_before: usize,
    asked_before: usize,
    closed: Option<Status>,
}

impl State {
    fn forget_oldest(&mut self) {
        self.report_bytes -= self.reports.pop_front().map_or(0, |report| report.encoded_len());
    }
}

impl Board {
    pub fn new(
        network: Arc<Network>,
        node: NodeId,
        settings: &Settings,
        backhaul_delay: Duration,
        start: &Start,
    ) -> Self {
        let cadence = Cadence::new(&network, settings, backhaul_delay);
        let plans = Calendar::new(network.timeline(), settings, start.plan_lead_slots as usize).map(Plans::new);
        let (contacts, is_scored) = (network.contacts(node), !start.unscored);
        Self { contacts, network, cadence, backhaul_delay, is_scored, plans, state: Watched::default() }
    }

    /// Takes a peer's news of the slot that is `round` when counted from 1.
    pub fn post(&self, from: NodeId, round: u32, news: News) -> Result<Arrival, Status> {
        Contact::find(&self.contacts, from).and_then(|peer| news.check(&self.contacts[peer])).map_err(invalid)?;
        Invalid::unless_within("round", round as usize, 1..=self.network.timeline().slots).map_err(invalid)?;
        let slot = round as usize - 1;
        self.state.update(|state| {
            if slot < state.taken_before || state.inbox.contains_key(&(slot, from)) {
                return Ok(Arrival::Repeat);
            }
            let is_too_early = slot > state.done_before.saturating_add(self.longest_lead());
            match state.time {
                Some(Some(_)) => state.inbox.retain(|&(earlier, peer), _| peer != from || earlier > slot),
                _ if is_too_early => return Err(Status::failed_precondition(format!("slot {slot} is out of turn"))),
                _ => {}
            }
            state.inbox.insert((slot, from), news);
            state.latest.entry(from).and_modify(|latest| *latest = slot.max(*latest)).or_insert(slot);
            Ok(Arrival::First)
        })
    }

    /// Notes the coordinator's call. The first starts the slots.
    pub fn ask(&self, request: &Collect) -> Result<Arrival, Invalid> {
        let (timeline, until) = (self.network.timeline(), request.until_slot as usize);
        Invalid::unless_within("until_slot", until, request.from_slot as usize + 1..=timeline.slots)?;
        Ok(self.state.update(|state| {
            state.time.get_or_insert(request.clock_us.map(|reading_us| Clock::new(reading_us, timeline.slot())));
            while state.reports.front().is_some_and(|report| report.slot < request.from_slot) {
                state.forget_oldest();
            }
            let is_new = until > state.asked_before;
            state.asked_before = state.asked_before.max(until);
            if is_new { Arrival::First } else { Arrival::Repeat }
        }))
    }

    /// Waits until the slots asked for are over.
    pub async fn reports(&self, request: &Collect) -> Result<Vec<SlotReport>, Status> {
        let asked = |state: &State| {
            let mut asked: Vec<SlotReport> = Vec::new();
            for report in
                state.reports.iter().filter(|report| (request.from_slot..request.until_slot).contains(&report.slot))
            {
                if self.is_scored || !asked.last_mut().is_some_and(|last| last.absorb(report)) {
                    asked.push(report.clone());
                }
            }
            Ok(asked)
        };
        let are_over = |state: &State| state.done_before >= request.until_slot as usize;
        self.state.wait(|state| are_over(state).then(|| asked(state)).or_else(|| state.closed.clone().map(Err))).await
    }

    /// The most news that a peer can lack: it may be as far behind as it may be ahead.
    pub fn most_unheard(&self) -> usize {
        self.cadence.exchanges(self.longest_lead().saturating_mul(2)).saturating_add(2)
    }

    /// A peer that has not always been a neighbour was held back by the plans alone.
    fn longest_lead(&self) -> usize {
        self.cadence.longest_lead().saturating_add(self.plans.as_ref().map_or(0, |plans| plans.calendar.longest_lead()))
    }

    pub fn is_real_time(&self) -> bool {
        self.state.quietly(|state| matches!(state.time, Some(Some(_))))
    }

    /// Waits for the last news of these `peers`.
    pub(super) async fn last_news(&self, peers: &[NodeId]) {
        let exchanges = |slot: &usize| self.cadence.exchanges(slot + 1);
        let last = Some(exchanges(&(self.network.timeline().slots - 1)));
        self.state
            .wait(|state| peers.iter().all(|peer| state.latest.get(peer).map(exchanges) == last).then_some(()))
            .await;
    }

    /// Answers the waiting calls, and all later ones, with `status`.
    pub fn close(&self, status: Status) {
        self.plans.iter().for_each(|plans| plans.close(status.clone()));
        self.state.update(|state| _ = state.closed.get_or_insert(status));
    }

    /// Waits for the coordinator's first call.
    pub(super) async fn time(&self) -> Option<Clock> {
        self.state.wait(|state| state.time).await
    }

    /// In simulated time: waits for room for a report, and for the news of `peers` that is due in `slot`. `awaited` is
    /// told who holds that up.
    pub(super) async fn due_news(
        &self,
        slot: usize,
        peers: &[NodeId],
        awaited: impl Fn(Vec<NodeId>),
    ) -> BTreeMap<(usize, NodeId), News> {
        let due = self.cadence.due_in(slot);
        self.state
            .wait(|state| {
                let is_missing = |&peer: &NodeId| due.is_some_and(|sent| !state.inbox.contains_key(&(sent, peer)));
                let missing: Vec<NodeId> = peers.iter().copied().filter(is_missing).collect();
                let has_room = state.report_bytes < MOST_REPORT_BYTES || slot < state.asked_before;
                let is_ready = missing.is_empty() && has_room;
                awaited(missing);
                is_ready.then_some(())
            })
            .await;
        let Some(sent) = due else { return BTreeMap::new() };
        self.state.quietly(|state| {
            state.taken_before = sent + 1;
            let later = state.inbox.split_off(&(sent + 1, NodeId(0)));
            std::mem::replace(&mut state.inbox, later)
        })
    }

    /// In real time: all that has come.
    pub(super) fn latest_news(&self) -> BTreeMap<(usize, NodeId), News> {
        self.state.quietly(|state| std::mem::take(&mut state.inbox))
    }

    /// Files a slot's `report`, if it has one, and notes that the slots before `done_before` are over.
    pub(super) fn file(&self, report: Option<SlotReport>, done_before: usize) {
        let ends_a_call = self.state.quietly(|state| {
            state.report_bytes += report.as_ref().map_or(0, |report| report.encoded_len());
            state.reports.extend(report);
            while matches!(state.time, Some(Some(_)))
                && state.report_bytes > MOST_REPORT_BYTES
                && state.reports.len() > 1
            {
                state.forget_oldest();
            }
            std::mem::replace(&mut state.done_before, done_before) < state.asked_before
                && state.asked_before <= done_before
        });
        if ends_a_call {
            self.state.update(|_| ());
        }
    }
}
