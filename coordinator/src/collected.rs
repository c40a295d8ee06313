//! The nodes' reports of their slots, joined into a result.

use std::collections::VecDeque;
use std::ops::Range;

use hcran_common::network::{Network, NodeId};
use hcran_common::pilots::Plan;
use hcran_common::rates::{Bound, site_power_w};
use hcran_common::replanning::{Decision, Epoch};
use hcran_common::rounds::Ending;
use hcran_common::rounds::tracking::Cadence;
use hcran_common::{C64, Invalid};
use hcran_files::Outcome;
use hcran_pipeline::slots::{Scored, Tally};
use hcran_proto::LARGEST_REPLY;
use hcran_proto::v2::SlotReport;
use serde::{Deserialize, Serialize};

use crate::view::View;
use crate::{Attendance, Failure, Job, NodeSlot};

/// One slot's beams, for a caller that has the channels to score them on.
#[doc(hidden)]
#[derive(Serialize, Deserialize)]
pub struct SlotBeams {
    pub nodes: Vec<Option<NodeSlot>>,
    /// Per subcarrier: whether a QCQP went unsolved, and the beams of all nodes one after another.
    pub subcarriers: Vec<(bool, Vec<[f64; 2]>)>,
}

/// What a scored tracking run tells its caller on the way.
#[doc(hidden)]
pub enum Update<'a> {
    /// The result of Stage I, and where to count the slots.
    Scheduled(&'a Outcome, &'a Attendance),
    /// A later plan, before the slot in which its pilots are first sent.
    Plan(Decision),
    /// Each slot once, in order.
    Slot(SlotBeams),
    /// One that does not follow from the slots.
    Warning(&'a str),
}

/// The numbers of a report's beams, signals and leaks.
fn lengths(network: &Network, node: NodeId) -> [usize; 3] {
    let [signals, leaks] = Bound::lengths(network, node);
    [2 * network.node_beam_length(node), signals, leaks].map(|length| length * network.timeline().subcarriers)
}

/// The most bytes of the node's report of one slot.
pub(crate) fn report_bytes(view: &View<'_>) -> usize {
    size_of::<f64>() * (lengths(&view.network, view.node).iter().sum::<usize>() + view.network.roster().nodes().len())
        + 64
}

/// Refuses a node whose report of one slot does not fit a reply. Its weights for any one RRH are fewer.
pub(crate) fn check_size(view: &View<'_>) -> Result<(), Invalid> {
    let (node, subcarriers, bytes) = (view.node, view.network.timeline().subcarriers, report_bytes(view));
    if bytes > LARGEST_REPLY {
        return Err(Invalid::new(format_args!(
            "the weights of {node} on {subcarriers} subcarriers make a report of {bytes} bytes a slot, and a reply may \
             have {LARGEST_REPLY}; use fewer subcarriers, or `solve`"
        )));
    }
    Ok(())
}

/// One report per slot. Refuses any that are not those of `batch`; in real time some may be missing.
pub(crate) fn checked(
    view: &View<'_>,
    batch: Range<usize>,
    job: &Job,
    sent: Vec<SlotReport>,
) -> Result<Vec<SlotReport>, Invalid> {
    let mut reports = Vec::new();
    for report in sent {
        let most = if job.unscored { batch.len().saturating_sub(reports.len() + 1) } else { 0 };
        Invalid::unless_within("slot", report.slot as usize, batch.start..=batch.end - 1)?;
        Invalid::unless_within("further_slots", report.further_slots as usize, 0..=most)?;
        reports.extend(report.unfolded());
    }
    let slots = || reports.iter().map(|report| report.slot as usize);
    if !slots().is_sorted_by(|a, b| a < b)
        || !slots().all(|slot| batch.contains(&slot))
        || (!job.realtime && reports.len() < batch.len())
    {
        return Err(Invalid::field("slots", format_args!("{:?}", Vec::from_iter(slots())), format_args!("{batch:?}")));
    }
    for report in &reports {
        Invalid::unless_length(
            "news_age_slots",
            report.news_age_slots.len(),
            view.network.roster().nodes().len(),
            "node",
        )?;
        Invalid::unless_within("work_us", report.work_us, 0.0..=f32::MAX)?;
    }
    Ok(reports)
}

/// What one node reports under a plan.
struct Part {
    node: NodeId,
    lengths: [usize; 3],
    /// Where each of its leaks stands in the whole network.
    places: Vec<usize>,
}

impl Part {
    fn of_all(whole: &Network) -> Result<Vec<Self>, Invalid> {
        let rows = whole.matrix_rows();
        let of_node = |node| {
            whole.seen_by(node).map(|view| Self {
                node,
                lengths: lengths(&view, node),
                places: rows.of_view(whole, &view),
            })
        };
        whole.roster().nodes().map(of_node).collect()
    }

    fn check(&self, report: &SlotReport, has_streams: bool) -> Result<(), Invalid> {
        // The matrices of users with several antennas have entries of either sign.
        let least = if has_streams { f64::MIN } else { 0.0 };
        let lists = [
            ("beams_sqrt_w", &report.beams_sqrt_w, f64::MIN),
            ("signals", &report.signals, least),
            ("leaks_w", &report.leaks_w, least),
        ];
        lists.into_iter().zip(self.lengths).try_for_each(|((field, values, least), length)| {
            Invalid::unless_length(field, values.len(), length, "entry of each subcarrier")?;
            values.iter().try_for_each(|&value| Invalid::unless_within(field, value, least..=f64::MAX))
        })
    }
}

/// The slots so far.
pub(crate) struct Collected<'a> {
    /// That of the last slot, with its nodes' parts once they are needed; and those that are to come.
    epoch: Epoch,
    parts: Vec<Part>,
    coming: VecDeque<Epoch>,
    job: &'a Job,
    tell: &'a (dyn Fn(Update<'_>) + Sync),
    tally: Tally,
    pub attendance: Attendance,
    warnings: Vec<String>,
}

impl<'a> Collected<'a> {
    pub fn new(
        network: &Network,
        views: &[View<'_>],
        plan: &Plan,
        job: &'a Job,
        tell: &'a (dyn Fn(Update<'_>) + Sync),
    ) -> Result<Self, Invalid> {
        let (epoch, attendance) = (Epoch::first(network, plan, &job.settings)?, Attendance::new(network, views, job));
        let tally = if job.unscored { Tally::unscored(&epoch) } else { Tally::new(&epoch, false) };
        Ok(Self {
            epoch,
            parts: Vec::new(),
            coming: VecDeque::new(),
            job,
            tell,
            tally,
            attendance,
            warnings: Vec::new(),
        })
    }

    /// Takes a later plan. An attempt that starts afresh repeats plans, which are left out.
    pub fn expect(&mut self, (decision, epoch): (Decision, Epoch)) {
        if epoch.number > self.coming.back().unwrap_or(&self.epoch).number {
            self.coming.push_back(epoch);
            (!self.job.unscored).then(|| (self.tell)(Update::Plan(decision)));
        }
    }

    pub fn warn(&mut self, warning: String) {
        if !self.job.unscored {
            (self.tell)(Update::Warning(&warning));
        }
        self.warnings.push(warning);
    }

    pub fn slots(&self) -> usize {
        self.tally.slots()
    }

    /// Adds each node's checked `reports` of `batch`. An attempt that starts afresh repeats slots, which are left out.
    pub fn add(&mut self, batch: Range<usize>, reports: Vec<Vec<SlotReport>>) -> Result<(), Failure> {
        let mut reports: Vec<_> = reports.iter().map(|reports| reports.iter().peekable()).collect();
        for slot in batch {
            let of_slot: Vec<_> =
                reports.iter_mut().map(|reports| reports.next_if(|next| next.slot as usize == slot)).collect();
            if slot == self.slots() {
                self.add_slot(&of_slot)?;
            }
        }
        Ok(())
    }

    /// A node without a report was silent.
    fn add_slot(&mut self, reports: &[Option<&SlotReport>]) -> Result<(), Failure> {
        let due = self.coming.partition_point(|epoch| epoch.first_slot <= self.tally.slots());
        if let Some(epoch) = self.coming.drain(..due).next_back() {
            (self.epoch, self.parts) = (epoch, Vec::new());
        }
        let (network, subcarriers) = (&*self.epoch.network, self.epoch.network.timeline().subcarriers);
        let fared = |report: &SlotReport| NodeSlot {
            late: report.late,
            work_us: report.work_us,
            news_age: report.news_age_slots.clone(),
            silent_rrhs: report.silent_rrhs(),
        };
        let nodes: Vec<_> = reports.iter().map(|report| report.map(fared)).collect();
        let row = self.attendance.add(&nodes);
        let inaccurate = reports.iter().flatten().map(|report| report.inaccurate as usize).max().unwrap_or(0);
        let (mut scored, mut beams) = (Vec::new(), SlotBeams { nodes, subcarriers: Vec::new() });
        for bundle in 0..subcarriers.div_ceil(self.job.settings.bundle as usize) {
            self.tally.add_design(if bundle < inaccurate { Ending::Inaccurate } else { Ending::Converged });
        }
        if self.job.unscored {
            self.tally.add_slot(&self.epoch, row, scored);
            return Ok(());
        }
        if self.parts.is_empty() {
            self.parts = Part::of_all(network)?;
        }
        for (part, report) in self.parts.iter().zip(reports).filter_map(|(part, report)| Some((part, (*report)?))) {
            let (node, round) = (|| part.node.to_string(), report.slot + 1);
            let blame = |error: Invalid| Failure::Node { node: node(), round, cause: error.to_string() };
            part.check(report, network.has_streams()).map_err(blame)?;
        }
        for subcarrier in 0..subcarriers {
            let part =
                |list: &'_ [f64]| list[list.len() / subcarriers * subcarrier..][..list.len() / subcarriers].to_vec();
            let (mut bound, mut weights) = (Bound::new(network), Vec::new());
            for (&Part { node, ref places, .. }, report) in self.parts.iter().zip(reports) {
                match report {
                    Some(report) => {
                        let leaks_w = places.iter().copied().zip(part(&report.leaks_w));
                        bound.add(network, node, part(&report.signals).into_iter(), leaks_w);
                        weights.extend_from_slice(part(&report.beams_sqrt_w).as_chunks().0);
                    }
                    None => weights.resize(weights.len() + network.node_beam_length(node), [0.0; 2]),
                }
            }
            let by_user = network.beams_by_user(&Vec::from_iter(weights.iter().map(|&[re, im]| C64::new(re, im))));
            let power_w = site_power_w(network, &by_user)?;
            let rates = Scored { bound: bound.se(network, &self.epoch.plan), power_w, ..Scored::default() };
            scored.push(rates.with_beams(network, &by_user, self.tally.wants_beams(subcarrier)));
            beams.subcarriers.push((subcarrier < inaccurate, weights));
        }
        (self.tell)(Update::Slot(beams));
        self.tally.add_slot(&self.epoch, row, scored);
        Ok(())
    }

    /// Puts the slots into `outcome`.
    pub fn write(self, outcome: &mut Outcome) -> Result<(), Failure> {
        let (network, job) = (&self.epoch.network, self.job);
        outcome.iterations = Some(Cadence::new(network, &job.settings, job.pace.delay()).exchanges(self.tally.slots()));
        outcome.warnings.extend(self.warnings);
        self.attendance.write(outcome);
        Ok(self.tally.write(outcome, job.pace.delay(), job.realtime, &job.progress)?)
    }
}
