//! A macro base station: a node with one site, whose antennas are its own.

use std::sync::Arc;

use hcran_common::Invalid;
use hcran_files::NodeFile;
use hcran_node::{Metrics, NodeService, OwnAntennas};
use hcran_proto::Dialer;
use tonic::service::Routes;

/// The names of the services in [`routes`].
pub const SERVICES: &[&str] = &[
    NodeService::NAMES[0],
    NodeService::NAMES[1],
    NodeService::TRACKING_NAME,
    NodeService::V2_NAMES[0],
    NodeService::V2_NAMES[1],
];

/// The gRPC services of the MBS whose file this is.
pub fn routes(file: NodeFile, dialer: Arc<dyn Dialer>, metrics: Metrics) -> Result<Routes, Invalid> {
    if file.node().pool().is_some() {
        return Err(Invalid::field("node", format_args!("`{}`", file.name()), "`mbs-N`, the file of an MBS"));
    }
    let file = Arc::new(file);
    Ok(NodeService::new(file.clone(), Arc::new(OwnAntennas(file)), dialer, metrics).routes())
}
