//! A server as a function of a listener and a shutdown signal, with health and reflection.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, Request, Response};
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tower::ServiceExt;
use tower::layer::layer_fn;

use super::dialer::WINDOW;
use crate::{Credentials, Wire};

const DESCRIPTORS: &[u8] = include_bytes!("../generated/descriptors.bin");

/// How long open calls get to finish after the shutdown signal.
const GRACE: Duration = Duration::from_secs(1);

/// Where and how to serve.
pub struct Listener {
    socket: TcpListener,
    server: Server,
}

impl Listener {
    /// Warns if `socket` is open to other machines and there are no `credentials`.
    pub fn new(socket: TcpListener, credentials: Option<&Credentials>) -> Result<Self, hcran_common::Invalid> {
        let mut server = Server::builder()
            .http2_keepalive_interval(Some(Duration::from_secs(10)))
            .initial_connection_window_size(WINDOW);
        if let Some(credentials) = credentials {
            server = server.tls_config(credentials.server()).map_err(|error| credentials.unusable(&error))?;
        } else if let Some(address) = socket.local_addr().ok().filter(|address| !address.ip().is_loopback()) {
            tracing::warn!("listening on {address} without TLS: anyone who can reach it can use this node");
        }
        Ok(Self { socket, server })
    }

    /// Serves `routes`, whose services are `names`, until `shutdown` and for at most a second more.
    pub async fn serve(self, routes: Routes, names: &[&str], shutdown: impl Future<Output = ()>) -> io::Result<()> {
        let (stop, stopped) = oneshot::channel();
        let stopping = async {
            shutdown.await;
            stop.send(()).unwrap_or_default();
            std::future::pending().await
        };
        tokio::select! {
            ended = self.boxed(routes, names, stopped) => ended,
            never = stopping => never,
        }
    }

    /// The box has the whole server compiled here, and not in a caller that may be less optimised.
    #[inline(never)]
    fn boxed<'a>(
        self,
        routes: Routes,
        names: &'a [&str],
        stop: oneshot::Receiver<()>,
    ) -> BoxFuture<'a, io::Result<()>> {
        Box::pin(self.serve_until(routes, names, stop))
    }

    async fn serve_until(self, routes: Routes, names: &[&str], shutdown: oneshot::Receiver<()>) -> io::Result<()> {
        let (health, health_service) = tonic_health::server::health_reporter();
        for name in names {
            health.set_service_status(name, ServingStatus::Serving).await;
        }
        let reflection = || {
            let builder =
                tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
            let builder = builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            names
                .iter()
                .chain(&["grpc.health.v1.Health"])
                .fold(builder, |builder, name| builder.with_service_name(*name))
        };
        let routes = (routes.add_service(health_service))
            .add_service(reflection().build_v1().map_err(io::Error::other)?)
            .add_service(reflection().build_v1alpha().map_err(io::Error::other)?);

        // The server's own no-delay setting does not reach a listener that is passed in.
        let incoming = TcpIncoming::from(self.socket).with_nodelay(Some(true));
        let (stop, stopped) = oneshot::channel();
        let standard =
            |routes: Routes| tower::service_fn(move |request| with_standard_statuses(routes.clone(), request));
        let router = self.server.layer(layer_fn(standard)).add_routes(routes);
        let serving = router.serve_with_incoming_shutdown(incoming, async { stopped.await.unwrap_or_default() });
        let stopping = async {
            shutdown.await.unwrap_or_default();
            tracing::info!("stopping");
            for name in names.iter().chain(&[""]) {
                health.set_service_status(name, ServingStatus::NotServing).await;
            }
            stop.send(()).unwrap_or_default();
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            ended = serving => ended.map_err(io::Error::other),
            () = stopping => Ok(()),
        }
    }
}

/// tonic ends a call whose deadline has passed with CANCELLED, where gRPC prescribes DEADLINE_EXCEEDED. The timer here
/// is set before tonic's, and so strikes first.
fn with_standard_statuses(
    routes: Routes,
    request: Request<Body>,
) -> impl Future<Output = Result<Response<Body>, Infallible>> {
    let expiry = time_allowed(request.headers()).map(tokio::time::sleep);
    async move {
        let expired = async {
            expiry?.await;
            Some(Status::deadline_exceeded("the call's deadline has passed").into_http())
        };
        tokio::select! {
            biased;
            response = routes.oneshot(request) => response.map(standard_size_status),
            Some(response) = expired => Ok(response),
        }
    }
}

/// The `grpc-timeout` header: a number, then a letter for its unit.
fn time_allowed(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit_ns = match unit {
        "H" => 3_600_000_000_000,
        "M" => 60_000_000_000,
        "S" => 1_000_000_000,
        "m" => 1_000_000,
        "u" => 1_000,
        "n" => 1,
        _ => return None,
    };
    Duration::from_nanos(unit_ns).checked_mul(count.parse().ok()?)
}

/// tonic refuses an oversized message with OUT_OF_RANGE, where gRPC prescribes RESOURCE_EXHAUSTED.
fn standard_size_status(mut response: Response<Body>) -> Response<Body> {
    let code = response.headers_mut().get_mut(Status::GRPC_STATUS);
    if let Some(code) = code.filter(|code| Code::from_bytes(code.as_bytes()) == Code::OutOfRange) {
        *code = (Code::ResourceExhausted as i32).into();
    }
    response
}

/// Asks the standard health service whether the process serves.
pub async fn check_health(wire: Wire) -> Result<(), Status> {
    match HealthClient::new(wire).check(HealthCheckRequest::default()).await?.into_inner().status() {
        tonic_health::pb::health_check_response::ServingStatus::Serving => Ok(()),
        other => Err(Status::unavailable(other.as_str_name())),
    }
}
