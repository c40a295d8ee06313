//! Connections to other processes.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use hcran_common::Invalid;
use hcran_common::network::NodeId;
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
/// The metadata of one reply, in bytes. It can list every RRH of a pool several times.
const LARGEST_METADATA: u32 = 1 << 20;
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

    /// [`dial_paced`](Self::dial_paced), to a process that must be this `node`.
    fn dial_node(&self, url: &str, node: NodeId, pace: Pace) -> Result<Wire, Invalid> {
        self.dial_paced(url, Role::of(node), pace)
    }

    /// Whether a call on its wires can vanish without an error, so that only a second copy gets through.
    fn loses_calls(&self) -> bool {
        true
    }

    /// Whether its wires carry a call's messages as they come, and show a loss as an error, which `hcran.v2` needs.
    /// If not, `hcran.v1` is spoken.
    fn carries_streams(&self) -> bool {
        false
    }
}

/// Dials over TCP, and keeps its connections from one run to the next.
pub struct GrpcDialer {
    credentials: Option<Credentials>,
    wires: Mutex<HashMap<(String, String, Duration), Wire>>,
}

impl GrpcDialer {
    /// With `credentials`, every connection uses mutual TLS whatever its URL's scheme.
    pub fn new(credentials: Option<Credentials>) -> Self {
        Self { credentials, wires: Mutex::default() }
    }

    fn endpoint(&self, url: &str, name: &str, longest_silence: Duration) -> Result<Endpoint, Invalid> {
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
        // A name is resolved again only on a new connection, so keepalive must notice a dead one. An idle one is left
        // alone: in a city those pings would be most of the traffic.
        let endpoint = (endpoint.ok_or_else(|| refuse("http://HOST:PORT"))?)
            .connect_timeout(longest_silence)
            .initial_connection_window_size(WINDOW)
            .http2_max_header_list_size(LARGEST_METADATA)
            .http2_keep_alive_interval(Duration::from_secs(1))
            .keep_alive_timeout(longest_silence);
        match &self.credentials {
            Some(credentials) => endpoint
                .tls_config(credentials.client(name, longest_silence))
                .map_err(|error| credentials.unusable(&error)),
            None => Ok(endpoint),
        }
    }

    /// `name` is the one that the server's certificate must have.
    fn wire(&self, url: &str, name: String, longest_silence: Duration) -> Result<Wire, Invalid> {
        /// The most nodes of one network.
        const MOST_WIRES: usize = 2_000;
        let (mut wires, key) = (lock(&self.wires), (url.to_owned(), name, longest_silence));
        if let Some(wire) = wires.get(&key) {
            return Ok(wire.clone());
        }
        let wire = Wire::new(
            self.endpoint(url, &key.1, longest_silence)?
                .connect_lazy()
                .map_err(|error| Status::from_error(error.into())),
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
        self.wire(url, role.dns_name(), LONGEST_SILENCE)
    }

    fn dial_paced(&self, url: &str, role: Role, pace: Pace) -> Result<Wire, Invalid> {
        self.wire(url, role.dns_name(), pace.longest_silence())
    }

    fn dial_node(&self, url: &str, node: NodeId, pace: Pace) -> Result<Wire, Invalid> {
        let name = self.credentials.as_ref().map_or_else(|| Role::of(node).dns_name(), |own| own.name_of(node));
        self.wire(url, name, pace.longest_silence())
    }

    /// TCP sends again what is lost, and keepalive ends the calls of a dead connection.
    fn loses_calls(&self) -> bool {
        false
    }

    fn carries_streams(&self) -> bool {
        true
    }
}
