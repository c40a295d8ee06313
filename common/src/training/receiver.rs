//! What some sites know of their channels from slot to slot, when pilots are rare and late.

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::sync::Arc;

use super::predictor::{Predictor, Sounding};
use super::spectrum::{Lead, WINDOW};
use super::{Doubt, Heard, pilot_powers_w};
use crate::network::{Network, Timeline, limits};
use crate::pilots::Plan;
use crate::{C64, Csi, Estimator, Invalid, Settings};

/// Turns received pilots into knowledge. Slots only go forward: [`hear`](Self::hear) each subcarrier of those with
/// pilots, and ask what is [`known`](Self::known) in any. Its memory does not grow with them.
pub struct Receiver {
    timeline: Timeline,
    sites: Vec<Site>,
    /// The soundings that are not yet usable, oldest first: the slot, and each site's. Then spare ones.
    waiting: VecDeque<(usize, Vec<Sounding>)>,
    spare: Vec<Vec<Sounding>>,
    /// The slot of the newest usable one.
    newest: Option<usize>,
    known: Arc<Knowledge>,
    /// Pilots that come in every slot and need no predictor are heard straight into that. This is the slot and the number
    /// of subcarriers of those that no history has yet.
    unfiled: Option<(usize, usize)>,
}

/// What is known in one slot, as `[subcarrier][site]`.
#[derive(Clone, Default)]
pub struct Knowledge {
    /// What the beams are designed for.
    pub expected: Vec<Vec<Heard>>,
    /// What a bound can rest on, if that is less.
    vouched: Option<Vec<Vec<Heard>>>,
}

impl Knowledge {
    /// Pilots that are too rare for the users' speed cannot tell a Doppler shift from its aliases. Between soundings a
    /// prediction is then a guess, and this is the latest pilots aged by that speed.
    pub fn vouched(&self) -> &[Vec<Heard>] {
        self.vouched.as_ref().unwrap_or(&self.expected)
    }

    /// Whether that is [`expected`](Self::expected).
    pub fn is_vouched(&self) -> bool {
        self.vouched.is_none()
    }
}

struct Site {
    /// P per pilot, and N₀ on each. Known channels have P = α and no noise.
    powers_w: Vec<f64>,
    noise_w: f64,
    /// Usable soundings with no gap between them, newest first.
    history: VecDeque<Sounding>,
    predictor: Option<Predictor>,
}

impl Receiver {
    /// The `sites` before their first pilots.
    pub fn new(network: &Network, plan: &Plan, settings: &Settings, sites: &[usize]) -> Result<Self, Invalid> {
        let timeline = *network.timeline();
        let has_all = settings.csi != Csi::Estimated && timeline.is_always_fresh();
        let predicts = settings.estimator_in_force() == Estimator::Predictive && !has_all;
        let entries =
            plan.pilots() * timeline.subcarriers * sites.iter().map(|&k| network.sites()[k].antennas).sum::<usize>();
        let kept = timeline.csi_delay / timeline.sound_every + if predicts { WINDOW } else { 1 };
        let what = "received pilots to keep for csi_delay and for a predictive ‹estimator›";
        Invalid::unless_within(what, entries.saturating_mul(kept), 0..=limits::CHANNEL_ENTRIES)?;
        let site = |&k: &usize| {
            let powers_w = pilot_powers_w(network, plan, settings.csi, k);
            let noise_w = if settings.csi == Csi::Estimated { network.pilot_noise_w(k, plan.pilots()) } else { 0.0 };
            let shape = [timeline.subcarriers, network.sites()[k].antennas];
            let predictor = predicts.then(|| Predictor::new(shape, &powers_w, noise_w, timeline.sound_every));
            Site { powers_w, noise_w, history: VecDeque::new(), predictor }
        };
        let known =
            Knowledge { expected: vec![Heard::silence(network, plan, sites); timeline.subcarriers], vouched: None };
        Ok(Self {
            timeline,
            sites: sites.iter().map(site).collect(),
            waiting: VecDeque::new(),
            spare: Vec::new(),
            newest: None,
            known: known.into(),
            unfiled: None,
        })
    }

    /// Goes on from the receiver of an `earlier` plan. `heirs` says of each site where it stood there, if it did, and which
    /// pilot of that plan each of its own continues.
    pub(crate) fn inherit(
        &mut self,
        mut earlier: Self,
        heirs: impl Iterator<Item = Option<(usize, Vec<Option<usize>>)>>,
    ) {
        earlier.file();
        let (subcarriers, mut before) =
            (self.timeline.subcarriers, Vec::from_iter(earlier.sites.into_iter().map(Some)));
        for (site, heir) in self.sites.iter_mut().zip(heirs) {
            let Some((Some(old), continued)) = heir.map(|(place, pilots)| (before[place].take(), pilots)) else {
                continue;
            };
            let moved = |sounding: &Sounding| {
                let (mut rows, antennas) = (Vec::new(), sounding.len() / subcarriers / old.powers_w.len());
                for (of_subcarrier, pilot) in sounding
                    .chunks(sounding.len() / subcarriers)
                    .flat_map(|z| continued.iter().map(move |pilot| (z, pilot)))
                {
                    rows.extend(
                        (0..antennas).map(|n| pilot.map_or(C64::ZERO, |pilot| of_subcarrier[pilot * antennas + n])),
                    );
                }
                rows
            };
            site.history = old.history.iter().map(moved).collect();
            site.predictor.iter_mut().zip(old.predictor).for_each(|(new, old)| new.inherit(old, &continued));
        }
        self.newest = earlier.newest;
    }

    /// The first slot whose pilots still matter in `slot`.
    pub fn horizon(&self, slot: usize) -> usize {
        slot.saturating_sub(self.timeline.csi_delay + WINDOW * self.timeline.sound_every)
    }

    /// Takes in what each site has `observed` on one subcarrier. The subcarriers of a slot come in order.
    pub fn hear(&mut self, slot: usize, observed: &[Vec<C64>]) {
        if self.timeline.is_always_fresh() && self.sites.iter().all(|site| site.predictor.is_none()) {
            let heard = self.unfiled.filter(|&(last, _)| last == slot).map_or(0, |(_, heard)| heard);
            let known = &mut Arc::make_mut(&mut self.known).expected[heard % self.timeline.subcarriers];
            for (Heard { rows, doubts }, observed) in known.iter_mut().zip(observed) {
                rows.copy_from_slice(observed);
                doubts.clear();
            }
            self.unfiled = Some((slot, heard + 1));
            return;
        }
        if self.waiting.back().is_none_or(|(last, _)| *last != slot) {
            let mut soundings = self.spare.pop().unwrap_or_else(|| vec![Vec::new(); self.sites.len()]);
            soundings.iter_mut().for_each(Vec::clear);
            self.waiting.push_back((slot, soundings));
        }
        let soundings = self.waiting.back_mut().into_iter().flat_map(|(_, soundings)| soundings);
        soundings.zip(observed).for_each(|(sounding, observed)| sounding.extend_from_slice(observed));
    }

    /// Makes the unfiled pilots each site's history, so that they can age.
    fn file(&mut self) {
        let Some((slot, _)) = self.unfiled.take() else { return };
        self.newest = Some(slot);
        for (place, site) in self.sites.iter_mut().enumerate() {
            site.history = [self.known.expected.iter().flat_map(|known| &known[place].rows).copied().collect()].into();
        }
    }

    /// What is known in `slot`.
    pub fn known(&mut self, slot: usize) -> &Arc<Knowledge> {
        if self.unfiled.is_some_and(|(heard, _)| heard == slot) {
            return &self.known;
        }
        self.file();
        let Timeline { sound_every, csi_delay, .. } = self.timeline;
        while self.waiting.front().is_some_and(|(sent, _)| sent + csi_delay <= slot) {
            let Some((sent, mut soundings)) = self.waiting.pop_front() else { break };
            let follows = self.newest.replace(sent).is_some_and(|last| last + sound_every == sent);
            self.sites.iter_mut().zip(&mut soundings).for_each(|(site, sounding)| site.take_in(sounding, follows));
            self.spare.push(soundings);
        }
        let age = slot.saturating_sub(self.newest.unwrap_or(0));
        let (correlation, lead) =
            (self.timeline.correlation(age), LazyCell::new(|| Lead::new(age as f64 / sound_every as f64)));
        let Knowledge { expected, vouched } = Arc::make_mut(&mut self.known);
        for (place, site) in self.sites.iter_mut().enumerate() {
            let is_predicted =
                |predictor: &&mut Predictor| !site.history.is_empty() && (age > 0 || predictor.has_learnt());
            let Some(predictor) = site.predictor.as_mut().filter(is_predicted) else {
                expected
                    .iter_mut()
                    .enumerate()
                    .for_each(|(subcarrier, known)| site.age(correlation, subcarrier, &mut known[place]));
                continue;
            };
            for (subcarrier, known) in expected.iter_mut().enumerate() {
                predictor.aim(age, &lead, &mut known[place].doubts);
                predictor.predict(&site.history, subcarrier, &mut known[place].rows);
            }
        }
        let predicts = self.sites.iter().any(|site| site.predictor.is_some());
        *vouched =
            (predicts && self.timeline.is_aliased() && !age.is_multiple_of(sound_every)).then(|| expected.clone());
        for (subcarrier, known) in vouched.iter_mut().flatten().enumerate() {
            self.sites.iter().zip(known).for_each(|(site, known)| site.age(correlation, subcarrier, known));
        }
        &self.known
    }

    /// What [`known`](Self::known) last gave.
    pub fn last_known(&self) -> &Knowledge {
        &self.known
    }
}

impl Site {
    /// Takes the new `sounding`, and leaves a spare list in its place. A site that was away has heard only zeros, which
    /// are a gap too.
    fn take_in(&mut self, sounding: &mut Sounding, follows: bool) {
        let is_silent = |sounding: &Sounding| sounding.iter().all(|&z| z == C64::ZERO);
        let has_gap = !follows || is_silent(sounding) || self.history.front().is_some_and(is_silent);
        let length = if has_gap || self.predictor.is_none() { 1 } else { WINDOW };
        let spare = if self.history.len() >= length { self.history.pop_back() } else { None };
        self.history.truncate(length - 1);
        self.history.push_front(std::mem::replace(sounding, spare.unwrap_or_default()));
        if let Some(predictor) = self.predictor.as_mut().filter(|_| !is_silent(&self.history[0])) {
            predictor.take_in(&mut self.history);
        }
    }

    /// Writes what is `known` of a subcarrier from the newest sounding z alone, whose channels have this `correlation` ρ
    /// with the present ones: ρP·z/(P + N₀), with the error P·(N₀ + (1 − ρ²)P)/(P + N₀). At ρ = 1 it is z itself.
    fn age(&self, correlation: f64, subcarrier: usize, Heard { rows, doubts }: &mut Heard) {
        let correlation = if self.history.is_empty() { 0.0 } else { correlation };
        let (length, antennas) = (rows.len(), rows.len() / self.powers_w.len());
        self.history
            .front()
            .into_iter()
            .for_each(|newest| rows.copy_from_slice(&newest[subcarrier * length..][..length]));
        doubts.clear();
        for (row, &power_w) in rows.chunks_exact_mut(antennas).zip(&self.powers_w).filter(|_| correlation != 1.0) {
            let share = if power_w > 0.0 { power_w / (power_w + self.noise_w) } else { 0.0 };
            let error_w = share * (self.noise_w + (1.0 - correlation * correlation) * power_w);
            doubts.push(Doubt { error_w, noise_w: (correlation * share).powi(2) * self.noise_w });
            row.iter_mut().for_each(|z| *z *= correlation * share);
        }
    }
}
