//! A server as a function of a listener and a shutdown signal, with health and reflection.

use std::io;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tonic::body::Body;
use tonic::codegen::http::Response;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tower::util::MapResponseLayer;

use crate::{Credentials, Wire};

const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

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
        let mut server = Server::builder().http2_keepalive_interval(Some(Duration::from_secs(10)));
        if let Some(credentials) = credentials {
            server = server.tls_config(credentials.server()).map_err(|error| credentials.unusable(&error))?;
        } else if let Some(address) = socket.local_addr().ok().filter(|address| !address.ip().is_loopback()) {
            tracing::warn!("listening on {address} without TLS: anyone who can reach it can use this node (see --tls)");
        }
        Ok(Self { socket, server })
    }

    /// Serves `routes`, whose services are `names`, until `shutdown` and for at most a second more.
    pub async fn serve(self, routes: Routes, names: &[&str], shutdown: impl Future<Output = ()>) -> io::Result<()> {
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
        let router = self.server.layer(MapResponseLayer::new(standard_size_status)).add_routes(routes);
        let serving = router.serve_with_incoming_shutdown(incoming, async { stopped.await.unwrap_or_default() });
        let stopping = async {
            shutdown.await;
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
