//! The coordinator's calls to one node.

use std::sync::atomic::{AtomicBool, Ordering};

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::v1::control_service_client::ControlServiceClient;
use hcran_proto::{Caller, Dialer, Kind, LARGEST_REPLY, Ledger, Pace, Party, Role, Wire, describe_status};
use prost::Message;
use tonic::{Code, Request, Response, Status};

use crate::failure::{Failure, Fault};

pub(crate) type Client = ControlServiceClient<Wire>;

pub(crate) struct Link {
    /// Until the node has described itself, the one in the place of its URL in the job.
    pub node: NodeId,
    /// That node's, in node order.
    pub index: usize,
    pub url: String,
    pub wire: Wire,
    pub client: Client,
    pub caller: Caller,
    pending: AtomicBool,
}

impl Link {
    /// A link to any node of the role of `node`.
    pub fn dial(dialer: &dyn Dialer, (index, node): (usize, NodeId), url: &str, pace: Pace) -> Result<Self, Invalid> {
        let (wire, caller) = (dialer.dial_paced(url, Role::of(node), pace)?, Caller::over(dialer, pace));
        Ok(Self {
            node,
            index,
            url: url.to_owned(),
            client: client(&wire),
            wire,
            caller,
            pending: AtomicBool::new(false),
        })
    }

    /// From now on the other end must prove that it is the `node` that it has said.
    pub fn pin(&mut self, dialer: &dyn Dialer, (index, node): (usize, NodeId), pace: Pace) -> Result<(), Invalid> {
        self.wire = dialer.dial_node(&self.url, node, pace)?;
        (self.index, self.node, self.client) = (index, node, client(&self.wire));
        Ok(())
    }

    /// Makes a call until it is answered or refused, and counts it. The watchdog bounds the time.
    /// `reply_bytes` is about the size of a large answer.
    pub async fn call<Q: Message + Clone, A, F>(
        &self,
        ledger: &Ledger,
        (kind, round): (Kind, u32),
        (message, reply_bytes): (Q, usize),
        send: impl Fn(Client, Request<Q>) -> F,
    ) -> Result<A, Fault>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        let bytes = message.encoded_len();
        self.pending.store(true, Ordering::Relaxed);
        let counted = |request, retry| {
            ledger.sent(kind, Party::Node(self.node), round, bytes, retry);
            send(self.client.clone(), request)
        };
        let answer = self.caller.persist_sized(message, bytes + reply_bytes, counted).await;
        self.pending.store(false, Ordering::Relaxed);
        answer.map_err(|status| match status.code() {
            Code::NotFound | Code::FailedPrecondition => Fault::Lost(self.failure(round, describe_status(&status))),
            Code::InvalidArgument if kind == Kind::Start => Invalid::new(status.message()).within(self.name()).into(),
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

fn client(wire: &Wire) -> Client {
    Client::new(wire.clone()).max_decoding_message_size(LARGEST_REPLY)
}
