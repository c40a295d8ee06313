//! The BBU pool: a node with many sites, and the fronthaul that joins them to it.

mod call;
mod convert;
mod fronthaul;
mod link;
mod rrh;
mod service;
mod slots;

pub use rrh::{Rrhs, Weights};

use std::sync::Arc;

use hcran_common::Invalid;
use hcran_files::{Holder, NodeFile};
use hcran_node::{Metrics, NodeService, OwnAntennas, Radio};
use hcran_proto::{Dialer, v1, v2};
use tonic::service::Routes;

use fronthaul::Fronthaul;

/// The names of the services in [`routes`].
pub const SERVICES: &[&str] = &[
    NodeService::NAMES[0],
    NodeService::NAMES[1],
    NodeService::TRACKING_NAME,
    v1::fronthaul_service_server::SERVICE_NAME,
    v1::slot_fronthaul_service_server::SERVICE_NAME,
    NodeService::V2_NAMES[0],
    NodeService::V2_NAMES[1],
    v2::fronthaul_service_server::SERVICE_NAME,
];

/// The gRPC services of the BBU pool. If its file has no channels, the received pilots come over the fronthaul.
pub fn routes(file: NodeFile, dialer: Arc<dyn Dialer>, metrics: Metrics) -> Result<Routes, Invalid> {
    if file.holder == Holder::Rrhs || file.node().pool().is_none() {
        return Err(Invalid::field("node", format_args!("`{}`", file.name()), "`bbu-pool`, the file of a BBU pool"));
    }
    let file = Arc::new(file);
    let fronthaul = Arc::new(Fronthaul::new(file.clone()));
    let radio: Arc<dyn Radio> =
        if file.needs_fronthaul() { fronthaul.clone() } else { Arc::new(OwnAntennas(file.clone())) };
    Ok(service::add(NodeService::new(file, radio, dialer, metrics).routes(), fronthaul))
}
