//! Orders and reports.

use hcran_common::Invalid;
use hcran_common::rounds::{self, Order};

use super::{Action, Report, Round, SlotReport};
use crate::convert::recode;
use crate::metadata::SilentRrhs;
use crate::v1;

/// An [`Order`] has them as the highest starts, from the last down.
const AUDITS: [Action; 4] = [Action::BoundBaselines, Action::TryMmse, Action::TryRzf, Action::TryMr];

impl Round {
    pub fn new(run_id: u64, order: Order) -> Self {
        let (action, start) = match order.action {
            rounds::Action::Start(start) => {
                AUDITS.get((u32::MAX - start) as usize).map_or((Action::Start, start), |&audit| (audit, 0))
            }
            rounds::Action::Continue => (Action::Continue, 0),
            rounds::Action::Retreat => (Action::Retreat, 0),
        };
        let (round, best_round) = (order.round, Some(order.best_round));
        Self { run_id, round, best_round, action: action.into(), start: Some(start), time_left_us: None }
    }

    pub fn order(&self) -> Result<Order, Invalid> {
        let action = match self.action() {
            Action::Start => {
                Invalid::unless_within("start", self.start(), 0..=u32::MAX - AUDITS.len() as u32)?;
                rounds::Action::Start(self.start())
            }
            Action::Continue => rounds::Action::Continue,
            Action::Retreat => rounds::Action::Retreat,
            other => {
                let place = AUDITS.iter().position(|&audit| audit == other);
                rounds::Action::Start(
                    u32::MAX - place.ok_or_else(|| Invalid::field("action", self.action, "an Action"))? as u32,
                )
            }
        };
        Ok(Order { round: self.round, best_round: self.best_round(), action })
    }
}

impl From<rounds::Report> for Report {
    fn from(report: rounds::Report) -> Self {
        let v1::RoundResponse { step_w, sum_se_bound, utility, kkt_residual } = report.into();
        Self { step_w, sum_se_bound, utility, kkt_residual }
    }
}

impl TryFrom<Report> for rounds::Report {
    type Error = Invalid;

    fn try_from(report: Report) -> Result<Self, Invalid> {
        recode::<v1::RoundResponse>(&report).try_into()
    }
}

impl SlotReport {
    pub fn silent_rrhs(&self) -> SilentRrhs {
        let sites = |sites: &[u32]| sites.iter().map(|&site| site as usize).collect();
        SilentRrhs { no_pilots: sites(&self.rrhs_without_pilots), no_weights: sites(&self.rrhs_without_weights) }
    }

    pub fn set_silent_rrhs(&mut self, rrhs: &SilentRrhs) {
        let sites = |sites: &[usize]| sites.iter().map(|&site| site as u32).collect();
        (self.rrhs_without_pilots, self.rrhs_without_weights) = (sites(&rrhs.no_pilots), sites(&rrhs.no_weights));
    }

    /// Takes in the `next` report of an unscored run, if that says nothing new but how long its work took.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let slots = self.further_slots + 1;
        let is_same = Self { work_us: next.work_us, ..self.later(slots) } == *next;
        if is_same {
            self.longest_work_us = self.longest_work_us.max(self.work_us).max(next.work_us);
            self.work_us += (next.work_us - self.work_us) / (slots + 1) as f32;
            self.further_slots = slots;
        }
        is_same
    }

    /// One report for each of its slots. The first has the longest work, and the others share the rest.
    pub fn unfolded(self) -> Vec<Self> {
        if self.further_slots == 0 {
            return vec![self];
        }
        let further = self.further_slots as f32;
        let others_us = (self.work_us + (self.work_us - self.longest_work_us) / further).max(0.0);
        let work_us = |slots: u32| if slots == 0 { self.longest_work_us } else { others_us };
        (0..=self.further_slots).map(|slots| Self { work_us: work_us(slots), ..self.later(slots) }).collect()
    }

    /// The report of one slot, so many `slots` later.
    fn later(&self, slots: u32) -> Self {
        let aged = |&age: &i32| if age < 0 { age } else { age.saturating_add_unsigned(slots) };
        let news_age_slots = self.news_age_slots.iter().map(aged).collect();
        Self { slot: self.slot + slots, news_age_slots, further_slots: 0, longest_work_us: 0.0, ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_order_comes_back_and_no_audit_travels_as_a_start() {
        let starts =
            [0, 7, u32::MAX - 4, u32::MAX - 3, u32::MAX - 2, u32::MAX - 1, u32::MAX].map(rounds::Action::Start);
        for action in starts.into_iter().chain([rounds::Action::Continue, rounds::Action::Retreat]) {
            let order = Order { round: 3, best_round: 2, action };
            let round = Round::new(1, order);
            assert_eq!(round.order(), Ok(order));
            assert!(round.start() < u32::MAX - 3);
        }
        assert!(Round { action: 8, ..Round::default() }.order().is_err());
    }

    #[test]
    fn folded_reports_keep_every_age_and_the_mean_and_the_longest_work() {
        let report = |slot: u32, age: i32, work_us: f32| SlotReport {
            slot,
            work_us,
            news_age_slots: vec![-1, age],
            ..SlotReport::default()
        };
        let mut folded = report(5, 1, 10.0);
        assert!(folded.absorb(&report(6, 2, 40.0)) && folded.absorb(&report(7, 3, 10.0)));
        for other in [report(9, 5, 1.0), report(8, 1, 1.0), SlotReport { late: true, ..report(8, 4, 1.0) }] {
            assert!(!folded.absorb(&other));
        }
        assert_eq!(folded.unfolded(), [report(5, 1, 40.0), report(6, 2, 10.0), report(7, 3, 10.0)]);
    }
}
