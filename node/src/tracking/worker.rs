//! A slot's computation: first the weights, and once those have left, the report.

use std::sync::Arc;

use hcran_common::network::Network;
use hcran_common::rounds::tracking::Tracker;
use hcran_common::training::{Band, Receiver};
use hcran_common::{C64, Invalid};
use hcran_proto::convert::pack;
use hcran_proto::metadata::SilentRrhs;
use hcran_proto::v2::SlotReport;
use tokio::time::Instant;

use super::Board;
use super::clock::Clock;
use super::in_place::{InPlace, silence};
use crate::Run;
use crate::radio::SlotRadio;

/// It may go to another thread.
pub(super) struct Worker {
    pub tracker: Tracker,
    pub radio: Box<dyn SlotRadio>,
    run: Arc<Run>,
    network: Arc<Network>,
    is_scored: bool,
    receiver: Receiver,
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
    pub fn new(run: Arc<Run>, board: &Board, receiver: Receiver, tracker: Tracker, radio: Box<dyn SlotRadio>) -> Self {
        let (network, is_scored) = (board.network.clone(), board.is_scored);
        Self { tracker, radio, run, network, is_scored, receiver, in_place: InPlace::default() }
    }

    pub fn design(&mut self, slot: usize, clock: Option<Clock>) -> Result<Designed, Invalid> {
        let (began, mut report) = (Instant::now(), SlotReport { slot: slot as u32, ..SlotReport::default() });
        let timeline = self.network.timeline();
        for subcarrier in (0..timeline.subcarriers).filter(|_| timeline.is_sounded(slot)) {
            self.receiver.hear(slot, self.radio.observed(slot, subcarrier)?);
        }
        let (known, tracker, width) = (self.receiver.known(slot), &mut self.tracker, self.run.settings.bundle as usize);
        for bundle in known.expected.chunks(width) {
            tracker.design(Band::new(bundle), &self.run.computation);
            self.radio.transmit(tracker.beams())?;
            report.inaccurate += u32::from(tracker.is_inaccurate());
            bundle.iter().filter(|_| self.is_scored).for_each(|_| report.beams_sqrt_w.extend(pack(tracker.beams())));
            if self.is_scored && width == 1 && known.is_vouched() {
                add_effects(tracker, &mut report);
            }
        }
        let (silent, ready) = (self.radio.close(slot), clock.map(|clock| clock.present(slot)));
        tracker.end_slot();
        (report.late, report.work_us) = (ready > Some(slot), 1e6 * began.elapsed().as_secs_f32());
        Ok(Designed { report, silent, ready })
    }

    /// Reports the weights that were in place in the slot, and what they do on what is known.
    pub fn report(&mut self, Designed { mut report, silent, ready }: Designed) -> SlotReport {
        report.set_silent_rrhs(&silent);
        let (slot, network, node) = (report.slot as usize, &self.network, self.run.node);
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
            for (subcarrier, known) in self.receiver.last_known().vouched().iter().enumerate() {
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
