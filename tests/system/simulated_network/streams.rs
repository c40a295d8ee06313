//! A stream on the simulated network. Its messages keep their order, and one that is lost breaks it: at once, or after the
//! silence that keepalive allows.

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyStream, StreamBody};
use tokio::sync::Notify;

use super::*;

impl Air {
    pub(super) async fn carry_stream(self, url: &str, request: Request<Body>) -> Result<Response<Body>, Status> {
        let (node, mut far_life) = {
            let state = self.0.lock().unwrap();
            (state.nodes[url].clone(), state.lives[url].subscribe())
        };
        let (loss, mut own_life) = (Arc::new(Notify::new()), self.1.clone().unwrap_or_else(|| far_life.clone()));
        let lost = loss.clone();
        let broken = async move {
            tokio::select! { biased; _ = own_life.changed() => {}, _ = far_life.changed() => {}, () = lost.notified() => {} }
        };
        let broken = broken.boxed().shared();
        let pipe = |body| self.clone().pipe(body, loss.clone(), broken.clone());
        tokio::select! {
            biased;
            () = broken.clone() => Err(Status::unavailable("connection reset")),
            response = node.oneshot(request.map(pipe)) => Ok(response.unwrap().map(pipe)),
        }
    }

    fn pipe(self, body: Body, loss: Arc<Notify>, broken: Shared<BoxFuture<'static, ()>>) -> Body {
        let carry = move |frame: Result<Frame<tonic::codegen::Bytes>, Status>| {
            let (air, loss) = (self.clone(), loss.clone());
            async move {
                if !matches!(tokio::time::timeout(TIMEOUT / 2, air.travel()).await, Ok(Ok(()))) {
                    loss.notify_one();
                    return std::future::pending().await;
                }
                let data =
                    frame.as_ref().ok().and_then(Frame::data_ref).filter(|_| air.happens(|weather| weather.repeat));
                stream::iter(data.cloned().map(Frame::data).map(Ok).into_iter().chain([frame]))
            }
        };
        let frames = BodyStream::new(body).then(carry).flatten().take_until(broken.clone());
        let reset = stream::once(async move { broken.peek().map(|()| Err(Status::unavailable("connection reset"))) });
        Body::new(StreamBody::new(frames.chain(reset.filter_map(std::future::ready))))
    }
}
