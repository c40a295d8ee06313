//! Clusters and pilots that are renewed while the network runs.
//!
//! A [`Meter`] measures the gains over a window of slots, as the users' reports would. The [`Planner`] turns those into a
//! [`Decision`], from which every process builds the same [`Epoch`]. The [`Calendar`] says when that takes effect, and
//! [`Stages`] carries what the sites have learnt from one into the next. A network that is planned once has one epoch.

mod calendar;
mod meter;
mod planner;
mod stages;

pub use calendar::Calendar;
pub use meter::{Meter, NO_PATH};
pub use planner::{Decision, Planner};
pub use stages::{Stage, Stages};

use std::borrow::Cow;
use std::sync::Arc;

use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::{Invalid, Settings};

/// One plan, and the network as that plan takes it to be.
#[derive(Clone)]
pub struct Epoch {
    pub number: usize,
    pub first_slot: usize,
    pub network: Arc<Network>,
    pub plan: Arc<Plan>,
}

impl Epoch {
    /// Number 0, of a `network` that has the clusters of `settings`.
    pub fn first(network: &Network, plan: &Plan, settings: &Settings) -> Result<Self, Invalid> {
        let network = Arc::new(network.linked_for(settings)?.into_owned());
        Ok(Self { number: 0, first_slot: 0, network, plan: Arc::new(plan.clone()) })
    }

    /// As `node` sees it.
    pub fn seen_by(&self, node: NodeId) -> Result<Self, Invalid> {
        let Cow::Owned(view) = self.network.seen_by(node)? else { return Ok(self.clone()) };
        Ok(Self { plan: Arc::new(self.plan.seen_in(&view)?.into_owned()), network: Arc::new(view), ..*self })
    }

    /// The users whose sites differ from those `before`, and how many of those served in both have other pilots.
    pub fn changes(&self, before: &Self) -> (Vec<usize>, usize) {
        let (users, earlier) = (&self.network.layout().users, &before.network.layout().users);
        let is_served = |&m: &usize| !users[m].serving.is_empty() && !earlier[m].serving.is_empty();
        let has_new_pilots = |&m: &usize| {
            let entries = self.network.antennas_of(m);
            self.plan.sent() > 0 && self.plan.of_user()[entries.clone()] != before.plan.of_user()[entries]
        };
        let served = (0..users.len()).filter(is_served);
        (
            served.clone().filter(|&m| users[m].serving != earlier[m].serving).collect(),
            served.filter(has_new_pilots).count(),
        )
    }
}
