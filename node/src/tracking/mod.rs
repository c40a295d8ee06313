//! One node's side of a tracking run: slot after slot, with no order from anyone.

mod board;
mod clock;
mod fine_timer;
mod in_place;
mod worker;

pub(crate) use board::Board;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hcran_common::network::{Contact, NodeId};
use hcran_common::rounds::is_heavy;
use hcran_common::rounds::tracking::{News, Tracker};
use hcran_common::training::Receiver;
use hcran_proto::convert::invalid;
use hcran_proto::v2::Content;
use hcran_proto::{Kind, Party, v2};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tonic::Status;

use crate::actor::{Command, Reply, answer};
use crate::{Radio, Run};
use clock::Clock;
use fine_timer::FineTimer;
use worker::Worker;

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
    commands: &mut mpsc::Receiver<Command>,
) -> Result<(v2::Outcome, Reply<v2::Outcome>), Status> {
    let (radio, network, own) = (radio.slots(run).await?, board.network.clone(), run.clone());
    let is_heavy = is_heavy(&network, run.node) || network.timeline().subcarriers > LIGHT_SUBCARRIERS;
    let receiver =
        Receiver::new(&network, &run.plan, &run.settings, network.roster().sites_of(run.node)).map_err(invalid)?;
    let tracker = run.computation.run(is_heavy, move || Tracker::new(network, &own.plan, &own.settings, own.node));
    let tracker = tracker.await?.map_err(invalid)?;
    let worker = Box::new(Worker::new(run.clone(), board, receiver, tracker, radio));
    let news_of = vec![None; board.contacts.len()];
    let slots = Slots { run, board, is_heavy, news_of, timer: FineTimer::default() };
    tokio::select! {
        biased;
        finished = obey(run, commands) => finished,
        Err(failure) = slots.run(worker) => Err(failure),
    }
}

/// Answers Start and Finish.
async fn obey(run: &Run, commands: &mut mpsc::Receiver<Command>) -> Result<(v2::Outcome, Reply<v2::Outcome>), Status> {
    while let Some(command) = commands.recv().await {
        match command {
            Command::Ready(reply) => answer(reply, Ok(())),
            Command::Finish { bytes, reply, .. } => {
                run.ledger.received(Kind::Finish, Party::Coordinator, bytes);
                return Ok((run.accounts(), reply));
            }
            other => other.refuse(Status::invalid_argument("the tracking protocol has no such message")),
        }
    }
    Err(Status::unavailable("the node is stopping"))
}

struct Slots<'a> {
    run: &'a Arc<Run>,
    board: &'a Board,
    is_heavy: bool,
    /// Per peer, the slot of the news in use.
    news_of: Vec<Option<usize>>,
    timer: FineTimer,
}

impl Slots<'_> {
    async fn run(mut self, mut worker: Box<Worker>) -> Result<Infallible, Status> {
        let (run, board) = (self.run, self.board);
        let (clock, timeline, roster) = (board.time().await, *board.network.timeline(), board.network.roster());
        // A node that joins a run under way has missed nothing.
        let (mut next, mut exchanges) = (clock.map_or(0, |clock| clock.catch_up(0)), 0);
        board.file(None, next.min(timeline.slots));
        while let Some(slot) =
            Some(clock.map_or(next, |clock| clock.catch_up(next))).filter(|&slot| slot < timeline.slots)
        {
            for ((made, from), news) in self.news_for(slot, clock).await {
                self.hear(&mut worker.tracker, from, made, &news);
            }
            worker.radio.open(slot, clock.map(|_| Instant::now() + timeline.slot().max(PILOT_PATIENCE))).await;
            let (designed, mut report);
            (designed, worker) =
                run.computation.run(self.is_heavy, move || (worker.design(slot, clock), worker)).await?;
            let designed = designed.map_err(invalid)?;
            // The weights leave before anything else is done.
            tokio::task::yield_now().await;

            // Counted, so that news whose slot was missed goes out after the next one.
            if std::mem::replace(&mut exchanges, board.cadence.exchanges(slot + 1)) < exchanges {
                for peer in &board.contacts {
                    let mut news = News::default();
                    worker.tracker.tell(peer, &mut news);
                    run.send(peer.node, slot as u32 + 1, Content::News(news), clock.map(|_| board.backhaul_delay));
                }
            }
            let is_heavy = self.is_heavy && board.is_scored;
            (report, worker) = run.computation.run(is_heavy, move || (worker.report(designed), worker)).await?;
            let age = |made: &Option<usize>| made.map_or(-1, |made| slot.saturating_sub(made) as i32);
            report.news_age_slots.extend(self.news_of.iter().map(age));
            report.news_age_slots.insert(roster.index_of(run.node).unwrap_or_default(), -1);
            run.metrics.count_slot(&report, roster.nodes(), slot - std::mem::replace(&mut next, slot + 1));
            run.computation.advance();
            // The last slot is over only once the last news has arrived, so that the ledgers agree.
            board.file(Some(report), next.min(timeline.slots - 1));
        }
        worker.radio.close(timeline.slots - 1);
        let patience = if clock.is_some() { LAST_NEWS } else { run.pace.patience() };
        let flushed = join_all(run.peers.values().map(|peer| peer.flushed()));
        drop(timeout(patience, async { tokio::join!(flushed, board.last_news()) }).await);
        board.file(None, timeline.slots);
        std::future::pending().await
    }

    /// Waits until `slot` may begin, and gives the news for it.
    async fn news_for(&mut self, slot: usize, clock: Option<Clock>) -> BTreeMap<(usize, NodeId), News> {
        let Some(clock) = clock else {
            return self.board.due_news(slot, |peers| self.run.set_awaited(peers.into_iter().map(Party::Node))).await;
        };
        clock.wait_for(slot, &mut self.timer).await;
        self.board.latest_news()
    }

    fn hear(&mut self, tracker: &mut Tracker, from: NodeId, made: usize, news: &News) {
        let peer = Contact::find(&self.board.contacts, from).ok();
        if let Some(peer) = peer.filter(|&peer| self.news_of[peer] < Some(made)) {
            self.news_of[peer] = Some(made);
            tracker.hear(peer, news);
        }
    }
}
