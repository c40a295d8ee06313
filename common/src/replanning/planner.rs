//! The coordinator's side: from the measured gains to the next plan.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Calendar, Epoch};
use crate::network::{Network, limits};
use crate::pilots::{self, Plan};
use crate::{Invalid, Settings};

/// By how much another site must be better for a handover.
const MARGIN_DB: f64 = 2.0;

/// All that an [`Epoch`] follows from, beside the network's sites and users.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub number: usize,
    pub first_slot: usize,
    /// As `[site][user]`, as a [`Meter`](super::Meter) reports them.
    pub gains: Vec<Vec<i16>>,
    pub serving: Vec<Vec<usize>>,
    /// As [`Plan::new`] takes them.
    pub min_pilots: usize,
    pub pilots: usize,
    pub pilot_of: Vec<Option<usize>>,
}

impl Decision {
    /// Refuses one that is not legal in `whole`, the network with every link.
    pub fn epoch(&self, whole: &Network, settings: &Settings) -> Result<Epoch, Invalid> {
        let network = whole.renewed(gain_db(whole, &self.gains)?, &self.serving, settings)?;
        let plan = Plan::new(&network, self.min_pilots, self.pilots, self.pilot_of.clone())?;
        Ok(Epoch { number: self.number, first_slot: self.first_slot, network: Arc::new(network), plan: Arc::new(plan) })
    }
}

fn gain_db(whole: &Network, gains: &[Vec<i16>]) -> Result<Vec<Vec<f64>>, Invalid> {
    let layout = whole.layout();
    Invalid::unless_length("gains", gains.len(), layout.sites.len(), "site")?;
    let of_site = |(site, row): (_, &Vec<i16>)| {
        let ceiling_db = layout.gain_ceiling_db(site);
        row.iter().map(|&tenths| limits::gain_db(f64::from(tenths) / 10.0, ceiling_db)).collect()
    };
    Ok(layout.sites.iter().zip(gains).map(of_site).collect())
}

/// Makes plan after plan. It sees only gains.
pub struct Planner {
    whole: Network,
    settings: Settings,
    calendar: Calendar,
    /// The last that each site reported.
    gains: Vec<Vec<i16>>,
    last: Epoch,
}

impl Planner {
    /// `whole` has every link, and the `first` plan's gains.
    pub fn new(whole: &Network, first: &Epoch, settings: &Settings, calendar: Calendar) -> Self {
        let tenths = |&db: &f64| (10.0 * db).round() as i16;
        let gains = whole.layout().sites.iter().map(|site| site.gain_db.iter().map(tenths).collect()).collect();
        Self { whole: whole.clone(), settings: *settings, calendar, gains, last: first.clone() }
    }

    /// From the next plan on, a user of weight 0 has no site and no pilot.
    pub fn reweigh(&mut self, weights: &[f64]) -> Result<(), Invalid> {
        self.whole.reweighed(weights).map(|whole| self.whole = whole)
    }

    /// Takes the `reports` of some `sites`. The others keep their last.
    pub fn hear(&mut self, sites: &[usize], reports: Vec<Vec<i16>>) {
        sites.iter().zip(reports).for_each(|(&site, report)| self.gains[site] = report);
    }

    /// The plan of this `number`.
    pub fn decide(&mut self, number: usize) -> Result<(Decision, Epoch), Invalid> {
        let (whole, last, gain_db) = (&self.whole, &self.last, gain_db(&self.whole, &self.gains)?);
        let before = Vec::from_iter(last.network.layout().users.iter().map(|user| user.serving.clone()));
        let (serving, first_slot) =
            (whole.next_clusters(&gain_db, &before, MARGIN_DB, &self.settings), self.calendar.first_slot(number));
        let planned = whole
            .renewed(gain_db, &serving, &self.settings)
            .and_then(|network| Ok((pilots::renew(&network, &self.settings, &last.network, &last.plan)?, network)));
        let (plan, network) = planned.map_err(|error| error.within(format_args!("the plan for slot {first_slot}")))?;
        let (min_pilots, pilots, pilot_of) = (plan.min_pilots(), plan.sent(), plan.of_user().to_vec());
        self.last = Epoch { number, first_slot, network: Arc::new(network), plan: Arc::new(plan) };
        let decision =
            Decision { number, first_slot, gains: self.gains.clone(), serving, min_pilots, pilots, pilot_of };
        Ok((decision, self.last.clone()))
    }
}
