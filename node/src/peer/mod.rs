//! The way to another node: one stream for both directions, which the earlier node opens.

mod outbox;
mod v1;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::convert::{invalid, required};
use hcran_proto::v2::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::v2::exchange_request::Kind;
use hcran_proto::v2::{Content, Letter};
use hcran_proto::{Caller, Dialer, LARGEST_REQUEST, Pace, Watched, Wire, describe_status, is_transient, lock, v2};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};
use tonic::{Code, Status};

use crate::Run;
use crate::runs::Handle;
use outbox::Outbox;

/// Between the end of one stream and the opening of the next.
const PAUSE: Duration = Duration::from_millis(5);
/// A round has two signals, and the next is ordered only when all have arrived.
const SIGNALS_OF_A_ROUND: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    Opens,
    Accepts,
    /// A call of `hcran.v1` for each message.
    Calls,
}

pub(crate) struct Peer {
    id: NodeId,
    way: Way,
    wire: Wire,
    caller: Caller,
    outbox: Arc<Outbox>,
    /// The calls of `hcran.v1` that are not yet answered.
    open_calls: Watched<usize>,
    /// It carries the messages, and holds the run until it is aborted.
    task: Mutex<Option<AbortHandle>>,
}

impl Peer {
    pub fn new(dialer: &dyn Dialer, (id, url): (NodeId, &str), way: Way, pace: Pace) -> Result<Self, Invalid> {
        // The outbox makes the artificial delay.
        let caller = Caller::over(dialer, Pace::new(pace.timeout(), Duration::ZERO)?);
        let (wire, (outbox, open_calls, task)) = (dialer.dial_node(url, id, pace)?, Default::default());
        Ok(Self { id, way, wire, caller, outbox, open_calls, task })
    }

    /// Waits until its messages have left, and under `hcran.v1` until they have arrived.
    pub async fn flushed(&self) {
        self.outbox.emptied().await;
        self.open_calls.wait(|&calls| (calls == 0).then_some(())).await;
    }

    pub fn close(&self) {
        lock(&self.task).iter().for_each(AbortHandle::abort);
        self.outbox.end(None);
    }

    /// Why it cannot be reached, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        self.caller.trouble().map(|cause| format!("cannot reach {}: {cause}", self.id))
    }

    /// What a new stream carries. It does not keep the run open.
    fn signals(&self, run: &Arc<Run>) -> impl Stream<Item = Result<v2::Signal, Status>> + use<> {
        let (to, state) = (self.id, (self.outbox.clone(), self.outbox.reader(), Arc::downgrade(run)));
        stream::try_unfold(state, move |(outbox, mut reader, weak)| async move {
            let (letter, retry) = match outbox.next(&mut reader).await {
                Ok(next) => next,
                Err(refusal) => return refusal.map_or(Ok(None), Err),
            };
            let Some(run) = weak.upgrade() else { return Ok(None) };
            let (kind, round) = (letter.content.kind(), letter.round);
            let signal = v2::Signal::new(letter, &run.settings);
            run.count(kind, to, round, signal.bytes(), retry);
            Ok(Some((signal, (outbox, reader, weak))))
        })
    }

    /// Keeps a stream open until the peer refuses it for good. Silence, or a peer that has lost the run, is left to the
    /// coordinator, which sees that the round does not end.
    async fn keep_open(&self, handle: &Handle) -> Status {
        let hello = Kind::Hello(v2::Header::new(handle.run.id, 0, handle.run.node));
        let open = |_, _| {
            let signals =
                self.signals(&handle.run).filter_map(|signal| std::future::ready(signal.ok())).map(Kind::Signal);
            let requests =
                stream::iter([hello.clone()]).chain(signals).map(|kind| v2::ExchangeRequest { kind: Some(kind) });
            let mut client = BackhaulServiceClient::new(self.wire.clone()).max_decoding_message_size(LARGEST_REQUEST);
            if self.caller.trouble().is_none() {
                self.caller.note(Some(&Status::deadline_exceeded("no answer")));
            }
            async move { client.exchange(requests).await.map_err(passing) }
        };
        loop {
            let stream =
                async { self.listen(handle, self.caller.persist((), open).await?.map_ok(|heard| heard.signal)).await };
            match stream.await.map_err(passing) {
                Err(status) if !is_transient(&status) => {
                    return Status::aborted(format!("{} refused its signals: {}", self.id, describe_status(&status)));
                }
                ended => self.caller.note(ended.err().as_ref()),
            }
            sleep(PAUSE).await;
        }
    }

    /// Hands a stream's signals to the run. One that is wrong fails the run.
    async fn listen(
        &self,
        handle: &Handle,
        signals: impl Stream<Item = Result<Option<v2::Signal>, Status>>,
    ) -> Result<(), Status> {
        let (run, mut signals) = (&handle.run, std::pin::pin!(signals));
        let deliver = async |signal: Option<v2::Signal>| {
            let signal = required("signal", signal).map_err(invalid)?;
            let (bytes, letter) = (signal.bytes(), signal.read(&run.settings));
            let letter = letter.map_err(invalid)?;
            if (letter.run_id, letter.sender) != (run.id, self.id) {
                return Err(invalid(Invalid::field("header", "another run or sender", "those of its stream")));
            }
            handle.deliver(letter, bytes).await
        };
        while let Some(signal) = signals.next().await {
            let delivered = match signal {
                Ok(signal) => deliver(signal).await,
                Err(status) if status.code() == Code::OutOfRange => Err(v2::standard(status)),
                Err(status) => return Err(status),
            };
            let is_wrong = |status: &Status| matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted);
            if let Some(refusal) = delivered.err().filter(is_wrong) {
                run.fail(Status::aborted(format!("it refused a signal of {}: {}", self.id, refusal.message())));
                return Err(refusal);
            }
        }
        Ok(())
    }
}

/// A peer that does not have the run may yet get it.
fn passing(status: Status) -> Status {
    if status.code() == Code::NotFound { Status::unavailable(status.message()) } else { v2::standard(status) }
}

impl Run {
    /// Puts a message on its way. `news_delay` is that of real time.
    pub(crate) fn send(&self, to: NodeId, round: u32, content: Content, news_delay: Option<Duration>) {
        let delay = news_delay.unwrap_or(self.pace.delay());
        let due = (!delay.is_zero()).then(|| Instant::now() + delay);
        let most = self.board.as_ref().map_or(SIGNALS_OF_A_ROUND, |board| board.most_unheard());
        let letter = Letter { run_id: self.id, round, sender: self.node, content };
        if let Some(peer) = self.peers.get(&to) {
            peer.outbox.post(letter, due, most, news_delay.is_some());
        }
    }
}

impl Handle {
    /// Every node has the run by now, so the streams can be opened. Only the first call does anything.
    pub fn call_peers(&self) {
        self.run.has_called.call_once(|| {
            for peer in self.run.peers.values().filter(|peer| peer.way != Way::Accepts) {
                let (handle, id) = (self.clone(), peer.id);
                let carry = async move {
                    let peer = &handle.run.peers[&id];
                    let is_stream = peer.way == Way::Opens;
                    handle.run.fail(if is_stream {
                        peer.keep_open(&handle).await
                    } else {
                        peer.call_for_each(&handle.run).await
                    });
                };
                *lock(&peer.task) = Some(tokio::spawn(carry).abort_handle());
            }
        });
    }

    /// Takes the stream that a peer has opened, in the place of any before it. Returns what goes the other way.
    pub fn accept<S: Stream<Item = Result<Option<v2::Signal>, Status>> + Send + 'static>(
        &self,
        from: NodeId,
        signals: S,
    ) -> Result<impl Stream<Item = Result<v2::Signal, Status>> + use<S>, Invalid> {
        let peer = self.run.peers.get(&from).filter(|peer| peer.way == Way::Accepts);
        let peer =
            peer.ok_or_else(|| Invalid::field("sender", from, "an earlier node of this run that speaks hcran.v2"))?;
        let (handle, mut task) = (self.clone(), lock(&peer.task));
        task.iter().for_each(AbortHandle::abort);
        let told = peer.signals(&self.run);
        let listen = async move {
            let peer = &handle.run.peers[&from];
            peer.outbox.end(peer.listen(&handle, signals).await.err());
        };
        *task = Some(tokio::spawn(listen).abort_handle());
        Ok(told)
    }
}
