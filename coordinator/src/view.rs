//! What each node's file must hold.

use std::borrow::Cow;

use hcran_common::Invalid;
use hcran_common::network::{Network, NodeId};
use hcran_files::{Fingerprint, NetworkFile};

/// The network as one node sees it.
pub(crate) struct View<'a> {
    pub node: NodeId,
    pub network: Cow<'a, Network>,
    pub fingerprint: Fingerprint,
    pub digest: String,
}

impl<'a> View<'a> {
    /// In node order.
    pub fn of_all(file: &'a NetworkFile) -> Result<Vec<Self>, Invalid> {
        let of_node = |node: NodeId| {
            let network = file.network.seen_by(node)?;
            let fingerprint = file.fingerprint.of_view(&network);
            Ok(Self { node, digest: fingerprint.digest(&network), network, fingerprint })
        };
        file.network.roster().nodes().map(of_node).collect()
    }
}
