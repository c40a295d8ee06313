//! What a run needs of a node.

use hcran_common::network::Network;
use hcran_common::{Csi, Estimator, Model, Objective, Protocol, Settings};
use tonic::Status;

use super::Feature;
use super::error::Detail;

impl Feature {
    /// Our own nodes have them all.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..).map_while(|number| Self::try_from(number).ok())
    }

    /// Those of a run with these `settings`, which are in force, on a node that sees this `network`.
    pub fn needed(network: &Network, settings: &Settings, realtime: bool, unscored: bool) -> Vec<Self> {
        let timeline = network.timeline();
        let needs = [
            (Self::PaperProtocol, settings.protocol == Protocol::Paper),
            (Self::PricedProtocol, settings.protocol == Protocol::Priced),
            (Self::Tracking, settings.protocol == Protocol::Tracking),
            (Self::RealTime, realtime),
            (Self::Unscored, unscored),
            (Self::ExactModel, settings.model == Model::Exact),
            (Self::IdealCsi, settings.csi != Csi::Estimated),
            (Self::Fairness, [Objective::ProportionalFair, Objective::AlphaFair].contains(&settings.objective)),
            (Self::MaxMin, settings.objective == Objective::MaxMin),
            (Self::Baselines, settings.is_baseline()),
            (Self::Restarts, settings.restarts > 1),
            (Self::OldPilots, !timeline.is_always_fresh()),
            (Self::Prediction, settings.estimator == Some(Estimator::Predictive)),
            (Self::Bundles, settings.bundle > 1),
            (Self::Streams, network.has_streams()),
            (Self::Neighbours, network.is_sparse() || settings.neighbour_db.is_some()),
            (Self::Covariances, network.is_correlated()),
            (Self::Replanning, settings.replan_every.is_some()),
        ];
        needs.into_iter().filter_map(|(feature, is_needed)| is_needed.then_some(feature)).collect()
    }

    /// Refuses the first of the `needed` that is not `offered`.
    pub fn require(needed: &[i32], offered: &[i32]) -> Result<(), Status> {
        let Some(&missing) = needed.iter().find(|feature| !offered.contains(feature)) else { return Ok(()) };
        let name = Self::try_from(missing).map_or(format!("feature {missing}"), |known| known.as_str_name().into());
        Err(Detail::Missing(missing).explain(Status::unimplemented(format!("this run needs {name}, which it lacks"))))
    }
}
