//! Messages to another node.

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::convert::PeerRequest;
use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::{Caller, Dialer, Pace, Role, Wire, describe_status};
use tonic::{Code, Request, Response, Status};

pub(crate) struct Peer {
    id: NodeId,
    client: BackhaulServiceClient<Wire>,
    caller: Caller,
    pace: Pace,
}

impl Peer {
    pub fn dial(dialer: &dyn Dialer, id: NodeId, url: &str, pace: Pace) -> Result<Self, Invalid> {
        let client = BackhaulServiceClient::new(dialer.dial_paced(url, Role::of(id), pace)?);
        Ok(Self { id, client, caller: Caller::new(pace), pace })
    }

    /// Sends until the peer answers or the time-out passes, and calls `count` for each attempt with whether it is a
    /// retry. Only a refusal of the message itself is an error. Silence, or a peer that has lost the run, is left to
    /// the coordinator, which sees that the round does not end.
    pub async fn send(&self, message: PeerRequest, count: impl Fn(bool)) -> Result<(), Status> {
        let (kind, bytes) = message.measure();
        let sending = self.caller.persist_sized(message, bytes, |request, retry| {
            count(retry);
            call(self.client.clone(), request)
        });
        match tokio::time::timeout(self.pace.patience(), sending).await {
            Ok(Ok(())) => {}
            Ok(Err(status)) if matches!(status.code(), Code::NotFound | Code::FailedPrecondition) => {
                tracing::debug!(peer = %self.id, cause = describe_status(&status), "message out of turn");
            }
            Ok(Err(status)) => {
                let (peer, kind, cause) = (self.id, kind.name(), describe_status(&status));
                return Err(Status::aborted(format!("{peer} refused its {kind} of {bytes} bytes: {cause}")));
            }
            Err(_) => tracing::warn!(peer = %self.id, cause = self.caller.trouble(), "gave up sending"),
        }
        Ok(())
    }

    /// Why the last call to it failed, if it did.
    pub fn trouble(&self) -> Option<String> {
        self.caller.trouble().map(|cause| format!("cannot reach {}: {cause}", self.id))
    }
}

async fn call(mut client: BackhaulServiceClient<Wire>, request: Request<PeerRequest>) -> Result<Response<()>, Status> {
    Ok(match request.into_inner() {
        PeerRequest::Equalisers(request) => client.equalisers(request).await?.map(drop),
        PeerRequest::Beams(request) => client.beams(request).await?.map(drop),
        PeerRequest::Prices(request) => client.prices(request).await?.map(drop),
        PeerRequest::Leaks(request) => client.leaks(request).await?.map(drop),
    })
}
