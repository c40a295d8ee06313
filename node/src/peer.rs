//! Messages to another node.

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use hcran_proto::convert::PeerRequest;
use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::v1::tracking_service_client::TrackingServiceClient;
use hcran_proto::{Caller, Dialer, Kind, Pace, Wire, describe_status, is_transient, v1};
use prost::Message;
use tonic::{Code, Request, Response, Status};

pub(crate) struct Peer {
    id: NodeId,
    client: BackhaulServiceClient<Wire>,
    tracking: TrackingServiceClient<Wire>,
    caller: Caller,
}

impl Peer {
    pub fn dial(dialer: &dyn Dialer, id: NodeId, url: &str, pace: Pace) -> Result<Self, Invalid> {
        let wire = dialer.dial_node(url, id, pace)?;
        let (client, tracking) = (BackhaulServiceClient::new(wire.clone()), TrackingServiceClient::new(wire));
        Ok(Self { id, client, tracking, caller: Caller::over(dialer, pace) })
    }

    /// Sends until the peer answers or the run ends, and calls `count` for each attempt with whether it is a
    /// retry. Only a refusal of the message itself is an error. Silence, or a peer that has lost the run, is left to
    /// the coordinator, which sees that the round does not end.
    pub async fn send(&self, message: PeerRequest, count: impl Fn(bool)) -> Result<(), Status> {
        let (kind, bytes) = message.measure();
        let sending = self.caller.persist_sized(message, bytes, |request, retry| {
            count(retry);
            call(self.client.clone(), request)
        });
        self.see_through(kind, bytes, sending).await
    }

    /// As [`send`](Self::send).
    pub async fn send_news(&self, news: v1::NewsRequest, count: impl Fn(bool)) -> Result<(), Status> {
        let bytes = news.encoded_len();
        let sending = self.caller.persist_sized(news, bytes, |request, retry| {
            count(retry);
            self.call_news(request)
        });
        self.see_through(Kind::News, bytes, sending).await
    }

    /// Sends once. In real time newer news will soon follow, so a loss needs no retry.
    pub async fn offer_news(&self, news: v1::NewsRequest) -> Result<(), Status> {
        let bytes = news.encoded_len();
        let once = async {
            let sent = self.caller.attempt(news, |request| self.call_news(request)).await;
            sent.or_else(|status| if is_transient(&status) { Ok(()) } else { Err(status) })
        };
        self.see_through(Kind::News, bytes, once).await
    }

    async fn call_news(&self, request: Request<v1::NewsRequest>) -> Result<Response<()>, Status> {
        Ok(self.tracking.clone().news(request).await?.map(drop))
    }

    async fn see_through(
        &self,
        kind: Kind,
        bytes: usize,
        sending: impl Future<Output = Result<(), Status>>,
    ) -> Result<(), Status> {
        match sending.await {
            Ok(()) => {}
            Err(status) if matches!(status.code(), Code::NotFound | Code::FailedPrecondition) => {
                tracing::debug!(peer = %self.id, cause = describe_status(&status), "message out of turn");
            }
            Err(status) => {
                let (peer, kind, cause) = (self.id, kind.name(), describe_status(&status));
                return Err(Status::aborted(format!("{peer} refused its {kind} of {bytes} bytes: {cause}")));
            }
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
