//! The coordinator's calls to one node.

use std::sync::atomic::{AtomicBool, Ordering};

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::v2::control_request::Call;
use hcran_proto::v2::control_response::Reply;
use hcran_proto::v2::control_service_client::ControlServiceClient;
use hcran_proto::{Caller, Dialer, Kind, LARGEST_REPLY, Ledger, Line, Pace, Party, Role, Wire, describe_status, v2};
use prost::Message;
use tonic::{Code, Response, Status};

use crate::failure::{Failure, Fault};
use crate::v1;
use crate::view::View;

pub(crate) struct Link<'a> {
    /// Until the node has described itself, the one in the place of its URL in the job.
    pub node: NodeId,
    /// That node's, in node order.
    pub index: usize,
    pub view: &'a View<'a>,
    pub url: String,
    pub wire: Wire,
    pub caller: Caller,
    /// Without it the node speaks only `hcran.v1`.
    line: Option<Line<v2::ControlRequest, v2::ControlResponse>>,
    pending: AtomicBool,
}

/// What a node says of itself.
pub(crate) struct Description {
    pub node: NodeId,
    pub drop_id: String,
    /// The digest of its network, or under `hcran.v1` the hash.
    pub network: String,
    /// `hcran.v1` has none.
    pub features: Option<Vec<i32>>,
    pub bytes: usize,
}

impl<'a> Link<'a> {
    /// A link to any node of the role of that of `view`.
    pub fn dial(
        dialer: &dyn Dialer,
        (index, view): (usize, &'a View<'a>),
        url: &str,
        pace: Pace,
    ) -> Result<Self, Invalid> {
        let (wire, caller) = (dialer.dial_paced(url, Role::of(view.node), pace)?, Caller::over(dialer, pace));
        let pending = AtomicBool::new(false);
        Ok(Self { node: view.node, index, view, url: url.to_owned(), wire, caller, line: None, pending })
    }

    /// From now on the other end must prove that it is the node of `view`, as it has said.
    pub fn pin(
        &mut self,
        dialer: &dyn Dialer,
        (index, view): (usize, &'a View<'a>),
        only_v1: bool,
        pace: Pace,
    ) -> Result<(), Invalid> {
        (self.index, self.node, self.view, self.wire) =
            (index, view.node, view, dialer.dial_node(&self.url, view.node, pace)?);
        let client = ControlServiceClient::new(self.wire.clone()).max_decoding_message_size(LARGEST_REPLY);
        let open = move |calls| {
            let mut client = client.clone();
            async move { client.control(calls).await }
        };
        self.line = (!only_v1).then(|| Line::new(open));
        Ok(())
    }

    pub fn only_v1(&self) -> bool {
        self.line.is_none()
    }

    /// Asks in `hcran.v2` if it `may`, and then in `hcran.v1`.
    pub async fn describe(&self, ledger: &Ledger, may_speak_v2: bool) -> Result<Description, Fault> {
        let ask = async |retry| {
            ledger.sent(Kind::Describe, Party::Node(self.node), 0, 0, retry);
            if !may_speak_v2 {
                return v1::describe(&self.wire).await;
            }
            let description = match ControlServiceClient::new(self.wire.clone()).describe(v2::DescribeRequest {}).await
            {
                Err(status) if status.code() == Code::Unimplemented => return v1::describe(&self.wire).await,
                answer => answer?.into_inner(),
            };
            let (bytes, identity) = (description.encoded_len(), description.identity.unwrap_or_default());
            let (drop_id, network, features) = (identity.drop_id, identity.network_digest, Some(description.features));
            Ok(v2::Party::node("node", identity.node).map(|node| Description {
                node,
                drop_id,
                network,
                features,
                bytes,
            }))
        };
        let description = self.persist((Kind::Describe, 0), 0, &ask).await?;
        Ok(description.map_err(|error| error.within(format_args!("the node at {}", self.url)))?)
    }

    /// Makes a call until it is answered or refused, and counts it. `call` makes each attempt's message, and
    /// `reply_bytes` is about the size of a large answer. Returns the reply with its length.
    pub async fn call<Q: Into<Call>, A: TryFrom<Reply, Error = Status>>(
        &self,
        ledger: &Ledger,
        (kind, round): (Kind, u32),
        reply_bytes: usize,
        call: impl Fn() -> Q,
    ) -> Result<(A, usize), Fault> {
        let send = async |retry| {
            self.attempt(call().into(), |bytes| ledger.sent(kind, Party::Node(self.node), round, bytes, retry)).await
        };
        self.persist((kind, round), call().into().bytes() + reply_bytes, &send).await
    }

    /// One attempt. `count` is told the length of the call.
    pub async fn attempt<A: TryFrom<Reply, Error = Status>>(
        &self,
        call: Call,
        count: impl FnOnce(usize),
    ) -> Result<(A, usize), Status> {
        let (bytes, reply) = match &self.line {
            Some(line) => {
                count(call.bytes());
                line.call(Some(call)).await.map(|reply| (reply.bytes(), reply))?
            }
            None => v1::call(&self.wire, self.view, call, count).await?,
        };
        Ok((reply.try_into()?, bytes))
    }

    /// The watchdog bounds the time. `send` is told whether it is a retry.
    pub async fn persist<A, F: Future<Output = Result<A, Status>>>(
        &self,
        (kind, round): (Kind, u32),
        bytes: usize,
        send: impl Fn(bool) -> F,
    ) -> Result<A, Fault> {
        // Those two run beside the call that the watchdog looks at.
        let mark = |is_pending| {
            (![Kind::Measure, Kind::Replan].contains(&kind)).then(|| self.pending.store(is_pending, Ordering::Relaxed))
        };
        mark(true);
        let send = async |_, retry| send(retry).await.map(Response::new);
        let answer = self.caller.persist_sized((), bytes, &send).await;
        mark(false);
        answer.map_err(|status| match status.code() {
            Code::NotFound | Code::FailedPrecondition => Fault::Lost(self.failure(round, describe_status(&status))),
            Code::InvalidArgument | Code::Unimplemented if kind == Kind::Start => {
                Invalid::new(status.message()).within(self.name()).into()
            }
            _ => Fault::Fatal(self.failure(round, describe_status(&status))),
        })
    }

    /// Whether the last call is still unanswered.
    pub fn is_pending(&self) -> bool {
        self.pending.load(Ordering::Relaxed)
    }

    pub fn name(&self) -> String {
        format!("{} ({})", self.node, self.url)
    }

    pub fn failure(&self, round: u32, cause: impl ToString) -> Failure {
        Failure::Node { node: self.name(), round, cause: cause.to_string() }
    }
}
