//! The task that owns one run's session, behind a bounded queue.

use std::sync::Arc;

use hcran_common::network::{Network, NodeId};
use hcran_common::rounds::{Arrival, Node, Order, PeerMessage, Session, is_heavy};
use hcran_proto::convert::{invalid, pack, refused};
use hcran_proto::v2::Content;
use hcran_proto::{Kind, Party, v2};
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::{Radio, Run};

pub(crate) type Reply<T> = oneshot::Sender<Result<T, Status>>;

/// A request for the actor. `bytes` is its encoded length, for the ledger.
pub(crate) enum Command {
    /// Answered once the node has estimated its channels.
    Ready(Reply<()>),
    Round {
        order: Order,
        bytes: usize,
        reply: Reply<v2::Report>,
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
        reply: Reply<v2::Outcome>,
    },
}

pub(crate) struct Actor {
    run: Arc<Run>,
    /// Whether a step is long enough to go to another thread, so that the node keeps answering.
    heavy: bool,
    /// The calls that wait for the current round's report, and whether it has gone out before.
    waiting: Vec<Reply<v2::Report>>,
    reported: bool,
}

impl Actor {
    pub fn new(run: Arc<Run>, network: &Network) -> Self {
        let heavy = is_heavy(network, run.node);
        Self { run, heavy, waiting: Vec::new(), reported: false }
    }

    /// Serves the run. Returns its outcome and the call that asked for it, unless the run fails.
    pub async fn serve(
        mut self,
        network: Arc<Network>,
        radio: &dyn Radio,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(v2::Outcome, Reply<v2::Outcome>), Status> {
        let (run, observed) = (self.run.clone(), radio.receive(&self.run).await?);
        let train = move || {
            let node = Node::new(&network, &run.plan, &run.settings, run.key, run.node, observed)?;
            Ok(Box::new(Session::new(network, run.settings, run.node, node)))
        };
        let mut session = self.run.computation.run(self.heavy, train).await?.map_err(invalid)?;

        while let Some(command) = commands.recv().await {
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
                        self.run.ledger.received(Kind::Finish, Party::Coordinator, bytes);
                        radio.transmit(&self.run, &share.beams).await?;
                        let (beams_sqrt_w, se_bound) = (pack(&share.beams), share.se_bound.clone());
                        return Ok((v2::Outcome { beams_sqrt_w, se_bound, ..self.run.accounts() }, reply));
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

    fn await_report(&mut self, arrival: Arrival, bytes: usize, reply: Reply<v2::Report>) {
        if arrival == Arrival::First {
            self.run.ledger.received(Kind::Round, Party::Coordinator, bytes);
            self.run.metrics.count_round();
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
            messages.into_iter().for_each(|(to, message)| self.run.send(to, round, Content::Round(message), None));
        }
        self.run.set_awaited(session.awaited().map(Party::Node));
        let Some(report) = session.report() else { return Ok(session) };
        for call in self.waiting.drain(..) {
            let (response, again) = (v2::Report::from(report), std::mem::replace(&mut self.reported, true));
            tracing::debug!(parent: &span, step_w = report.step_w, again, "reporting");
            self.run.ledger.sent(Kind::Report, Party::Coordinator, round, response.encoded_len(), again);
            answer(call, Ok(response));
        }
        Ok(session)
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
