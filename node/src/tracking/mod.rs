//! One node's side of a tracking run: slot after slot, with no order from anyone.

mod board;
mod clock;
mod in_place;

pub(crate) use board::Board;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hcran_common::network::{Contact, Network, NodeId};
use hcran_common::rounds::is_heavy;
use hcran_common::rounds::tracking::{News, Tracker};
use hcran_common::training::{Band, Heard, Receiver};
use hcran_common::{C64, Invalid};
use hcran_proto::convert::invalid;
use hcran_proto::metadata::SilentRrhs;
use hcran_proto::{Kind, Party, v1};
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tracing::Instrument;

use crate::actor::{Command, Reply, answer};
use crate::radio::SlotRadio;
use crate::{Metrics, Radio, Run};
use clock::Clock;
use in_place::{InPlace, silence};

/// More subcarriers make a slot heavy, however small the node.
const LIGHT_SUBCARRIERS: usize = 16;
/// In real time, the least that a slot waits for the pilots of an RRH that was there in the last one.
const PILOT_PATIENCE: Duration = Duration::from_millis(20);
/// In real time, how long the last news gets to arrive before the run's ledger is closed.
const LAST_NEWS: Duration = Duration::from_millis(100);

pub(crate) fn board_of(run: &Run) -> Result<&Board, Status> {
    run.board.as_ref().ok_or_else(|| Status::failed_precondition(format!("run {:016x} does not track", run.id)))
}

/// Serves the run. Returns its outcome and the call that asked for it, unless the run fails.
pub(crate) async fn serve(
    run: &Arc<Run>,
    board: &Board,
    radio: &dyn Radio,
    metrics: &Metrics,
    commands: &mut mpsc::Receiver<Command>,
) -> Result<(v1::FinishResponse, Reply<v1::FinishResponse>), Status> {
    let (radio, network, own) = (radio.slots(run).await?, board.network.clone(), run.clone());
    let is_heavy = is_heavy(&network, run.node) || network.timeline().subcarriers > LIGHT_SUBCARRIERS;
    let receiver =
        Receiver::new(&network, &run.plan, &run.settings, network.roster().sites_of(run.node)).map_err(invalid)?;
    let tracker = run.computation.run(is_heavy, move || Tracker::new(network, &own.plan, &own.settings, own.node));
    let tracker = tracker.await?.map_err(invalid)?;
    let worker = Box::new(Worker { receiver, tracker, radio, in_place: InPlace::default() });
    let news_of = vec![None; board.contacts.len()];
    let slots = Slots { run, board, metrics, is_heavy, news_of, sends: JoinSet::new() };
    tokio::select! {
        biased;
        finished = obey(run, commands) => finished,
        Err(failure) = slots.run(worker) => Err(failure),
    }
}

/// Answers Start and Finish.
async fn obey(
    run: &Run,
    commands: &mut mpsc::Receiver<Command>,
) -> Result<(v1::FinishResponse, Reply<v1::FinishResponse>), Status> {
    while let Some(command) = commands.recv().await {
        match command {
            Command::Ready(reply) => answer(reply, Ok(())),
            Command::Finish { bytes, reply, .. } => {
                run.ledger.received(Kind::Finish, Party::Coordinator, bytes);
                let (ledger, trace) = (run.ledger.rows(), run.ledger.take_trace());
                return Ok((v1::FinishResponse { ledger, trace, ..Default::default() }, reply));
            }
            other => other.refuse(Status::invalid_argument("the tracking protocol has no such message")),
        }
    }
    Err(Status::unavailable("the node is stopping"))
}

/// What a slot's computation needs, and may take to another thread.
struct Worker {
    receiver: Receiver,
    tracker: Tracker,
    radio: Box<dyn SlotRadio>,
    in_place: InPlace,
}

impl Worker {
    /// Designs the slot, and reports the weights that were in place in it.
    fn design(
        &mut self,
        run: &Run,
        network: &Network,
        slot: usize,
        clock: Option<Clock>,
    ) -> Result<(v1::SlotReport, SilentRrhs), Invalid> {
        let (began, mut report) = (Instant::now(), v1::SlotReport { slot: slot as u32, ..Default::default() });
        for subcarrier in (0..network.timeline().subcarriers).filter(|_| network.timeline().is_sounded(slot)) {
            self.receiver.hear(slot, self.radio.observed(slot, subcarrier)?);
        }
        let (known, tracker) = (self.receiver.known(slot), &mut self.tracker);
        let (width, vouched) = (run.settings.bundle as usize, known.vouched());
        for (bundle, vouched) in known.expected.chunks(width).zip(vouched.chunks(width)) {
            tracker.design(Band::new(bundle), &run.computation);
            self.radio.transmit(tracker.beams())?;
            report.inaccurate += u32::from(tracker.is_inaccurate());
            if width == 1 && known.is_vouched() {
                add_subcarrier(tracker, &mut report);
            } else {
                let beams = tracker.beams().to_vec();
                vouched.iter().for_each(|known| assess(tracker, known, &beams, &mut report));
            }
        }
        tracker.end_slot();
        let silent = self.radio.close(slot);
        if let Some(ready) = clock.map(|clock| clock.present(slot)) {
            let mut delivered = report.w.clone();
            silence(network, run.node, &silent.no_weights, &mut delivered);
            let mut weights = self.in_place.advance(slot, ready, delivered);
            for sites in [&silent.no_pilots, &silent.no_weights] {
                silence(network, run.node, sites, &mut weights);
            }
            report.late = ready > slot;
            if weights != report.w {
                (report.w, report.signals, report.leaks) = Default::default();
                for (known, parts) in vouched.iter().zip(weights.chunks(weights.len() / vouched.len())) {
                    let beams: Vec<C64> = parts.as_chunks().0.iter().map(|&[re, im]| C64::new(re, im)).collect();
                    assess(tracker, known, &beams, &mut report);
                }
            }
        }
        report.work_us = 1e6 * began.elapsed().as_secs_f32();
        Ok((report, silent))
    }
}

/// Reports what `beams` do on what is `known` of the next subcarrier.
fn assess(tracker: &mut Tracker, known: &[Heard], beams: &[C64], report: &mut v1::SlotReport) {
    tracker.assess(known, beams);
    add_subcarrier(tracker, report);
}

fn add_subcarrier(tracker: &Tracker, report: &mut v1::SlotReport) {
    report.w.extend(tracker.beams().iter().flat_map(|weight| [weight.re, weight.im]));
    report.signals.extend(tracker.signals());
    report.leaks.extend(tracker.leaks_w());
}

struct Slots<'a> {
    run: &'a Arc<Run>,
    board: &'a Board,
    metrics: &'a Metrics,
    is_heavy: bool,
    /// Per peer, the slot of the news in use.
    news_of: Vec<Option<usize>>,
    /// Dropped with the run, which ends all retries.
    sends: JoinSet<Result<(), Status>>,
}

impl Slots<'_> {
    async fn run(mut self, mut worker: Box<Worker>) -> Result<Infallible, Status> {
        let (clock, timeline) = (self.board.time().await, *self.board.network.timeline());
        // A node that joins a run under way has missed nothing.
        let (mut next, mut exchanges) = (clock.map_or(0, |clock| clock.catch_up(0)), 0);
        self.board.file(None, next.min(timeline.slots));
        while let Some(slot) =
            Some(clock.map_or(next, |clock| clock.catch_up(next))).filter(|&slot| slot < timeline.slots)
        {
            let news = self.news_for(slot, clock).await?;
            news.into_iter().for_each(|((made, from), news)| self.hear(&mut worker.tracker, from, made, &news));
            worker.radio.open(slot, clock.map(|_| Instant::now() + timeline.slot().max(PILOT_PATIENCE))).await;

            let (run, network) = (self.run.clone(), self.board.network.clone());
            let design = move || (worker.design(&run, &network, slot, clock), worker);
            let designed;
            (designed, worker) = self.run.computation.run(self.is_heavy, design).await?;
            let (report, silent) = designed.map_err(invalid)?;
            let age = |made: &Option<usize>| made.map_or(-1, |made| slot.saturating_sub(made) as i32);
            let (roster, mut news_age) = (self.board.network.roster(), Vec::from_iter(self.news_of.iter().map(age)));
            news_age.insert(roster.index_of(self.run.node).unwrap_or_default(), -1);
            let report = v1::SlotReport { news_age, ..report };

            // Counted, so that news whose slot was missed goes out after the next one.
            if std::mem::replace(&mut exchanges, self.board.cadence.exchanges(slot + 1)) < exchanges {
                self.board.contacts.iter().for_each(|peer| self.send(&worker.tracker, peer, slot, clock.is_some()));
            }
            self.metrics.count_slot(&report, roster.nodes(), slot - std::mem::replace(&mut next, slot + 1));
            self.metrics.count_silent(&silent);
            self.run.computation.advance();
            // The last slot is over only once its news has arrived, so that the ledgers agree.
            self.board.file(Some((report, silent)), next.min(timeline.slots - 1));
            tokio::task::yield_now().await;
        }
        worker.radio.close(timeline.slots - 1);
        let patience = if clock.is_some() { LAST_NEWS } else { self.run.pace.patience() };
        drop(timeout(patience, async { while self.sends.join_next().await.is_some() {} }).await);
        self.board.file(None, timeline.slots);
        std::future::pending().await
    }

    /// Waits until `slot` may begin, and gives the news for it, unless a peer refuses this node's own for good.
    async fn news_for(&mut self, slot: usize, clock: Option<Clock>) -> Result<BTreeMap<(usize, NodeId), News>, Status> {
        let (run, board) = (self.run, self.board);
        let mut news = pin!(async {
            let Some(clock) = clock else {
                return board.due_news(slot, |peers| run.set_awaited(peers.into_iter().map(Party::Node))).await;
            };
            clock.wait_for(slot).await;
            board.latest_news()
        });
        loop {
            tokio::select! {
                biased;
                Some(sent) = self.sends.join_next() => sent.map_err(|error| Status::aborted(error.to_string()))??,
                news = &mut news => return Ok(news),
            }
        }
    }

    fn hear(&mut self, tracker: &mut Tracker, from: NodeId, made: usize, news: &News) {
        let peer = Contact::find(&self.board.contacts, from).ok();
        if let Some(peer) = peer.filter(|&peer| self.news_of[peer] < Some(made)) {
            self.news_of[peer] = Some(made);
            tracker.hear(peer, news);
        }
    }

    fn send(&mut self, tracker: &Tracker, peer: &Contact, slot: usize, realtime: bool) {
        let (to, mut news) = (peer.node, News::default());
        tracker.tell(peer, &mut news);
        let (run, metrics, round) = (self.run.clone(), self.metrics.clone(), slot as u32 + 1);
        let header = Some(v1::Header { run_id: run.id, round, sender: Some(run.node.0 as u32) });
        let request = v1::NewsRequest { header, prices: news.prices, leaks: news.leaks_w };
        let (bytes, delay) = (request.encoded_len(), self.board.backhaul_delay);
        let sending = async move {
            let count = |retry| {
                run.ledger.sent(Kind::News, Party::Node(to), round, bytes, retry);
                metrics.count_message(Kind::News, bytes, retry);
            };
            let Some(peer) = run.peers.get(&to) else { return Ok(()) };
            if !realtime {
                return peer.send_news(request, count).await;
            }
            count(false);
            if !delay.is_zero() {
                sleep(delay).await;
            }
            peer.offer_news(request).await
        };
        self.sends.spawn(sending.in_current_span());
    }
}
