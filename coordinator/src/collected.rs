//! The nodes' reports of their slots, joined into a result.

use std::ops::Range;

use hcran_common::network::Network;
use hcran_common::pilots::Plan;
use hcran_common::rates::Bound;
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
    /// Each slot once, in order.
    Slot(SlotBeams),
    /// One that does not follow from the slots.
    Warning(&'a str),
}

/// The numbers of a report's beams, signals and leaks.
fn lengths(View { network, node, .. }: &View<'_>) -> [usize; 3] {
    let [signals, leaks] = Bound::lengths(network, *node);
    [2 * network.node_beam_length(*node), signals, leaks].map(|length| length * network.timeline().subcarriers)
}

/// The most bytes of the node's report of one slot.
pub(crate) fn report_bytes(view: &View<'_>) -> usize {
    size_of::<f64>() * (lengths(view).iter().sum::<usize>() + view.network.roster().nodes().len()) + 64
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
    // The matrices of users with several antennas have entries of either sign.
    let (lengths, least) =
        (if job.unscored { [0; 3] } else { lengths(view) }, if view.network.has_streams() { f64::MIN } else { 0.0 });
    for report in &reports {
        let lists = [
            ("beams_sqrt_w", &report.beams_sqrt_w, f64::MIN),
            ("signals", &report.signals, least),
            ("leaks_w", &report.leaks_w, least),
        ];
        for ((field, values, least), length) in lists.into_iter().zip(lengths) {
            Invalid::unless_length(field, values.len(), length, "entry of each subcarrier")?;
            values.iter().try_for_each(|&value| Invalid::unless_within(field, value, least..=f64::MAX))?;
        }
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

/// The slots so far.
pub(crate) struct Collected<'a> {
    network: &'a Network,
    views: &'a [View<'a>],
    plan: &'a Plan,
    job: &'a Job,
    tell: &'a (dyn Fn(Update<'_>) + Sync),
    tally: Tally,
    pub attendance: Attendance,
    warnings: Vec<String>,
}

impl<'a> Collected<'a> {
    pub fn new(
        network: &'a Network,
        views: &'a [View<'a>],
        plan: &'a Plan,
        job: &'a Job,
        tell: &'a (dyn Fn(Update<'_>) + Sync),
    ) -> Self {
        let (tally, attendance) = (Tally::new(network, false), Attendance::new(network, views, job));
        let tally = if job.unscored { Tally::unscored() } else { tally };
        Self { network, views, plan, job, tell, tally, attendance, warnings: Vec::new() }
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
    pub fn add(&mut self, batch: Range<usize>, reports: Vec<Vec<SlotReport>>) -> Result<(), Invalid> {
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
    fn add_slot(&mut self, reports: &[Option<&SlotReport>]) -> Result<(), Invalid> {
        let (network, subcarriers) = (self.network, self.network.timeline().subcarriers);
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
            return self.tally.add_slot(network, row, scored);
        }
        for subcarrier in 0..subcarriers {
            let part =
                |list: &'_ [f64]| list[list.len() / subcarriers * subcarrier..][..list.len() / subcarriers].to_vec();
            let (mut bound, mut weights) = (Bound::new(network), Vec::new());
            for (&View { node, ref places, .. }, report) in self.views.iter().zip(reports) {
                match report {
                    Some(report) => {
                        let leaks_w = places.iter().copied().zip(part(&report.leaks_w));
                        bound.add(network, node, part(&report.signals).into_iter(), leaks_w);
                        weights.extend_from_slice(part(&report.beams_sqrt_w).as_chunks().0);
                    }
                    None => weights.resize(weights.len() + network.node_beam_length(node), [0.0; 2]),
                }
            }
            let by_user = network.beams_by_user(weights.iter().map(|&[re, im]| C64::new(re, im)));
            scored.push(Scored { beams: by_user, bound: bound.se(network, self.plan), ..Scored::default() });
            beams.subcarriers.push((subcarrier < inaccurate, weights));
        }
        (self.tell)(Update::Slot(beams));
        self.tally.add_slot(network, row, scored)
    }

    /// Puts the slots into `outcome`.
    pub fn write(self, outcome: &mut Outcome) -> Result<(), Failure> {
        let (network, job) = (self.network, self.job);
        outcome.iterations = Some(Cadence::new(network, &job.settings, job.pace.delay()).exchanges(self.tally.slots()));
        outcome.warnings.extend(self.warnings);
        self.attendance.write(outcome);
        Ok(self.tally.write(outcome, network, job.pace.delay(), job.realtime, &job.progress)?)
    }
}
