//! Mutual TLS. A certificate proves a role by carrying the DNS name `ROLE.hcran`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};
use tonic::{Request, Status};

/// How long a server waits for a client to finish its handshake.
const HANDSHAKE: Duration = Duration::from_secs(30);

/// What a process is allowed to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Starts and drives runs.
    Coordinator,
    /// Holds the RRHs.
    BbuPool,
    /// Any macro base station.
    Mbs,
    /// Any remote radio head.
    Rrh,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 4] = [Self::Coordinator, Self::BbuPool, Self::Mbs, Self::Rrh];

    /// The role of `node`.
    pub fn of(node: NodeId) -> Self {
        if node == NodeId::BBU_POOL { Self::BbuPool } else { Self::Mbs }
    }

    /// The name in its certificate. It has nothing to do with where the process runs.
    pub fn dns_name(self) -> String {
        format!("{self}.hcran")
    }

    /// Refuses a request whose sender has another role. A server with TLS lets in nobody without a certificate, so a
    /// request without one came to a server that checks nobody.
    pub fn require<T>(self, request: &Request<T>) -> Result<(), Status> {
        let Some(chain) = request.peer_certs() else { return Ok(()) };
        let own = chain.first().and_then(|der| webpki::EndEntityCert::try_from(der).ok());
        if own.is_some_and(|certificate| certificate.valid_dns_names().any(|name| name == self.dns_name())) {
            return Ok(());
        }
        Err(Status::permission_denied(format!("this call needs the certificate of the role {self}")))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Coordinator => "coordinator",
            Self::BbuPool => "bbu-pool",
            Self::Mbs => "mbs",
            Self::Rrh => "rrh",
        })
    }
}

/// The CA to trust, and one role's certificate and key.
#[derive(Clone)]
pub struct Credentials {
    folder: PathBuf,
    authority: Certificate,
    identity: Identity,
}

impl Credentials {
    /// Reads `ca.pem`, `ROLE.pem` and `ROLE.key`, as `hcran certs` writes them.
    pub fn read(folder: &Path, role: Role) -> Result<Self, Invalid> {
        let read = |name: String| {
            let path = folder.join(name);
            let pem =
                std::fs::read_to_string(&path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")));
            let is_pem = |pem: String| {
                if pem.contains("-----BEGIN") { Ok(pem) } else { Err(Invalid::new("it is not in PEM format")) }
            };
            pem.and_then(is_pem).map_err(|error| error.within(path.display()))
        };
        Ok(Self {
            folder: folder.to_owned(),
            authority: Certificate::from_pem(read("ca.pem".to_owned())?),
            identity: Identity::from_pem(read(format!("{role}.pem"))?, read(format!("{role}.key"))?),
        })
    }

    pub(crate) fn client(&self, server: Role, handshake: Duration) -> ClientTlsConfig {
        let trusting = ClientTlsConfig::new().ca_certificate(self.authority.clone()).domain_name(server.dns_name());
        trusting.identity(self.identity.clone()).timeout(handshake)
    }

    pub(crate) fn server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new().identity(self.identity.clone()).client_ca_root(self.authority.clone()).timeout(HANDSHAKE)
    }

    pub(crate) fn unusable(&self, error: &dyn std::error::Error) -> Invalid {
        let cause = error.source().unwrap_or(error);
        Invalid::new(format_args!("cannot use these certificates: {cause}")).within(self.folder.display())
    }
}
