//! Measuring and planning anew in one process.

use std::time::Duration;

use hcran_common::network::Network;
use hcran_common::replanning::{Calendar, Epoch, Meter, Planner, Stage, Stages};
use hcran_common::{Invalid, Settings};

/// What real time leaves for the calls and for the planning itself.
const REAL_LEAD: Duration = Duration::from_millis(25);

/// A plan is due once the measurements have crossed the backhaul, and it has come back. `None` if there is only one.
pub fn calendar(network: &Network, settings: &Settings, backhaul_delay: Duration, realtime: bool) -> Option<Calendar> {
    let slots_in = |span| network.timeline().slots_in(span);
    Calendar::new(
        network.timeline(),
        settings,
        2 * slots_in(backhaul_delay) + if realtime { slots_in(REAL_LEAD) } else { 0 },
    )
}

pub(crate) struct Renewal {
    /// Of every site.
    pub meter: Meter,
    pub planner: Planner,
    calendar: Calendar,
    /// The numbers of the last plan that was made, and of the last that is wanted.
    made: usize,
    last: usize,
}

impl Renewal {
    /// Unless it is `endless`, it makes no plan that would take effect after the last slot.
    pub fn new(
        network: &Network,
        first: &Epoch,
        settings: &Settings,
        backhaul_delay: Duration,
        endless: bool,
    ) -> Option<Self> {
        let calendar = calendar(network, settings, backhaul_delay, false)?;
        let (meter, last) =
            (Meter::new(network, &every_site(network)), if endless { usize::MAX } else { calendar.last() });
        Some(Self { meter, planner: Planner::new(network, first, settings, calendar), calendar, made: 0, last })
    }

    /// If a window has ended before `slot`, adds its plan to the `stages`.
    pub fn plan(
        &mut self,
        network: &Network,
        slot: usize,
        settings: &Settings,
        stages: &mut Stages,
    ) -> Result<(), Invalid> {
        let number = (slot / self.calendar.every).min(self.last);
        if std::mem::replace(&mut self.made, number) == number {
            return Ok(());
        }
        self.planner.hear(&every_site(network), self.meter.report(network));
        stage_of(self.planner.decide(number)?.1, settings).map(|stage| stages.push(stage))
    }
}

pub(crate) fn stage_of(epoch: Epoch, settings: &Settings) -> Result<Stage, Invalid> {
    let network = epoch.network.clone();
    Stage::new(epoch, settings, network.roster().sites())
}

fn every_site(network: &Network) -> Vec<usize> {
    (0..network.sites().len()).collect()
}

/// The sites whose channels a run needs.
pub(crate) fn sites_in_the_air(network: &Network, settings: &Settings) -> Vec<usize> {
    if settings.replan_every.is_some() { every_site(network) } else { network.roster().sites().to_vec() }
}
