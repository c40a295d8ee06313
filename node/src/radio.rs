//! Where a node's received pilots come from, and where its beams go.

use std::sync::Arc;

use hcran_common::C64;
use hcran_files::NodeFile;
use hcran_proto::convert::invalid;
use tonic::Status;

use crate::Run;

/// A node's antennas.
#[tonic::async_trait]
pub trait Radio: Send + Sync {
    /// What each active site receives under the run's pilot plan.
    async fn receive(&self, run: &Arc<Run>) -> Result<Vec<Vec<C64>>, Status>;

    /// Hands over the node's final beams.
    async fn transmit(&self, _run: &Run, _beams: &[C64]) -> Result<(), Status> {
        Ok(())
    }
}

/// Antennas whose channels are in the node's own file.
pub struct OwnAntennas(pub Arc<NodeFile>);

#[tonic::async_trait]
impl Radio for OwnAntennas {
    async fn receive(&self, run: &Arc<Run>) -> Result<Vec<Vec<C64>>, Status> {
        let sites = self.0.network.roster().sites_of(self.0.holder.node()).len();
        (0..sites).map(|index| self.0.observe(index, &run.plan, run.settings.csi).map_err(invalid)).collect()
    }
}
