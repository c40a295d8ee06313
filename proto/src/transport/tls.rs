//! Mutual TLS. A certificate proves a role by carrying the DNS name `ROLE.hcran`. With `NAME.node.hcran` beside it, it
//! is that one process's alone.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hcran_common::Invalid;
use hcran_common::network::NodeId;
use rustls_pki_types::pem::PemObject;
use tonic::transport::{Certificate, CertificateDer, ClientTlsConfig, Identity, ServerTlsConfig};
use tonic::{Request, Status};

/// How long a server waits for a client to finish its handshake.
const HANDSHAKE: Duration = Duration::from_secs(30);

const OWN_DOMAIN: &str = ".node.hcran";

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
        if node.pool().is_some() { Self::BbuPool } else { Self::Mbs }
    }

    /// The name in its certificate. It has nothing to do with where the process runs.
    pub fn dns_name(self) -> String {
        format!("{self}.hcran")
    }

    /// The further name in the certificate of one `process` alone.
    #[doc(hidden)]
    pub fn own_dns_name(process: impl fmt::Display) -> String {
        format!("{process}{OWN_DOMAIN}")
    }

    /// [`require`](Self::require), which also refuses the certificate of another `process` of this role.
    #[doc(hidden)]
    pub fn require_of<T>(self, process: impl fmt::Display, request: &Request<T>) -> Result<(), Status> {
        self.require(request)?;
        let owner = request.peer_certs().and_then(|chain| owner(chain.first()?));
        match owner.filter(|owner| *owner != process.to_string()) {
            Some(owner) => {
                Err(Status::permission_denied(format!("the certificate of {owner} cannot speak for {process}")))
            }
            None => Ok(()),
        }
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

/// The process whose alone a `certificate` is.
fn owner(certificate: &CertificateDer<'_>) -> Option<String> {
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    certificate.valid_dns_names().find_map(|name| name.strip_suffix(OWN_DOMAIN)).map(str::to_owned)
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

/// The CA to trust, and one certificate with its key.
#[derive(Clone)]
pub struct Credentials {
    folder: PathBuf,
    authority: Certificate,
    identity: Identity,
    /// The process whose alone the certificate is. Its CA then gave every process its own.
    owner: Option<String>,
}

impl Credentials {
    /// Reads `ca.pem`, `ROLE.pem` and `ROLE.key`, as `hcran certs` writes them.
    pub fn read(folder: &Path, role: Role) -> Result<Self, Invalid> {
        Self::read_named(folder, &role.to_string())
    }

    /// Reads `NAME.pem` and `NAME.key` of the process of this `name`, or those of its `role` if only they are there.
    pub fn read_own(folder: &Path, role: Role, name: &str) -> Result<Self, Invalid> {
        let has = |name: &dyn fmt::Display| folder.join(format!("{name}.pem")).exists();
        let file = if has(&role) && !has(&name) { &role.to_string() } else { name };
        let credentials = Self::read_named(folder, file)?;
        match credentials.owner.as_ref().filter(|&owner| owner != name) {
            Some(owner) => Err(Invalid::field(
                folder.join(format!("{file}.pem")).display(),
                format_args!("the certificate of {owner}"),
                format_args!("{name}.pem, from `hcran certs` on this network"),
            )),
            None => Ok(credentials),
        }
    }

    fn read_named(folder: &Path, name: &str) -> Result<Self, Invalid> {
        let read = |name: String| {
            let path = folder.join(name);
            let pem =
                std::fs::read_to_string(&path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")));
            let is_pem = |pem: String| {
                if pem.contains("-----BEGIN") { Ok(pem) } else { Err(Invalid::new("it is not in PEM format")) }
            };
            pem.and_then(is_pem).map_err(|error| error.within(path.display()))
        };
        let (authority, certificate) = (read("ca.pem".to_owned())?, read(format!("{name}.pem"))?);
        Ok(Self {
            folder: folder.to_owned(),
            authority: Certificate::from_pem(authority),
            owner: CertificateDer::from_pem_slice(certificate.as_bytes()).ok().and_then(|der| owner(&der)),
            identity: Identity::from_pem(certificate, read(format!("{name}.key"))?),
        })
    }

    /// The name that the certificate of `node` must have.
    pub(crate) fn name_of(&self, node: NodeId) -> String {
        if self.owner.is_some() { Role::own_dns_name(node) } else { Role::of(node).dns_name() }
    }

    pub(crate) fn client(&self, server: &str, handshake: Duration) -> ClientTlsConfig {
        let trusting = ClientTlsConfig::new().ca_certificate(self.authority.clone()).domain_name(server);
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
