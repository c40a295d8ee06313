//! Messages to a node that speaks only `hcran.v1`.

use futures_util::{StreamExt, TryStreamExt, stream};
use hcran_proto::convert::PeerRequest;
use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::v1::tracking_service_client::TrackingServiceClient;
use hcran_proto::v2::{Content, Letter};
use hcran_proto::{describe_status, is_transient, v1};
use prost::Message;
use tonic::{Code, Request, Response, Status};

use super::Peer;
use crate::Run;

#[derive(Clone)]
enum Call {
    Round(PeerRequest),
    News(v1::NewsRequest),
}

impl Peer {
    /// Makes a call for each letter, until the peer refuses one for good.
    pub(super) async fn call_for_each(&self, run: &Run) -> Status {
        let letters = stream::unfold(self.outbox.reader(), |mut reader| async {
            let (letter, _) = self.outbox.next(&mut reader).await.ok()?;
            self.open_calls.update(|calls| *calls += 1);
            Some((letter, reader))
        });
        let called = letters.map(Ok).try_for_each_concurrent(None, |letter| self.see_through(run, letter)).await;
        called.err().unwrap_or_else(|| Status::unavailable("the run has just closed"))
    }

    /// In real time newer news will soon follow, so a loss needs no retry.
    async fn see_through(&self, run: &Run, Letter { run_id, round, sender, content }: Letter) -> Result<(), Status> {
        let (kind, header) = (content.kind(), v1::Header { run_id, round, sender: Some(sender.0 as u32) });
        let call = match content {
            Content::Round(message) => Call::Round(PeerRequest::new(header, message)),
            Content::News(news) => {
                Call::News(v1::NewsRequest { header: Some(header), prices: news.prices, leaks: news.leaks_w })
            }
        };
        let bytes = match &call {
            Call::Round(request) => request.measure().1,
            Call::News(request) => request.encoded_len(),
        };
        let send = |request, retry| {
            run.count(kind, self.id, round, bytes, retry);
            self.call(request)
        };
        let answer = if run.board.as_ref().is_some_and(|board| board.is_real_time()) {
            self.caller.attempt(call, |request| send(request, false)).await
        } else {
            self.caller.persist_sized(call, bytes, send).await
        };
        self.open_calls.update(|calls| *calls -= 1);
        let is_passing = |status: &Status| {
            is_transient(status) || matches!(status.code(), Code::NotFound | Code::FailedPrecondition)
        };
        let Some(refusal) = answer.err().filter(|status| !is_passing(status)) else { return Ok(()) };
        let (peer, kind, cause) = (self.id, kind.name(), describe_status(&refusal));
        Err(Status::aborted(format!("{peer} refused its {kind} of {bytes} bytes: {cause}")))
    }

    async fn call(&self, request: Request<Call>) -> Result<Response<()>, Status> {
        let mut client = BackhaulServiceClient::new(self.wire.clone());
        Ok(match request.into_inner() {
            Call::Round(PeerRequest::Equalisers(request)) => client.equalisers(request).await?.map(drop),
            Call::Round(PeerRequest::Beams(request)) => client.beams(request).await?.map(drop),
            Call::Round(PeerRequest::Prices(request)) => client.prices(request).await?.map(drop),
            Call::Round(PeerRequest::Leaks(request)) => client.leaks(request).await?.map(drop),
            Call::News(request) => TrackingServiceClient::new(self.wire.clone()).news(request).await?.map(drop),
        })
    }
}
