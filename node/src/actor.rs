//! The task that owns one run's session, behind a bounded queue.

use std::sync::Arc;

use hcran_common::network::{Network, NodeId};
use hcran_common::rounds::{Arrival, Node, Order, PeerMessage, Session, is_heavy};
use hcran_proto::convert::{PeerRequest, invalid, pack, refused};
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
        message: PeerMessage,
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
    sends: JoinSet<Result<(), Status>>,
}

impl Actor {
    pub fn new(run: Arc<Run>, network: &Network, metrics: Metrics) -> Self {
        let heavy = is_heavy(network, run.node);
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
        let mut session = self.run.computation.run(self.heavy, train).await?.map_err(invalid)?;

        while let Some(command) = self.next_command(commands).await? {
            match command {
                Command::Ready(reply) => answer(reply, Ok(())),
                Command::Round { order, bytes, reply } => match session.order(order) {
                    Ok(arrival) => self.await_report(arrival, bytes, reply),
                    Err(refusal) => answer(reply, Err(refused(refusal))),
                },
                Command::Deliver { from, round, message, kind, bytes, reply } => {
                    let arrival = session.deliver(from, round, message);
                    if arrival == Ok(Arrival::First) {
                        self.run.ledger.received(kind, Party::Node(from), bytes);
                        self.run.computation.advance();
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
                    // It has stopped the computation, so no later round could be trusted.
                    Err(refusal) if self.run.computation.is_cancelled() => return Err(refused(refusal)),
                    Err(refusal) => answer(reply, Err(refused(refusal))),
                },
            }
            session = self.advance(session).await?;
        }
        Err(Status::unavailable("the node is stopping"))
    }

    /// The next command, unless a peer refuses a message for good.
    async fn next_command(&mut self, commands: &mut mpsc::Receiver<Command>) -> Result<Option<Command>, Status> {
        loop {
            tokio::select! {
                biased;
                Some(sent) = self.sends.join_next() => sent.map_err(|error| Status::aborted(error.to_string()))??,
                command = commands.recv() => return Ok(command),
            }
        }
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
            let run = self.run.clone();
            let messages;
            (messages, session) = self
                .run
                .computation
                .run(self.heavy, move || (session.advance_watched(&run.computation), session))
                .await?;
            messages.into_iter().for_each(|(to, message)| span.in_scope(|| self.send(to, round, message)));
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

    fn send(&mut self, to: NodeId, round: u32, message: PeerMessage) {
        let (run, metrics) = (self.run.clone(), self.metrics.clone());
        let request = PeerRequest::new(v1::Header { run_id: run.id, round, sender: Some(run.node.0 as u32) }, message);
        let (kind, bytes) = request.measure();
        let sending = async move {
            let count = |retry| {
                run.ledger.sent(kind, Party::Node(to), round, bytes, retry);
                metrics.count_message(kind, bytes, retry);
            };
            if let Some(peer) = run.peers.get(&to) { peer.send(request, count).await } else { Ok(()) }
        };
        self.sends.spawn(sending.in_current_span());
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
