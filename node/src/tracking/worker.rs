//! A slot's computation: first the weights, and once those have left, the report.

use std::collections::BTreeMap;
use std::sync::Arc;

use hcran_common::replanning::{Meter, Stage, Stages};
use hcran_common::rounds::tracking::Tracker;
use hcran_common::training::Band;
use hcran_common::{C64, Invalid};
use hcran_proto::convert::pack;
use hcran_proto::metadata::SilentRrhs;
use hcran_proto::v2::{SlotReport, pack_gains};
use tokio::time::Instant;

use super::Board;
use super::clock::Clock;
use super::in_place::{InPlace, silence};
use super::plans::Prepared;
use crate::Run;
use crate::radio::SlotRadio;

/// It may go to another thread.
pub(super) struct Worker {
    pub tracker: Tracker,
    pub radio: Box<dyn SlotRadio>,
    run: Arc<Run>,
    is_scored: bool,
    stages: Stages,
    /// Those of the stages that are to come, by their plans' numbers.
    trackers: BTreeMap<usize, Tracker>,
    /// Only if the run plans anew: the meter of all the node's sites, and the windows that it has ended.
    meter: Option<(Meter, usize)>,
    in_place: InPlace,
}

/// A slot whose weights have been handed over.
pub(super) struct Designed {
    /// With scoring it has the beams, and the signals and leaks if they cost no work.
    report: SlotReport,
    silent: SilentRrhs,
    /// In real time, the slot in which they were ready.
    ready: Option<usize>,
}

impl Worker {
    pub fn new(run: Arc<Run>, board: &Board, Prepared { stage, tracker }: Prepared, radio: Box<dyn SlotRadio>) -> Self {
        let meter = board
            .plans
            .as_ref()
            .map(|_| (Meter::new(&board.network, &board.network.roster().all_sites_of(run.node)), 0));
        let (stages, (trackers, in_place)) = (Stages::new(stage), Default::default());
        Self { tracker, radio, run, is_scored: board.is_scored, stages, trackers, meter, in_place }
    }

    /// Takes the `plans` that have come, and goes on to the last whose time it is. Returns whether that is another.
    pub fn enter(&mut self, slot: usize, plans: impl Iterator<Item = Prepared>) -> bool {
        for Prepared { stage, tracker } in plans {
            self.trackers.insert(stage.epoch.number, tracker);
            self.stages.push(stage);
        }
        let Some(number) = self.stages.enter(slot).then_some(self.stages.now.epoch.number) else { return false };
        if let Some(mut next) = self.trackers.remove(&number) {
            next.inherit(&self.tracker);
            // No weight of the last plan may stay in place, since its user may now be another node's.
            (self.tracker, self.in_place) = (next, InPlace::default());
        }
        self.trackers.retain(|&later, _| later > number);
        true
    }

    /// `None` if it lacks the plan of this slot, and so must be silent.
    pub fn design(&mut self, slot: usize, clock: Option<Clock>) -> Result<Option<Designed>, Invalid> {
        let (began, mut report) = (Instant::now(), SlotReport { slot: slot as u32, ..SlotReport::default() });
        let calendar = self.run.board.as_ref().and_then(|board| Some(board.plans.as_ref()?.calendar));
        let [sounded, in_force] = calendar.map_or([0; 2], |of| [of.needed(slot), of.in_force(slot)]);
        let (timeline, stage) = (*self.stages.now.epoch.network.timeline(), self.stages.sounded(slot));
        let hears = timeline.is_sounded(slot) && stage.epoch.number == sounded;
        for subcarrier in (0..timeline.subcarriers).filter(|_| hears) {
            let observed = self.radio.observed(stage, slot, subcarrier)?;
            stage.receiver.hear(slot, observed);
        }
        let Stage { epoch, receiver, .. } = &mut self.stages.now;
        let (known, tracker, width) = (receiver.known(slot), &mut self.tracker, self.run.settings.bundle as usize);
        if epoch.number != in_force {
            return Ok(None);
        }
        tracker.design(Band::new(&known.expected), &self.run.computation);
        for (designed, bundle) in tracker.bundles().iter().zip(known.expected.chunks(width)) {
            self.radio.transmit(&designed.beams)?;
            report.inaccurate += u32::from(designed.is_inaccurate);
            bundle.iter().filter(|_| self.is_scored).for_each(|_| report.beams_sqrt_w.extend(pack(&designed.beams)));
        }
        if self.is_scored && timeline.subcarriers == 1 && known.is_vouched() {
            add_effects(tracker, &mut report);
        }
        let (silent, ready) = (self.radio.close(slot), clock.map(|clock| clock.present(slot)));
        tracker.end_slot();
        (report.late, report.work_us) = (ready > Some(slot), 1e6 * began.elapsed().as_secs_f32());
        Ok(Some(Designed { report, silent, ready }))
    }

    /// If the run plans anew, measures the slot, and at a window's end files the gains.
    pub fn measure(&mut self, slot: usize) {
        let (Some((meter, ended)), Some(Board { plans: Some(plans), network, .. })) =
            (&mut self.meter, &self.run.board)
        else {
            return;
        };
        self.radio.measure(slot, meter);
        let windows = (slot + 1) / plans.calendar.every;
        if std::mem::replace(ended, windows) < windows {
            plans.file(windows, pack_gains(&meter.report(network)));
        }
    }

    /// Reports the weights that were in place in the slot, and what they do on what is known.
    pub fn report(&mut self, Designed { mut report, silent, ready }: Designed) -> SlotReport {
        report.set_silent_rrhs(&silent);
        let (slot, network, node) = (report.slot as usize, &self.stages.now.epoch.network, self.run.node);
        if let Some(ready) = ready.filter(|_| self.is_scored) {
            let mut delivered = report.beams_sqrt_w.clone();
            silence(network, node, &silent.no_weights, &mut delivered);
            let mut weights = self.in_place.advance(slot, ready, delivered);
            for sites in [&silent.no_pilots, &silent.no_weights] {
                silence(network, node, sites, &mut weights);
            }
            if weights != report.beams_sqrt_w {
                (report.beams_sqrt_w, report.signals, report.leaks_w) = (weights, Vec::new(), Vec::new());
            }
        }
        if self.is_scored && report.leaks_w.is_empty() {
            let beams = Vec::from_iter(report.beams_sqrt_w.as_chunks().0.iter().map(|&[re, im]| C64::new(re, im)));
            let length = network.node_beam_length(node);
            for (subcarrier, known) in self.stages.now.receiver.last_known().vouched().iter().enumerate() {
                self.tracker.assess(known, &beams[subcarrier * length..][..length]);
                add_effects(&self.tracker, &mut report);
            }
        }
        report
    }
}

fn add_effects(tracker: &Tracker, report: &mut SlotReport) {
    report.signals.extend(tracker.signals());
    report.leaks_w.extend(tracker.leaks_w());
}
