//! Calls that share one stream. A call then costs a message each way, and no headers.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tonic::{Code, Response, Status, Streaming};

use crate::lock;
use crate::v2::{Numbered, standard};

/// The calls of one stream that a server works on at once; it reads no more until one is answered. An RRH has one for
/// each open run.
const MOST_OPEN_CALLS: usize = 128;
/// The calls that wait to be sent.
const LONGEST_QUEUE: usize = 16;

type Opener<Q, A> = dyn Fn(Queue<Q>) -> BoxFuture<'static, Result<Response<Streaming<A>>, Status>> + Send + Sync;

/// The requests of one stream.
pub struct Queue<Q>(mpsc::Receiver<Q>);

impl<Q> Stream for Queue<Q> {
    type Item = Q;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Q>> {
        self.0.poll_recv(context)
    }
}

/// The caller's end. It opens its stream with the first call, and again with the first call after a break.
pub struct Line<Q, A: Numbered> {
    open: Box<Opener<Q, A>>,
    stream: Current<Q, A::Content>,
}

type Current<Q, R> = Mutex<Option<Arc<Open<Q, R>>>>;

struct Open<Q, R> {
    requests: mpsc::Sender<Q>,
    calls: Arc<Mutex<Calls<R>>>,
    reader: AbortHandle,
}

struct Calls<R> {
    last_id: u32,
    waiting: HashMap<u32, oneshot::Sender<R>>,
    /// Why the stream has ended.
    end: Option<Status>,
}

impl<Q, R> Drop for Open<Q, R> {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

impl<Q, A, R> Line<Q, A>
where
    Q: Numbered + Send + 'static,
    A: Numbered<Content = Result<R, Status>> + Send + 'static,
    R: Send + 'static,
{
    /// `open` makes the gRPC call.
    pub fn new<F>(open: impl Fn(Queue<Q>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Response<Streaming<A>>, Status>> + Send + 'static,
    {
        Self { open: Box::new(move |requests| open(requests).boxed()), stream: Mutex::default() }
    }

    /// One attempt. If the stream breaks, it fails with the stream's status.
    pub async fn call(&self, call: Q::Content) -> Result<R, Status> {
        let (open, (reply, answer)) = (self.stream(), oneshot::channel());
        let end = || lock(&open.calls).end.clone().unwrap_or_else(|| Status::unavailable("the stream has ended"));
        let Ok(room) = open.requests.reserve().await else {
            // Its reader is about to learn why.
            let (reply, closed) = oneshot::channel();
            if open.expect(reply).is_some() {
                drop(closed.await);
            }
            return Err(end());
        };
        room.send(Q::new(open.expect(reply).ok_or_else(end)?, call));
        answer.await.map_err(|_| end())?
    }

    fn stream(&self) -> Arc<Open<Q, A::Content>> {
        let mut stream = lock(&self.stream);
        stream.take_if(|open| lock(&open.calls).end.is_some());
        stream.get_or_insert_with(|| Arc::new(self.connect())).clone()
    }

    fn connect(&self) -> Open<Q, A::Content> {
        let (requests, queue) = mpsc::channel(LONGEST_QUEUE);
        let opening = (self.open)(Queue(queue));
        let calls = Arc::new(Mutex::new(Calls { last_id: 0, waiting: HashMap::new(), end: None }));
        let shared = calls.clone();
        let reader = tokio::spawn(async move {
            let read = async {
                let mut replies = opening.await?.into_inner();
                while let Some((id, reply)) = replies.message().await?.map(A::open) {
                    // A caller that has given up will ask again.
                    lock(&shared).waiting.remove(&id).map(|waiting| waiting.send(reply));
                }
                Ok(Status::unavailable("the stream has ended"))
            };
            let end = read.await.unwrap_or_else(standard);
            let mut calls = lock(&shared);
            (calls.end, calls.waiting) = (Some(end), HashMap::new());
        });
        Open { requests, calls, reader: reader.abort_handle() }
    }
}

impl<Q, R> Open<Q, R> {
    /// The id of a new call, unless the stream has ended.
    fn expect(&self, reply: oneshot::Sender<R>) -> Option<u32> {
        let Calls { last_id, waiting, end: None } = &mut *lock(&self.calls) else { return None };
        *last_id = last_id.wrapping_add(1);
        waiting.retain(|_, caller| !caller.is_closed());
        waiting.insert(*last_id, reply);
        Some(*last_id)
    }
}

/// The server's end: the replies to `requests`. A stream that breaks takes its open calls with it.
pub fn serve_calls<Q, A, C, R, F>(
    requests: impl Stream<Item = Result<Q, Status>> + Send + 'static,
    answer: impl Fn(C) -> F + Send + 'static,
) -> BoxStream<'static, Result<A, Status>>
where
    Q: Numbered<Content = Option<C>>,
    A: Numbered<Content = Result<R, Status>> + Send + 'static,
    F: Future<Output = Result<R, Status>> + Send + 'static,
{
    let reply = move |request: Q| {
        let (id, call) = request.open();
        let answer = call.map(&answer).ok_or_else(|| Status::new(Code::Unimplemented, "this call is not known here"));
        async move { Ok(A::new(id, async { answer?.await }.await)) }
    };
    requests.map_err(standard).map_ok(reply).try_buffer_unordered(MOST_OPEN_CALLS).boxed()
}
