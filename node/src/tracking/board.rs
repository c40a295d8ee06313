//! What a tracking run's slots share with its callers: news comes in, and reports go out.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hcran_common::network::{Contact, Network, NodeId};
use hcran_common::rounds::Arrival;
use hcran_common::rounds::tracking::{Cadence, News};
use hcran_common::{Invalid, Settings};
use hcran_proto::convert::invalid;
use hcran_proto::metadata::SilentRrhs;
use hcran_proto::{Watched, v1};
use prost::Message;
use tonic::Status;

use super::clock::Clock;

/// The reports that wait for the coordinator. Beyond this, simulated time pauses and real time forgets the oldest.
const MOST_REPORT_BYTES: usize = 16 << 20;

/// What a node says of one slot.
type Report = (v1::SlotReport, SilentRrhs);

pub(crate) struct Board {
    pub(super) network: Arc<Network>,
    pub(super) cadence: Cadence,
    pub(super) backhaul_delay: Duration,
    pub(super) contacts: Vec<Contact>,
    state: Watched<State>,
}

#[derive(Default)]
struct State {
    /// Known from the coordinator's first call: the clock, or `None` in simulated time.
    time: Option<Option<Clock>>,
    /// By the slot after which it was sent. In real time, only each peer's latest.
    inbox: BTreeMap<(usize, NodeId), News>,
    /// In simulated time, all news of earlier slots has been taken.
    taken_before: usize,
    reports: VecDeque<Report>,
    report_bytes: usize,
    /// The slots before these are over, and asked for.
    done_before: usize,
    asked_before: usize,
    closed: Option<Status>,
}

impl State {
    fn forget_oldest(&mut self) {
        self.report_bytes -= self.reports.pop_front().map_or(0, |(report, _)| report.encoded_len());
    }
}

impl Board {
    pub fn new(network: Arc<Network>, node: NodeId, settings: &Settings, backhaul_delay: Duration) -> Self {
        let cadence = Cadence::new(&network, settings, backhaul_delay);
        Self { contacts: network.contacts(node), network, cadence, backhaul_delay, state: Watched::default() }
    }

    /// Takes a peer's news of the slot that is `round` when counted from 1.
    pub fn post(&self, from: NodeId, round: u32, request: v1::NewsRequest) -> Result<Arrival, Status> {
        let news = News { prices: request.prices, leaks_w: request.leaks };
        Contact::find(&self.contacts, from).and_then(|peer| news.check(&self.contacts[peer])).map_err(invalid)?;
        Invalid::unless_within("round", round as usize, 1..=self.network.timeline().slots).map_err(invalid)?;
        let slot = round as usize - 1;
        self.state.update(|state| {
            if slot < state.taken_before || state.inbox.contains_key(&(slot, from)) {
                return Ok(Arrival::Repeat);
            }
            let is_too_early = slot > state.done_before.saturating_add(self.cadence.longest_lead());
            match state.time {
                Some(Some(_)) => state.inbox.retain(|&(earlier, peer), _| peer != from || earlier > slot),
                _ if is_too_early => return Err(Status::failed_precondition(format!("slot {slot} is out of turn"))),
                _ => {}
            }
            state.inbox.insert((slot, from), news);
            Ok(Arrival::First)
        })
    }

    /// Notes the coordinator's call. The first starts the slots.
    pub fn ask(&self, request: &v1::CollectRequest) -> Result<Arrival, Invalid> {
        let (timeline, until) = (self.network.timeline(), request.until as usize);
        Invalid::unless_within("until", until, request.from as usize + 1..=timeline.slots)?;
        Ok(self.state.update(|state| {
            state.time.get_or_insert(request.clock_us.map(|reading_us| Clock::new(reading_us, timeline.slot())));
            while state.reports.front().is_some_and(|(report, _)| report.slot < request.from) {
                state.forget_oldest();
            }
            let is_new = until > state.asked_before;
            state.asked_before = state.asked_before.max(until);
            if is_new { Arrival::First } else { Arrival::Repeat }
        }))
    }

    /// Waits until the slots asked for are over.
    pub async fn reports(&self, request: &v1::CollectRequest) -> Result<Vec<Report>, Status> {
        self.state
            .wait(|state| {
                let asked = state
                    .reports
                    .iter()
                    .filter(|(report, _)| (request.from..request.until).contains(&report.slot))
                    .cloned();
                let are_over = state.done_before >= request.until as usize;
                are_over.then(|| Ok(asked.collect())).or_else(|| state.closed.clone().map(Err))
            })
            .await
    }

    /// Answers the waiting calls, and all later ones, with `status`.
    pub fn close(&self, status: Status) {
        self.state.update(|state| _ = state.closed.get_or_insert(status));
    }

    /// Waits for the coordinator's first call.
    pub(super) async fn time(&self) -> Option<Clock> {
        self.state.wait(|state| state.time).await
    }

    /// In simulated time: waits for room for a report, and for the news that is due in `slot`. `awaited` is told who
    /// holds that up.
    pub(super) async fn due_news(&self, slot: usize, awaited: impl Fn(Vec<NodeId>)) -> BTreeMap<(usize, NodeId), News> {
        let due = self.cadence.due_in(slot);
        self.state
            .wait(|state| {
                let is_missing = |&peer: &NodeId| due.is_some_and(|sent| !state.inbox.contains_key(&(sent, peer)));
                let missing: Vec<NodeId> = self.contacts.iter().map(|peer| peer.node).filter(is_missing).collect();
                let has_room = state.report_bytes < MOST_REPORT_BYTES || slot < state.asked_before;
                let is_ready = missing.is_empty() && has_room;
                awaited(missing);
                is_ready.then_some(())
            })
            .await;
        let Some(sent) = due else { return BTreeMap::new() };
        self.state.update(|state| {
            state.taken_before = sent + 1;
            let later = state.inbox.split_off(&(sent + 1, NodeId(0)));
            std::mem::replace(&mut state.inbox, later)
        })
    }

    /// In real time: all that has come.
    pub(super) fn latest_news(&self) -> BTreeMap<(usize, NodeId), News> {
        self.state.update(|state| std::mem::take(&mut state.inbox))
    }

    /// Files a slot's `report`, if it has one, and notes that the slots before `done_before` are over.
    pub(super) fn file(&self, report: Option<Report>, done_before: usize) {
        self.state.update(|state| {
            state.report_bytes += report.as_ref().map_or(0, |(report, _)| report.encoded_len());
            state.reports.extend(report);
            while matches!(state.time, Some(Some(_)))
                && state.report_bytes > MOST_REPORT_BYTES
                && state.reports.len() > 1
            {
                state.forget_oldest();
            }
            state.done_before = done_before;
        });
    }
}
