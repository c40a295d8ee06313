//! `hcran health`, for containers that have no other tool.

use std::time::Duration;

use hcran_proto::server::check_health;
use hcran_proto::{Dialer, GrpcDialer, Role, describe_status};

use crate::cli::flags::TlsFlag;
use crate::cli::service::block_on;

#[derive(clap::Args)]
pub struct Flags {
    /// Where the node listens
    url: String,
    #[command(flatten)]
    tls: TlsFlag,
    /// With --tls, the node's role. The check presents that role's own certificate
    #[arg(long, value_parser = ["bbu-pool", "mbs"], default_value = "bbu-pool")]
    role: String,
    /// With --tls and a certificate per process: the node's name, such as mbs-3, in place of --role
    #[arg(long, value_name = "NAME", conflicts_with = "role", requires = "tls")]
    node: Option<String>,
}

impl Flags {
    /// Exit status 1 for a node that does not serve, which is what Docker expects.
    pub fn run(self) -> anyhow::Result<()> {
        let role = if self.node.as_ref().unwrap_or(&self.role).starts_with("mbs") { Role::Mbs } else { Role::BbuPool };
        block_on(async {
            let credentials = self.tls.credentials(role, self.node.as_deref())?;
            let as_role = if credentials.is_some() { format!(" as --role {role}") } else { String::new() };
            let wire = GrpcDialer::new(credentials).dial(&self.url, role)?;
            match tokio::time::timeout(Duration::from_secs(3), check_health(wire)).await {
                Ok(Ok(())) => Ok(crate::cli::print("serving")?),
                Ok(Err(status)) => anyhow::bail!("{} does not serve{as_role}: {}", self.url, describe_status(&status)),
                Err(_) => anyhow::bail!("{} does not answer", self.url),
            }
        })
    }
}
