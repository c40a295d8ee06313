//! Stage I while the slots run: the nodes measure, and the coordinator sends them plan after plan.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{TryStreamExt, stream};
use hcran_common::replanning::{Calendar, Decision, Epoch, Planner};
use hcran_pipeline::slots;
use hcran_proto::{Kind, Party, Watched, v2};
use tokio::time::{Instant, timeout_at};

use super::Attempt;
use crate::failure::Fault;
use crate::link::Link;

/// In real time, how long a plan waits for a node's measurements. It is half of the time that it has.
const PATIENCE: Duration = Duration::from_millis(12);

/// The plans that are not yet with the slots' results, and the number of the last one that was made or passed over.
#[derive(Default)]
pub(super) struct Made {
    pub plans: Vec<(Decision, Epoch)>,
    pub last: usize,
}

/// In real time a node that is late or has lost the run only goes without.
async fn until<T>(limit: Option<Instant>, call: impl Future<Output = Result<T, Fault>>) -> Result<Option<T>, Fault> {
    let Some(limit) = limit else { return call.await.map(Some) };
    match timeout_at(limit, call).await {
        Ok(Err(Fault::Lost(_))) | Err(_) => Ok(None),
        Ok(answer) => answer.map(Some),
    }
}

impl Attempt<'_> {
    pub(super) fn calendar(&self) -> Option<Calendar> {
        slots::calendar(&self.file.network, &self.settings, self.job.pace.delay(), self.job.realtime)
    }

    /// Runs beside the collecting, and returns only a fault. In real time, slot 0 begins at `origin`.
    pub(super) async fn replan(&self, origin: Instant, made: &Watched<Made>) -> Result<Infallible, Fault> {
        let Some(calendar) = self.calendar() else { return std::future::pending().await };
        let network = &self.file.network;
        let time_of = |slot: usize| self.job.realtime.then(|| origin + network.timeline().slot() * slot as u32);
        let next = |(mut planner, numbers): (Planner, std::ops::RangeInclusive<usize>)| async move {
            for number in numbers.clone() {
                // A plan is of no use once the next is due.
                let end = time_of(calendar.first_slot(number + 1));
                if end.is_none_or(|end| Instant::now() < end) {
                    let limit = time_of(number * calendar.every).map(|due| due.max(Instant::now()) + PATIENCE);
                    self.measure(&mut planner, (number, calendar), limit).await?;
                    let (decision, epoch) = planner.decide(number)?;
                    let replan = v2::Replan::new(self.id, network, &decision);
                    made.update(|made| (made.last, ()) = (number, made.plans.push((decision, epoch))));
                    return Ok(Some((self.announce(replan, end), (planner, number + 1..=*numbers.end()))));
                }
                made.update(|made| made.last = number);
            }
            Ok::<_, Fault>(None)
        };
        let planner =
            Planner::new(network, &Epoch::first(network, self.plan, &self.settings)?, &self.settings, calendar);
        let plans = stream::try_unfold((planner, 1..=calendar.last()), next);
        plans.try_for_each_concurrent(calendar.most_under_way(), |announcing| announcing).await?;
        std::future::pending().await
    }

    async fn measure(
        &self,
        planner: &mut Planner,
        (number, calendar): (usize, Calendar),
        limit: Option<Instant>,
    ) -> Result<(), Fault> {
        let (network, slot) = (&self.file.network, (number * calendar.every) as u32);
        let of_node = async |link: &Link| {
            let (sites, measure) =
                (network.roster().all_sites_of(link.node), || v2::Measure { run_id: self.id, plan: number as u32 });
            let answer = until(limit, link.call(&self.ledger, (Kind::Measure, slot), 0, measure)).await?;
            let Some((v2::Measurements { gains_tenth_db }, bytes)) = answer else { return Ok(None) };
            self.ledger.arrived(Kind::Measurements, Party::Node(link.node), bytes, false);
            let gains = (limit.is_none() || !gains_tenth_db.is_empty())
                .then(|| v2::unpack_gains(network, sites.len(), &gains_tenth_db));
            Ok::<_, Fault>(
                gains.transpose().map_err(|error| Fault::Fatal(link.failure(slot, error)))?.map(|gains| (sites, gains)),
            )
        };
        let reports = try_join_all(self.links.iter().map(of_node)).await?;
        reports.into_iter().flatten().for_each(|(sites, gains)| planner.hear(&sites, gains));
        Ok(())
    }

    async fn announce(&self, replan: v2::Replan, limit: Option<Instant>) -> Result<(), Fault> {
        let step = (Kind::Replan, replan.plan.as_ref().map_or(0, |plan| plan.first_slot + 1));
        let tell =
            |link| until::<(v2::Replanned, _)>(limit, Link::call(link, &self.ledger, step, 0, || replan.clone()));
        try_join_all(self.links.iter().map(tell)).await.map(drop)
    }
}
