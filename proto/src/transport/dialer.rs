//! Connections to other processes.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use hcran_common::Invalid;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::transport::Endpoint;
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use crate::{Credentials, Pace, Role, lock};

/// The HTTP/2 window, in bytes. A keepalive ping waits behind at most this much of a large message, which is a second
/// at 1 Mbit/s; and a link of 30 ms still carries 35 Mbit/s.
pub(super) const WINDOW: u32 = 128 << 10;
/// How long a connection may be silent where no time-out is known.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// Carries gRPC calls to one process.
pub type Wire = BoxCloneSyncService<Request<Body>, Response<Body>, Status>;

/// Makes wires. Tests put a faulty in-memory network here.
pub trait Dialer: Send + Sync {
    /// A wire to the process at `url`, which must have `role`. It connects when it is first used.
    fn dial(&self, url: &str, role: Role) -> Result<Wire, Invalid>;

    /// [`dial`](Self::dial), for a run whose time-out says how slow the link may be.
    fn dial_paced(&self, url: &str, role: Role, _pace: Pace) -> Result<Wire, Invalid> {
        self.dial(url, role)
    }
}

/// Dials over TCP, and keeps its connections from one run to the next.
pub struct GrpcDialer {
    credentials: Option<Credentials>,
    wires: Mutex<HashMap<(String, Role, Duration), Wire>>,
}

impl GrpcDialer {
    /// With `credentials`, every connection uses mutual TLS whatever its URL's scheme.
    pub fn new(credentials: Option<Credentials>) -> Self {
        Self { credentials, wires: Mutex::default() }
    }

    fn endpoint(&self, url: &str, role: Role, longest_silence: Duration) -> Result<Endpoint, Invalid> {
        let refuse = |expected: &str| Invalid::field("URL", format_args!("`{url}`"), expected);
        let address = match url.split_once("://") {
            Some(("https", _)) if self.credentials.is_none() => return Err(refuse("http://, or else ‹tls›")),
            Some(("http" | "https", address)) => address,
            Some(_) => return Err(refuse("http://HOST:PORT")),
            None => url,
        };
        // tonic would silently skip TLS on an http:// address.
        let scheme = if self.credentials.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some());
        // A name is resolved again only on a new connection, so keepalive must notice a dead one.
        let endpoint = (endpoint.ok_or_else(|| refuse("http://HOST:PORT"))?)
            .connect_timeout(longest_silence)
            .initial_connection_window_size(WINDOW)
            .http2_keep_alive_interval(Duration::from_secs(1))
            .keep_alive_timeout(longest_silence)
            .keep_alive_while_idle(true);
        match &self.credentials {
            Some(credentials) => endpoint
                .tls_config(credentials.client(role, longest_silence))
                .map_err(|error| credentials.unusable(&error)),
            None => Ok(endpoint),
        }
    }

    fn wire(&self, url: &str, role: Role, longest_silence: Duration) -> Result<Wire, Invalid> {
        /// Twice the most nodes of one network.
        const MOST_WIRES: usize = 2_000;
        let (mut wires, key) = (lock(&self.wires), (url.to_owned(), role, longest_silence));
        if let Some(wire) = wires.get(&key) {
            return Ok(wire.clone());
        }
        let wire = Wire::new(
            self.endpoint(url, role, longest_silence)?.connect_lazy().map_err(|error| Status::from_error(error.into())),
        );
        if wires.len() >= MOST_WIRES {
            wires.clear();
        }
        wires.insert(key, wire.clone());
        Ok(wire)
    }
}

impl Dialer for GrpcDialer {
    fn dial(&self, url: &str, role: Role) -> Result<Wire, Invalid> {
        self.wire(url, role, LONGEST_SILENCE)
    }

    fn dial_paced(&self, url: &str, role: Role, pace: Pace) -> Result<Wire, Invalid> {
        self.wire(url, role, pace.longest_silence())
    }
}
