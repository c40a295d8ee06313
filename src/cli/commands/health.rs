//! `hcran health`, for containers that have no other tool.

use std::time::Duration;

use hcran_common::network::NodeId;
use hcran_proto::server::check_health;
use hcran_proto::{Dialer, GrpcDialer, Pace, Role, describe_status};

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
    #[arg(long, value_name = "NAME", conflicts_with = "role", requires = "tls", value_parser = node)]
    node: Option<NodeId>,
}

fn node(name: &str) -> Result<NodeId, &'static str> {
    let number: u16 = name.rsplit('-').next().and_then(|number| number.parse().ok()).unwrap_or(0);
    let mut named = [NodeId::of_pool(number.into()), NodeId(usize::from(number) + 1)].into_iter();
    named.find(|node| node.to_string() == name).ok_or("expected bbu-pool, bbu-pool-N or mbs-N")
}

impl Flags {
    /// Exit status 1 for a node that does not serve, which is what Docker expects.
    pub fn run(self) -> anyhow::Result<()> {
        let role = if self.role == Role::Mbs.to_string() { Role::Mbs } else { Role::BbuPool };
        let (role, name) = (self.node.map_or(role, Role::of), self.node.map(|node| node.to_string()));
        block_on(async {
            let credentials = self.tls.credentials(role, name.as_deref())?;
            let as_role = credentials.as_ref().map(|_| format!(" as {}", name.unwrap_or(format!("--role {role}"))));
            let (dialer, as_role) = (GrpcDialer::new(credentials), as_role.unwrap_or_default());
            let wire = match self.node {
                Some(node) => dialer.dial_node(&self.url, node, Pace::new(Duration::from_secs(10), Duration::ZERO)?),
                None => dialer.dial(&self.url, role),
            }?;
            match tokio::time::timeout(Duration::from_secs(3), check_health(wire)).await {
                Ok(Ok(())) => Ok(crate::cli::print("serving")?),
                Ok(Err(status)) => anyhow::bail!("{} does not serve{as_role}: {}", self.url, describe_status(&status)),
                Err(_) => anyhow::bail!("{} does not answer", self.url),
            }
        })
    }
}
