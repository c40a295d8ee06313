//! Signals to another node.

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::convert::SignalRequest;
use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::{Caller, Dialer, Pace, Role, Wire, describe_status};
use tonic::{Request, Response, Status};

pub(crate) struct Peer {
    id: NodeId,
    client: BackhaulServiceClient<Wire>,
    caller: Caller,
    pace: Pace,
}

impl Peer {
    pub fn dial(dialer: &dyn Dialer, id: NodeId, url: &str, pace: Pace) -> Result<Self, Invalid> {
        let client = BackhaulServiceClient::new(dialer.dial(url, Role::of(id))?);
        Ok(Self { id, client, caller: Caller::new(pace), pace })
    }

    /// Sends until the peer answers or the time-out passes, and calls `count` for each attempt with whether it is a
    /// retry. A failure is left to the coordinator, which sees that the round does not end.
    pub async fn send(&self, signal: SignalRequest, count: impl Fn(bool)) {
        let sending = self.caller.persist(signal, |request, retry| {
            count(retry);
            call(self.client.clone(), request)
        });
        match tokio::time::timeout(self.pace.patience(), sending).await {
            Ok(Ok(())) => {}
            Ok(Err(status)) => tracing::debug!(peer = %self.id, cause = describe_status(&status), "signal refused"),
            Err(_) => tracing::warn!(peer = %self.id, cause = self.caller.trouble(), "gave up sending"),
        }
    }

    /// Why the last call to it failed, if it did.
    pub fn trouble(&self) -> Option<String> {
        self.caller.trouble().map(|cause| format!("cannot reach {}: {cause}", self.id))
    }
}

async fn call(
    mut client: BackhaulServiceClient<Wire>,
    request: Request<SignalRequest>,
) -> Result<Response<()>, Status> {
    Ok(match request.into_inner() {
        SignalRequest::Equalisers(request) => client.equalisers(request).await?.map(drop),
        SignalRequest::Beams(request) => client.beams(request).await?.map(drop),
        SignalRequest::Prices(request) => client.prices(request).await?.map(drop),
        SignalRequest::Leaks(request) => client.leaks(request).await?.map(drop),
    })
}
