//! One node's side of a tracking run: slot after slot, with no order from anyone.

mod board;
mod clock;
mod dealings;
mod fine_timer;
mod in_place;
mod plans;
mod worker;

pub(crate) use board::Board;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_common::replanning::Epoch;
use hcran_common::rounds::tracking::News;
use hcran_common::rounds::{Arrival, is_heavy};
use hcran_proto::convert::invalid;
use hcran_proto::v2::Content;
use hcran_proto::{Kind, Party, v2};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tonic::Status;

use crate::actor::{Command, Reply, answer};
use crate::{Radio, Run};
use clock::Clock;
use dealings::Dealings;
use fine_timer::FineTimer;
use plans::{Plans, Prepared};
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

pub(crate) fn plans_of(run: &Run) -> Result<&Plans, Status> {
    board_of(run)?
        .plans
        .as_ref()
        .ok_or_else(|| Status::failed_precondition(format!("run {:016x} has one plan", run.id)))
}

/// Builds what a later plan needs. In real time that is on another thread, so that no slot waits for it.
pub(crate) async fn prepare(run: &Arc<Run>, replan: v2::Replan) -> Result<Arrival, Status> {
    let (board, plans) = (board_of(run)?, plans_of(run)?);
    let decision = replan.read(&board.network).map_err(invalid)?;
    plans.check(decision.number).map_err(invalid)?;
    let first_slot = plans.calendar.first_slot(decision.number);
    Invalid::unless_within("first_slot", decision.first_slot, first_slot..=first_slot).map_err(invalid)?;
    let (network, settings, node) = (board.network.clone(), run.settings, run.node);
    let build = move || Prepared::new(&decision.epoch(&network, &settings)?, &settings, node);
    let prepared = run.computation.run(board.is_real_time() || is_heavy(&board.network, node), build).await?;
    Ok(plans.post(prepared.map_err(invalid)?))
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
    let first = move || Prepared::new(&Epoch::first(&network, &own.plan, &own.settings)?, &own.settings, own.node);
    let worker =
        Box::new(Worker::new(run.clone(), board, run.computation.run(is_heavy, first).await?.map_err(invalid)?, radio));
    let mut slots = Slots { run, board, is_heavy, dealings: Dealings::default(), timer: FineTimer::default() };
    slots.dealings.enter(0, worker.tracker.contacts());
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
    dealings: Dealings,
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
                if self.dealings.is_new(from, made) {
                    worker.tracker.hear(from, &news);
                }
            }
            if let Some(plans) = &board.plans
                && worker.enter(slot, plans.take(slot, clock.is_none()).await)
            {
                self.dealings.enter(slot, worker.tracker.contacts());
            }
            worker.radio.open(slot, clock.map(|_| Instant::now() + timeline.slot().max(PILOT_PATIENCE))).await;
            let (designed, mut report);
            (designed, worker) =
                run.computation.run(self.is_heavy, move || (worker.design(slot, clock), worker)).await?;
            let designed = designed.map_err(invalid)?;
            // The weights leave before anything else is done.
            tokio::task::yield_now().await;

            // Counted, so that news whose slot was missed goes out after the next one.
            if designed.is_some() && std::mem::replace(&mut exchanges, board.cadence.exchanges(slot + 1)) < exchanges {
                for peer in worker.tracker.contacts() {
                    let mut news = News::default();
                    worker.tracker.tell(peer, &mut news);
                    run.send(peer.node, slot as u32 + 1, Content::News(news), clock.map(|_| board.backhaul_delay));
                }
            }
            let afterwards = move || {
                worker.measure(slot);
                (designed.map(|designed| worker.report(designed)), worker)
            };
            (report, worker) =
                run.computation.run(self.is_heavy && (board.is_scored || board.plans.is_some()), afterwards).await?;
            if let Some(report) = &mut report {
                let age = |node| if node == run.node { -1 } else { self.dealings.age(node, slot) };
                report.news_age_slots = roster.nodes().map(age).collect();
                run.metrics.count_slot(report, roster.nodes());
            }
            run.metrics.count_missed(slot - std::mem::replace(&mut next, slot + 1) + usize::from(report.is_none()));
            run.computation.advance();
            // The last slot is over only once the last news has arrived, so that the ledgers agree.
            board.file(report, next.min(timeline.slots - 1));
        }
        worker.radio.close(timeline.slots - 1);
        let patience = if clock.is_some() { LAST_NEWS } else { run.pace.patience() };
        let flushed = join_all(run.peers.values().map(|peer| peer.flushed()));
        let last = (0..timeline.slots).rfind(|&slot| board.cadence.sends_after(slot)).unwrap_or(0);
        drop(timeout(patience, async { tokio::join!(flushed, board.last_news(self.dealings.senders(last))) }).await);
        board.file(None, timeline.slots);
        std::future::pending().await
    }

    /// Waits until `slot` may begin, and gives the news for it.
    async fn news_for(&mut self, slot: usize, clock: Option<Clock>) -> BTreeMap<(usize, NodeId), News> {
        let (run, due) = (self.run, self.board.cadence.due_in(slot));
        let senders = due.map_or(&[][..], |sent| self.dealings.senders(sent));
        let Some(clock) = clock else {
            return self
                .board
                .due_news(slot, senders, |peers| run.set_awaited(peers.into_iter().map(Party::Node)))
                .await;
        };
        clock.wait_for(slot, &mut self.timer).await;
        self.board.latest_news()
    }
}
