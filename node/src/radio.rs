//! Where a node's received pilots come from, and where its beams go.

use std::sync::Arc;
use std::time::Duration;

use hcran_common::network::Air;
use hcran_common::replanning::{Meter, Stage};
use hcran_common::{C64, Invalid};
use hcran_files::NodeFile;
use hcran_proto::convert::invalid;
use hcran_proto::metadata::SilentRrhs;
use tokio::time::Instant;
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

    /// Returns once some of the antennas have been gone from a run with rounds for the `patience`.
    #[doc(hidden)]
    async fn failure(&self, _run: &Run, _patience: Duration) -> Status {
        std::future::pending().await
    }

    /// The antennas for the slots of a tracking run.
    #[doc(hidden)]
    async fn slots(&self, _run: &Arc<Run>) -> Result<Box<dyn SlotRadio>, Status> {
        Err(Status::unimplemented("this node's radio has no slots"))
    }
}

/// A node's antennas in one tracking run. A slot is `open`; `observed` for each subcarrier, if it has pilots;
/// `transmit` for each bundle; and `close`.
#[doc(hidden)]
#[tonic::async_trait]
pub trait SlotRadio: Send {
    /// Waits for the slot's pilots, in real time no longer than `until`.
    async fn open(&mut self, _slot: usize, _until: Option<Instant>) {}

    /// What each active site of the `stage` received.
    fn observed(&mut self, stage: &Stage, slot: usize, subcarrier: usize) -> Result<&[Vec<C64>], Invalid>;

    /// If the run plans anew: gives the slot's channels at all the node's sites to the `meter`.
    fn measure(&mut self, _slot: usize, _meter: &mut Meter) {}

    fn transmit(&mut self, _beams: &[C64]) -> Result<(), Invalid> {
        Ok(())
    }

    /// Hands the weights over.
    fn close(&mut self, _slot: usize) -> SilentRrhs {
        SilentRrhs::default()
    }
}

/// Antennas whose channels are in the node's own file.
pub struct OwnAntennas(pub Arc<NodeFile>);

#[tonic::async_trait]
impl Radio for OwnAntennas {
    async fn receive(&self, run: &Arc<Run>) -> Result<Vec<Vec<C64>>, Status> {
        let sites = self.0.network.roster().sites_of(self.0.node()).len();
        (0..sites).map(|index| self.0.observe(index, &run.plan, run.settings.csi).map_err(invalid)).collect()
    }

    async fn slots(&self, run: &Arc<Run>) -> Result<Box<dyn SlotRadio>, Status> {
        let sites = self.0.network.roster().sites_of(self.0.node()).len();
        let air = if run.settings.replan_every.is_some() { self.0.whole_air() } else { self.0.air(0..sites) };
        // A file with too little pilot noise is refused at the start.
        self.receive(run).await?;
        Ok(Box::new(OwnAir { air: air.map_err(invalid)?, file: self.0.clone() }))
    }
}

struct OwnAir {
    air: Air,
    file: Arc<NodeFile>,
}

impl SlotRadio for OwnAir {
    fn observed(&mut self, stage: &Stage, slot: usize, subcarrier: usize) -> Result<&[Vec<C64>], Invalid> {
        self.air.tune(&self.file.network, slot, subcarrier);
        stage.listen(&mut self.air)
    }

    fn measure(&mut self, slot: usize, meter: &mut Meter) {
        for subcarrier in 0..self.file.network.timeline().subcarriers {
            self.air.tune(&self.file.network, slot, subcarrier);
            meter.add(&self.file.network, &self.air, subcarrier, |_, _| 0.0);
        }
    }
}
