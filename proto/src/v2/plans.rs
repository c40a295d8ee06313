//! Pilots, clusters and measured gains.

use hcran_common::network::Network;
use hcran_common::replanning::Decision;
use hcran_common::{Invalid, pilots};

use super::{Cluster, Plan, Replan};
use crate::convert::required;

impl Plan {
    /// The first of a run. `plan` is of `network`, which may be an excerpt.
    pub fn new(network: &Network, plan: &pilots::Plan) -> Self {
        Self::of(network, plan.sent(), plan.of_user())
    }

    fn of(network: &Network, symbols: usize, pilot_of: &[Option<usize>]) -> Self {
        let sent = pilot_of.iter().enumerate().filter(|_| symbols > 0);
        let (users, pilots) =
            sent.filter_map(|(entry, pilot)| Some((network.user_id(entry) as u32, (*pilot)? as u32))).unzip();
        Self { symbols: symbols as u32, users, pilots, number: 0, first_slot: 0 }
    }

    /// Refuses a plan that is not legal in `network`.
    pub fn read(&self, network: &Network) -> Result<pilots::Plan, Invalid> {
        pilots::Plan::new(network, 0, self.symbols as usize, self.pilot_of(network)?)
    }

    fn pilot_of(&self, network: &Network) -> Result<Vec<Option<usize>>, Invalid> {
        Invalid::unless_length("pilots", self.pilots.len(), self.users.len(), "entry of users")?;
        let mut listed = self.users.iter().zip(&self.pilots).peekable();
        let pilot_of = |entry| listed.next_if(|(user, _)| **user as usize == network.user_id(entry));
        let of_user = (0..network.users().len()).map(pilot_of).map(|listed| Some(*listed?.1 as usize)).collect();
        let refusal =
            |(user, _)| Invalid::field("users", user, "those of the node's file, ascending and once per antenna");
        listed.next().map_or(Ok(of_user), |unknown| Err(refusal(unknown)))
    }
}

impl Replan {
    pub fn new(run_id: u64, whole: &Network, decision: &Decision) -> Self {
        let (number, first_slot) = (decision.number as u32, decision.first_slot as u32);
        let plan = Some(Plan { number, first_slot, ..Plan::of(whole, decision.pilots, &decision.pilot_of) });
        let cluster = |sites: &Vec<usize>| Cluster { sites: sites.iter().map(|&site| site as u32).collect() };
        let clusters = decision.serving.iter().map(cluster).collect();
        Self { run_id, plan, clusters, gains_tenth_db: pack_gains(&decision.gains) }
    }

    pub fn read(&self, whole: &Network) -> Result<Decision, Invalid> {
        let plan = required("plan", self.plan.as_ref())?;
        Ok(Decision {
            number: plan.number as usize,
            first_slot: plan.first_slot as usize,
            gains: unpack_gains(whole, whole.sites().len(), &self.gains_tenth_db)?,
            serving: self
                .clusters
                .iter()
                .map(|cluster| cluster.sites.iter().map(|&site| site as usize).collect())
                .collect(),
            min_pilots: 0,
            pilots: plan.symbols as usize,
            pilot_of: plan.pilot_of(whole)?,
        })
    }
}

pub fn pack_gains(gains: &[Vec<i16>]) -> Vec<i32> {
    gains.iter().flatten().map(|&gain| gain.into()).collect()
}

/// The rows of so many `sites` of the `whole` network.
pub fn unpack_gains(whole: &Network, sites: usize, gains: &[i32]) -> Result<Vec<Vec<i16>>, Invalid> {
    let users = whole.layout().users.len();
    Invalid::unless_length("gains_tenth_db", gains.len(), sites * users, "site and user")?;
    let narrow = |&gain: &i32| i16::try_from(gain).map_err(|_| Invalid::field("gains_tenth_db", gain, "16 bits"));
    gains.chunks(users.max(1)).map(|row| row.iter().map(narrow).collect()).collect()
}
