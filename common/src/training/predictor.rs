//! The predictive estimator of one site: it smooths each sounding over the subcarriers, and predicts from the last ones.
//!
//! Each pilot has a spectrum of its own over slots, and one over subcarriers. Its antennas share both.

use std::collections::VecDeque;
use std::ops::Deref;

use super::Doubt;
use super::spectrum::{Filter, Lead, Spectrum, WINDOW};
use crate::C64;
use crate::beamforming::energy;

/// A site's received pilots of one slot, as `[subcarrier][pilot][antenna]`.
pub(super) type Sounding = Vec<C64>;

/// A spectrum changes slowly. Once the window is full, so many slots and soundings at the least lie between two lessons.
const LESSON_SLOTS: usize = 32;
const LESSON_SOUNDINGS: usize = 4;
/// Before that, there is a lesson of two passes when the window has one of these lengths.
const EARLY_LENGTHS: [usize; 7] = [2, 3, 4, 6, 8, 11, WINDOW];
/// The passes over the subcarriers of the first sounding, which may be the only one.
const FIRST_PASSES: usize = 12;
/// For so many soundings, a spectrum that is not learnt may only be young. The flat one would forget a channel within one
/// period of the soundings, so the newest is taken to keep this correlation per period instead.
const YOUNG_SOUNDINGS: usize = 4;
const YOUNG_CORRELATION: f64 = 0.9;
/// The most filters that a pilot keeps.
const MOST_FILTERS: usize = 40;

pub(super) struct Predictor {
    sound_every: usize,
    antennas: usize,
    subcarriers: usize,
    noise_w: f64,
    pilots: Vec<Pilot>,
    /// The soundings so far, and how many of them pass between two lessons of a pilot once the window is full.
    soundings: usize,
    lesson_every: usize,
    /// Scratch space: a window per antenna.
    windows: Vec<C64>,
}

struct Pilot {
    /// `None` if it reaches the site from nobody.
    over_slots: Option<Box<Spectrum>>,
    over_subcarriers: Option<Box<Spectrum>>,
    /// What is left after smoothing.
    noise_w: f64,
    /// The filter over slots that is in use, and those that were made since the last lesson, by their age.
    filter: Filter,
    filters: Vec<Option<(usize, Filter)>>,
    /// The soundings that they span, and those in which it has had its present users.
    length: usize,
    heard: usize,
}

impl Predictor {
    /// `powers_w` is the mean received power of each pilot, without the noise.
    pub fn new([subcarriers, antennas]: [usize; 2], powers_w: &[f64], noise_w: f64, sound_every: usize) -> Self {
        let pilot = |&power_w: &f64| {
            let spectrum = |is_of_use: bool| (is_of_use && power_w > 0.0).then(|| Box::new(Spectrum::new(power_w)));
            let (over_slots, over_subcarriers) = (spectrum(true), spectrum(subcarriers > 1 && noise_w > 0.0));
            Pilot {
                over_slots,
                over_subcarriers,
                noise_w,
                filter: Filter::default(),
                filters: Vec::new(),
                length: 1,
                heard: 0,
            }
        };
        let (pilots, lesson_every) =
            (powers_w.iter().map(pilot).collect(), LESSON_SLOTS.div_ceil(sound_every).max(LESSON_SOUNDINGS));
        Self { sound_every, antennas, subcarriers, noise_w, pilots, soundings: 0, lesson_every, windows: Vec::new() }
    }

    /// Goes on from an `earlier` plan's, with what it has learnt of the pilot that each of these has `continued`.
    pub fn inherit(&mut self, earlier: Self, continued: &[Option<usize>]) {
        let mut learnt = Vec::from_iter(earlier.pilots.into_iter().map(Some));
        for (pilot, continued) in self.pilots.iter_mut().zip(continued) {
            if let Some(learnt) = continued.and_then(|before| learnt[before].take()) {
                *pilot = Pilot { noise_w: learnt.noise_w * (self.noise_w / earlier.noise_w).min(f64::MAX), ..learnt };
            }
        }
        self.soundings = earlier.soundings;
    }

    /// Whether it does better than to take each sounding alone.
    pub fn has_learnt(&self) -> bool {
        let is_learnt = |pilot: &Pilot| pilot.over_slots.as_ref().is_some_and(|spectrum| spectrum.is_learnt());
        self.pilots.iter().any(|pilot| pilot.noise_w < self.noise_w || is_learnt(pilot))
    }

    /// Smooths the first sounding of the `history`, which is new, and learns from it.
    pub fn take_in(&mut self, history: &mut VecDeque<Sounding>) {
        let (lesson, stride) = (self.soundings / self.lesson_every, self.pilots.len() * self.antennas);
        // Rare soundings leave time for more.
        let late_passes = self.sound_every.div_ceil(LESSON_SOUNDINGS).min(3);
        for index in 0..self.pilots.len() {
            // The pilots take turns, so that all slots cost alike.
            let is_due = (self.soundings + index).is_multiple_of(self.lesson_every);
            self.pilots[index].heard += 1;
            let (heard, usable) = (self.pilots[index].heard, self.pilots[index].heard.min(history.len()));
            let is_early = usable > self.pilots[index].length && EARLY_LENGTHS.contains(&usable);
            let passes = if is_early { 2 } else { usize::from(is_due && usable == WINDOW) * late_passes };
            self.smooth(index, &mut history[0], if heard == 1 { FIRST_PASSES } else { passes });
            let Pilot { over_slots: Some(spectrum), noise_w, filters, length, .. } = &mut self.pilots[index] else {
                continue;
            };
            if passes > 0 || usable == 1 {
                filters.clear();
                *length = usable;
            }
            if passes > 0 {
                let first = lesson % self.subcarriers * stride + index * self.antennas;
                self.windows.clear();
                self.windows.extend(
                    (first..first + self.antennas).flat_map(|at| history.iter().take(usable).map(move |z| z[at])),
                );
                spectrum.learn(&self.windows, usable, *noise_w, passes);
            }
        }
        self.soundings += 1;
    }

    /// The subcarriers go in windows, of which the last overlaps the one before it.
    fn smooth(&mut self, index: usize, sounding: &mut [C64], passes: usize) {
        let (antennas, stride) = (self.antennas, self.pilots.len() * self.antennas);
        let Pilot { over_subcarriers: Some(spectrum), noise_w, .. } = &mut self.pilots[index] else { return };
        let length = self.subcarriers.min(WINDOW);
        let firsts = (0..self.subcarriers).step_by(length).map(|first| first.min(self.subcarriers - length));
        let places = firsts.flat_map(|first| (0..antennas).map(move |n| first * stride + index * antennas + n));
        let places = places.flat_map(|place| (0..length).map(move |sample| place + sample * stride));
        self.windows.clear();
        self.windows.extend(places.clone().map(|place| sounding[place]));
        if passes > 0 {
            let lesson = self.soundings / self.lesson_every % self.subcarriers.div_ceil(length);
            spectrum.learn(
                &self.windows[lesson * antennas * length..][..antennas * length],
                length,
                self.noise_w,
                passes,
            );
        }
        *noise_w =
            if spectrum.is_learnt() { spectrum.smooth(&mut self.windows, length, self.noise_w) } else { self.noise_w };
        places.zip(&self.windows).for_each(|(place, &sample)| sounding[place] = sample);
    }

    /// Brings the filters to a moment `age` slots after the newest sounding, and writes their `doubts`.
    pub fn aim(&mut self, age: usize, lead: &impl Deref<Target = Lead>, doubts: &mut Vec<Doubt>) {
        let kept = self.sound_every.min(MOST_FILTERS);
        doubts.clear();
        for pilot in &mut self.pilots {
            let is_young = age > 0 && (1..=YOUNG_SOUNDINGS).contains(&pilot.heard);
            if let Some(spectrum) = pilot.over_slots.as_ref().filter(|spectrum| is_young && !spectrum.is_learnt()) {
                pilot.filter =
                    spectrum.ageing(YOUNG_CORRELATION.powf(age as f64 / self.sound_every as f64), pilot.noise_w);
            } else if let Some(spectrum) = &pilot.over_slots {
                pilot.filters.resize(kept, None);
                let made = &mut pilot.filters[age % kept];
                made.take_if(|(made_for, _)| *made_for != age);
                pilot.filter =
                    made.get_or_insert_with(|| (age, spectrum.predictor(pilot.length, pilot.noise_w, lead))).1;
            }
            doubts.push(Doubt { error_w: pilot.filter.error_w, noise_w: pilot.noise_w * energy(&pilot.filter.taps) });
        }
    }

    /// Writes the predicted `rows` of one subcarrier.
    pub fn predict(&self, history: &VecDeque<Sounding>, subcarrier: usize, rows: &mut [C64]) {
        rows.fill(C64::ZERO);
        for (lag, sounding) in history.iter().enumerate() {
            let heard = sounding[subcarrier * rows.len()..].chunks_exact(self.antennas);
            for ((row, heard), pilot) in rows.chunks_exact_mut(self.antennas).zip(heard).zip(&self.pilots) {
                let tap = pilot.filter.taps[lag].conj();
                row.iter_mut().zip(heard).for_each(|(sum, z)| *sum += tap * z);
            }
        }
    }
}
