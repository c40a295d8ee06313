//! The rows and the means of a result on slots. It needs no channel.

use std::sync::Arc;
use std::time::Duration;

use hcran_common::network::Network;
use hcran_common::quantise::BlockFloat;
use hcran_common::replanning::Epoch;
use hcran_common::rounds::Ending;
use hcran_common::{C64, Invalid, Protocol, Watcher};
use hcran_files::{Outcome, Quantisation, RecordedTimeline, SlotOutcome};

use super::Scored;
use crate::score::set_rates;
use crate::{Error, Progress};

/// The pieces of a user's route in a result.
const ROUTE_INTERVALS: usize = 32;

/// Sums over the slots and subcarriers that were scored. Only the rows grow, unless it keeps the beams.
pub struct Tally {
    /// That of the last slot.
    epoch: Epoch,
    /// Per user.
    handover_slots: Vec<Vec<usize>>,
    pilot_changes: usize,
    rows: Vec<SlotOutcome>,
    is_unscored: bool,
    scored: usize,
    /// Per stream.
    bound: Vec<f64>,
    realised: Option<Vec<f64>>,
    sampled: Option<Vec<f64>>,
    /// Per user, the most that it had at once.
    streams: Vec<usize>,
    /// Per site.
    power_w: Vec<f64>,
    unquantised: Option<Quantisation>,
    last_beams: Vec<Vec<C64>>,
    keeps_beams: bool,
    beams: Vec<(Arc<Network>, Vec<Vec<C64>>)>,
    blocks: Vec<BlockFloat>,
    designs: usize,
    /// The designs that did not converge, and why the first did not.
    unconverged: (usize, Option<Ending>),
}

fn add(sums: &mut [f64], values: &[f64]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
}

/// What was asked for to no effect.
fn idle(network: &Network, outcome: &Outcome, backhaul_delay: Duration) -> Option<String> {
    let tracks = outcome.settings.as_ref().is_some_and(|recorded| recorded.method.protocol == Protocol::Tracking);
    let reason = match (network.timeline().slots, network.roster().nodes().len()) {
        (1, _) if tracks => {
            "tracking has only one slot here, so it hears no news and cannot settle; give it more slots"
        }
        _ if backhaul_delay.is_zero() => return None,
        (1, _) => "the backhaul delay has no effect on one slot",
        (_, 1) => "the backhaul delay has no effect on a network with no MBS",
        _ => return None,
    };
    Some(reason.to_owned())
}

/// A plan that was never renewed, where it should or was meant to be.
fn unplanned(last: &Epoch, is_renewed: bool) -> Option<String> {
    let warning = match last.network.layout().motion {
        _ if is_renewed && last.number == 0 => {
            "the slots ended before a second plan took effect, so replanning changed only the first"
        }
        Some(_) if !is_renewed => {
            "the users move, but the gains, the clusters and the pilots stay those of slot 0, so only the realised SE is true; \
             renew them with --replan-every"
        }
        _ => return None,
    };
    Some(warning.to_owned())
}

/// `beams` with zeros at the sites that do not serve their users.
fn over_all_sites(network: &Network, beams: &[Vec<C64>]) -> Vec<Vec<C64>> {
    let widened = |(m, beam): (usize, &Vec<C64>)| {
        let (mut spans, mut whole) = (network.beam_spans(m).peekable(), Vec::new());
        for (k, site) in network.sites().iter().enumerate() {
            match spans.next_if(|(serving, _)| *serving == k) {
                Some((_, span)) => whole.extend_from_slice(&beam[span]),
                None => whole.resize(whole.len() + site.antennas, C64::ZERO),
            }
        }
        whole
    };
    beams.iter().enumerate().map(widened).collect()
}

/// A bound that old pilots do not bear out.
fn overrated(network: &Network, outcome: &Outcome) -> Option<String> {
    /// The realised SE of a few slots can fall this short by chance.
    const MARGIN: f64 = 1.1;
    let is_overrated = outcome.sum_se_bound? > MARGIN * outcome.sum_se_realised?;
    (is_overrated && !network.timeline().is_always_fresh()).then(|| {
        "the bound and the sampled SE are above the realised SE, so the channels age faster than the bound takes \
         them to; sound more often, or give the true speed_kmh"
            .to_owned()
    })
}

impl Tally {
    pub fn new(first: &Epoch, keeps_beams: bool) -> Self {
        let (network, users) = (&first.network, first.network.layout().users.len());
        Self {
            epoch: first.clone(),
            handover_slots: vec![Vec::new(); users],
            pilot_changes: 0,
            rows: Vec::new(),
            is_unscored: false,
            scored: 0,
            bound: vec![0.0; network.users().len()],
            realised: None,
            sampled: None,
            streams: vec![0; users],
            power_w: vec![0.0; network.sites().len()],
            unquantised: None,
            last_beams: Vec::new(),
            keeps_beams,
            beams: Vec::new(),
            blocks: Vec::new(),
            designs: 0,
            unconverged: (0, None),
        }
    }

    /// For slots of which only the rows are known.
    pub fn unscored(first: &Epoch) -> Self {
        Self { is_unscored: true, ..Self::new(first, false) }
    }

    /// The slots so far.
    pub fn slots(&self) -> usize {
        self.rows.len()
    }

    /// Whether it keeps the beams of this `subcarrier`, at least until the next slot.
    pub fn wants_beams(&self, subcarrier: usize) -> bool {
        self.keeps_beams || subcarrier == 0
    }

    /// Notes how the design of one slot and subcarrier ended.
    pub fn add_design(&mut self, ending: Ending) {
        self.designs += 1;
        if !matches!(ending, Ending::Converged | Ending::Deadline) {
            self.unconverged = (self.unconverged.0 + 1, self.unconverged.1.or(Some(ending)));
        }
    }

    /// Adds the next slot, with its `subcarriers` in order.
    pub fn add_slot(&mut self, epoch: &Epoch, mut row: SlotOutcome, subcarriers: Vec<Scored>) {
        if epoch.number != self.epoch.number {
            let (handed_over, pilot_changes) = epoch.changes(&self.epoch);
            handed_over.into_iter().for_each(|user| self.handover_slots[user].push(self.rows.len()));
            (self.epoch, self.pilot_changes) = (epoch.clone(), self.pilot_changes + pilot_changes);
        }
        let share = (subcarriers.len() as f64).recip();
        for (subcarrier, scored) in subcarriers.into_iter().enumerate() {
            if !scored.bound.is_empty() {
                *row.sum_se_bound.get_or_insert(0.0) += share * scored.bound.iter().sum::<f64>();
                if let Some(realised) = &scored.realised {
                    *row.sum_se_realised.get_or_insert(0.0) += share * realised.iter().sum::<f64>();
                }
                self.add_rates(&scored);
            }
            self.streams.iter_mut().zip(scored.streams).for_each(|(most, used)| *most = used.max(*most));
            if subcarrier == 0 {
                self.last_beams.clone_from(&scored.beams);
            }
            if self.keeps_beams {
                self.beams.push((epoch.network.clone(), scored.beams));
                self.blocks.extend(scored.quantised.into_iter().flat_map(|(_, blocks)| blocks));
            }
        }
        self.rows.push(row);
    }

    fn add_rates(&mut self, scored: &Scored) {
        self.scored += 1;
        add(&mut self.bound, &scored.bound);
        add(&mut self.power_w, &scored.power_w);
        for (sums, se) in [(&mut self.realised, &scored.realised), (&mut self.sampled, &scored.sampled)] {
            se.iter().for_each(|se| add(sums.get_or_insert_with(|| vec![0.0; se.len()]), se));
        }
        if let Some((before, _)) = &scored.quantised {
            let sums = self.unquantised.get_or_insert_default();
            sums.bits = before.bits;
            sums.unquantised_sum_se_bound += before.unquantised_sum_se_bound;
            sums.unquantised_sum_se_realised += before.unquantised_sum_se_realised;
        }
    }

    /// Puts the slots so far into `outcome`. If there are fewer than the network has, `progress` or a deadline stopped them.
    pub fn write(
        self,
        outcome: &mut Outcome,
        backhaul_delay: Duration,
        realtime: bool,
        progress: &Progress,
    ) -> Result<(), Error> {
        if self.rows.is_empty() || (self.scored == 0 && !self.is_unscored) {
            progress.check()?;
            let cause =
                "no beams were ready before the drop's last slot; shorten the ‹backhaul_delay›, or give more slots";
            return Err(Invalid::new(cause).into());
        }
        let (network, is_renewed) = (&*self.epoch.network, outcome.method().replan_every.is_some());
        if is_renewed {
            outcome.replan(network, &self.epoch.plan);
            outcome.handovers = Some(self.handover_slots.iter().map(Vec::len).sum());
            outcome.pilot_changes = Some(self.pilot_changes);
            outcome
                .users
                .iter_mut()
                .zip(&self.handover_slots)
                .for_each(|(user, slots)| user.handover_slots.clone_from(slots));
        }
        let routes_m = network.routes_m(self.rows.len(), ROUTE_INTERVALS).into_iter().flatten();
        outcome.users.iter_mut().zip(routes_m).for_each(|(user, route_m)| user.route_m = route_m);
        outcome.warnings.extend(unplanned(&self.epoch, is_renewed));
        let timeline = network.timeline();
        let ending = match self.unconverged.1 {
            _ if self.rows.len() < timeline.slots && progress.is_stopped() => Ending::Interrupted,
            _ if self.rows.len() < timeline.slots => Ending::Deadline,
            unconverged => unconverged.unwrap_or(Ending::Completed),
        };
        (outcome.status, outcome.ending, outcome.trace) = (Some(ending.into()), Some(ending), Some(Vec::new()));
        outcome.warnings.extend(self.warnings(timeline.slots));
        outcome.warnings.extend(idle(network, outcome, backhaul_delay));

        let mut recorded = RecordedTimeline::default();
        (recorded.slots, recorded.subcarriers, recorded.slot_ms) =
            (timeline.slots, timeline.subcarriers, timeline.slot_ms);
        (recorded.delay_slots, recorded.realtime) = (timeline.slots_in(backhaul_delay), realtime);
        recorded.sound_every = Some(timeline.sound_every).filter(|&every| every > 1);
        recorded.csi_delay = Some(timeline.csi_delay).filter(|&delay| delay > 0);
        outcome.late_slots = realtime.then(|| self.rows.iter().filter(|row| row.late == Some(true)).count());
        (outcome.timeline, outcome.slots) = (Some(recorded), self.rows);
        if self.is_unscored {
            return Ok(());
        }

        let count = self.scored as f64;
        let means = |sums: Vec<f64>| -> Vec<f64> { sums.into_iter().map(|sum| sum / count).collect() };
        outcome.users.iter_mut().zip(self.streams).for_each(|(user, most)| user.streams = Some(most));
        outcome.set_beams(network, &self.last_beams, &means(self.bound))?;
        outcome.sites.iter_mut().zip(means(self.power_w)).for_each(|(site, power_w)| site.power_w = Some(power_w));
        set_rates(outcome, self.realised.map(means), self.sampled.map(means));
        outcome.quantisation = self.unquantised.map(|mut before| {
            before.unquantised_sum_se_bound /= count;
            before.unquantised_sum_se_realised /= count;
            before
        });
        outcome.warnings.extend(overrated(network, outcome));
        let (method, beams) = (outcome.method(), self.beams.into_iter());
        outcome.slot_beams = beams
            .map(|(network, beams)| {
                network.join_streams(if is_renewed { over_all_sites(&network, &beams) } else { beams }, &method)
            })
            .collect();
        outcome.quantised_weights = self.blocks;
        Ok(())
    }

    fn warnings(&self, slots: usize) -> impl Iterator<Item = String> + use<> {
        let (done, unscored) = (self.rows.len(), self.rows.iter().filter(|row| row.sum_se_bound.is_none()).count());
        let late = self.rows.iter().filter(|row| row.late == Some(true)).count();
        let (unconverged, designs) = (self.unconverged.0, self.designs);
        let warnings = [
            (done < slots).then(|| format!("stopped after {done} of {slots} slots")),
            (100 * late > done).then(|| {
                format!("{late} of {done} slots were late or missed; unless a node was away, try a longer slot_ms")
            }),
            (unscored > 0 && !self.is_unscored).then(|| {
                format!(
                    "the beams of {unscored} slots were ready only after the drop's last channel, and are in no mean"
                )
            }),
            self.unconverged
                .1
                .map(|ending| format!("{unconverged} of {designs} designs did not converge, the first: {ending}")),
        ];
        warnings.into_iter().flatten()
    }
}
