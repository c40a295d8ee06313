//! What a node keeps of the earlier slots.

use super::average::{Average, Trend};
use crate::beamforming::Reception;

/// The weight of one slot in the means from which a slot sets out.
const SMOOTHING: f64 = 0.05;
/// The same for a user's rate. Schedulers usually average it over 100 slots.
pub(super) const RATE_SMOOTHING: f64 = 0.01;
/// The share of its matched filter's signal with which even a starved user begins each slot, so that it can come back.
const SECOND_CHANCE: f64 = 0.03;
/// A plan's SINR is at most so many times the mean one. Where the errors rule, a few designs at a low level would else set J
/// and the others the signal. Such prices lower the next designs' level too, until all have sunk into the noise.
const MOST_HOPE: f64 = 10.0;

/// Per own place, but for the leaks, which are per served one, and the rates, which are per own user.
pub(super) struct Means {
    pub prices: Trend,
    pub leaks_w: Trend,
    /// |ĝᴴw|², 1/J and their product.
    pub signals_w: Average,
    pub inverse_disturbances: Average,
    pub sinrs: Average,
    /// In nats.
    pub rates: Average,
}

impl Means {
    /// For so many own `places`, `served` ones and own `users`.
    pub fn new(places: usize, served: usize, users: usize) -> Self {
        let [signals_w, inverse_disturbances, sinrs] = [(); 3].map(|()| Average::new(places, SMOOTHING));
        let rates = Average::new(users, RATE_SMOOTHING);
        Self { prices: Trend::new(places), leaks_w: Trend::new(served), signals_w, inverse_disturbances, sinrs, rates }
    }

    pub fn add_receptions(&mut self, receptions: impl Iterator<Item = Reception> + Clone) {
        self.signals_w.add(receptions.clone().map(|at| at.signal.norm_sqr()));
        self.inverse_disturbances.add(receptions.clone().map(|at| at.disturbance_w.recip()));
        self.sinrs.add(receptions.map(|at| at.sinr()));
    }

    pub fn end_slot(&mut self) {
        let Self { prices, leaks_w, signals_w, inverse_disturbances, sinrs, rates } = self;
        [prices, leaks_w].into_iter().for_each(Trend::end_slot);
        [signals_w, inverse_disturbances, sinrs, rates].into_iter().for_each(Average::end_slot);
    }

    /// The reception for which a slot first designs, if a matched filter would give that `place` the signal `matched_w`.
    pub fn planned(&self, place: usize, matched_w: f64) -> Reception {
        let signal_w = self.signals_w.values[place];
        let least_w = signal_w / (MOST_HOPE * self.sinrs.values[place]);
        Reception {
            signal: (signal_w + SECOND_CHANCE * matched_w).sqrt().into(),
            disturbance_w: self.inverse_disturbances.values[place].recip().max(least_w),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn planned_sinr(designs: &[[f64; 2]]) -> f64 {
        let mut means = Means::new(1, 1, 1);
        for &[signal_w, disturbance_w] in designs {
            means.add_receptions([Reception { signal: signal_w.sqrt().into(), disturbance_w }].into_iter());
        }
        means.end_slot();
        means.planned(0, 0.0).sinr()
    }

    #[test]
    fn designs_at_levels_far_apart_do_not_inflate_the_plan() {
        assert!((planned_sinr(&[[100.0, 1.0], [300.0, 2.0]]) - 150.0).abs() < 1e-9);
        assert!((planned_sinr(&[[100.0, 1.0], [1e-4, 1e-6]]) - 1_000.0).abs() < 1e-9);
        assert_eq!(planned_sinr(&[[0.0, 1.0]]), 0.0);
    }
}
