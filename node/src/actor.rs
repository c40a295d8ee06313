//! The task that owns one run's session, behind a bounded queue.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hcran_common::network::{Network, NodeId};
use hcran_common::rounds::{Arrival, Node, Order, Session, Signal};
use hcran_proto::convert::{SignalRequest, invalid, pack, refused};
use hcran_proto::{Kind, Party, v1};
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::Status;
use tracing::Instrument;

use crate::{Metrics, Radio, Run};

pub(crate) type Reply<T> = oneshot::Sender<Result<T, Status>>;

/// A request for the actor. `bytes` is its encoded length, for the ledger.
pub(crate) enum Command {
    /// Answered once the node has estimated its channels.
    Ready(Reply<()>),
    Round {
        order: Order,
        bytes: usize,
        reply: Reply<v1::RoundResponse>,
    },
    Deliver {
        from: NodeId,
        round: u32,
        signal: Signal,
        kind: Kind,
        bytes: usize,
        reply: Reply<()>,
    },
    Finish {
        round: u32,
        bytes: usize,
        reply: Reply<v1::FinishResponse>,
    },
}

pub(crate) struct Actor {
    run: Arc<Run>,
    metrics: Metrics,
    /// Whether a step is long enough to go to another thread, so that the node keeps answering.
    heavy: bool,
    /// The calls that wait for the current round's report, and whether it has gone out before.
    waiting: Vec<Reply<v1::RoundResponse>>,
    reported: bool,
    /// Dropped with the actor, which ends all retries.
    sends: JoinSet<()>,
}

impl Actor {
    pub fn new(run: Arc<Run>, network: &Network, metrics: Metrics) -> Self {
        /// About a millisecond's worth.
        const LIGHT_WORK: usize = 200_000;
        let users = network.users().len();
        let beam_lengths = network.roster().users_of(run.node).iter().map(|&m| network.beam_length(m));
        let heavy = beam_lengths.map(|length| length * (length * length + users)).sum::<usize>() > LIGHT_WORK;
        Self { run, metrics, heavy, waiting: Vec::new(), reported: false, sends: JoinSet::new() }
    }

    /// Serves the run. Returns its outcome and the call that asked for it, unless the run fails.
    pub async fn serve(
        mut self,
        network: Arc<Network>,
        radio: &dyn Radio,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(v1::FinishResponse, Reply<v1::FinishResponse>), Status> {
        let (run, observed) = (self.run.clone(), radio.receive(&self.run).await?);
        let train = move || {
            let node = Node::new(&network, &run.plan, &run.settings, run.key, run.node, observed)?;
            Ok(Box::new(Session::new(network, run.settings, run.node, node)))
        };
        let mut session = self.compute(train).await?.map_err(invalid)?;

        while let Some(command) = commands.recv().await {
            match command {
                Command::Ready(reply) => answer(reply, Ok(())),
                Command::Round { order, bytes, reply } => match session.order(order) {
                    Ok(arrival) => self.await_report(arrival, bytes, reply),
                    Err(refusal) => answer(reply, Err(refused(refusal))),
                },
                Command::Deliver { from, round, signal, kind, bytes, reply } => {
                    let arrival = session.deliver(from, round, signal);
                    if arrival == Ok(Arrival::First) {
                        self.run.ledger.received(kind, Party::Node(from), bytes);
                    }
                    answer(reply, arrival.map(drop).map_err(refused));
                }
                Command::Finish { round, bytes, reply } => match session.share(round) {
                    Ok(share) => {
                        let ledger = &self.run.ledger;
                        ledger.received(Kind::Finish, Party::Coordinator, bytes);
                        radio.transmit(&self.run, &share.beams).await?;
                        let (w, se_bound) = (pack(&share.beams), share.se_bound.clone());
                        return Ok((
                            v1::FinishResponse { w, se_bound, ledger: ledger.rows(), trace: ledger.take_trace() },
                            reply,
                        ));
                    }
                    Err(refusal) => answer(reply, Err(refused(refusal))),
                },
            }
            session = self.advance(session).await?;
        }
        Err(Status::unavailable("the node is stopping"))
    }

    fn await_report(&mut self, arrival: Arrival, bytes: usize, reply: Reply<v1::RoundResponse>) {
        if arrival == Arrival::First {
            self.run.ledger.received(Kind::Round, Party::Coordinator, bytes);
            self.metrics.count_round();
            self.reported = false;
        }
        self.waiting.retain(|call| !call.is_closed());
        self.waiting.push(reply);
    }

    /// Takes the round as far as it can go, and reports if it has ended.
    async fn advance(&mut self, mut session: Box<Session>) -> Result<Box<Session>, Status> {
        let round = session.round();
        let span = tracing::debug_span!("round", round);
        while session.is_ready() {
            let signals;
            (signals, session) = self.compute(move || (session.advance(), session)).await?;
            signals.into_iter().for_each(|(to, signal)| span.in_scope(|| self.send(to, round, signal)));
        }
        self.run.set_awaited(session.awaited().map(Party::Node));
        let Some(report) = session.report() else { return Ok(session) };
        for call in self.waiting.drain(..) {
            let (response, again) = (v1::RoundResponse::from(report), std::mem::replace(&mut self.reported, true));
            tracing::debug!(parent: &span, step_w = report.step_w, again, "reporting");
            self.run.ledger.sent(Kind::Report, Party::Coordinator, round, response.encoded_len(), again);
            answer(call, Ok(response));
        }
        Ok(session)
    }

    fn send(&mut self, to: NodeId, round: u32, signal: Signal) {
        while self.sends.try_join_next().is_some() {}
        let (run, metrics) = (self.run.clone(), self.metrics.clone());
        let request = SignalRequest::new(v1::Header { run_id: run.id, round, sender: Some(run.node.0 as u32) }, signal);
        let (kind, bytes) = request.measure();
        let sending = async move {
            let count = |retry| {
                run.ledger.sent(kind, Party::Node(to), round, bytes, retry);
                metrics.count_message(kind, bytes, retry);
            };
            if let Some(peer) = &run.peers[to.0] {
                peer.send(request, count).await;
            }
        };
        self.sends.spawn(sending.in_current_span());
    }

    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
        if !self.heavy {
            return Ok(work());
        }
        self.run.computing.store(true, Ordering::Relaxed);
        let done = tokio::task::spawn_blocking(work).await;
        self.run.computing.store(false, Ordering::Relaxed);
        done.map_err(|error| Status::aborted(format!("the computation failed: {error}")))
    }
}

impl Command {
    /// Answers with `status`, for a run that has failed.
    pub fn refuse(self, status: Status) {
        match self {
            Self::Ready(reply) | Self::Deliver { reply, .. } => answer(reply, Err(status)),
            Self::Round { reply, .. } => answer(reply, Err(status)),
            Self::Finish { reply, .. } => answer(reply, Err(status)),
        }
    }
}

/// A caller that has given up will ask again.
pub(crate) fn answer<T>(reply: Reply<T>, result: Result<T, Status>) {
    drop(reply.send(result));
}
