//! Averages over slots.

/// An exponential average over slots, of the mean over each slot's subcarriers. At first it is the plain mean.
pub(super) struct Average {
    pub values: Vec<f64>,
    /// The weight of one slot.
    smoothing: f64,
    /// How many slots it has seen.
    pub slots: f64,
    /// Of the present slot.
    sums: Vec<f64>,
    subcarriers: f64,
}

impl Average {
    pub fn new(length: usize, smoothing: f64) -> Self {
        Self { values: vec![0.0; length], smoothing, slots: 0.0, sums: vec![0.0; length], subcarriers: 0.0 }
    }

    /// Goes on from an `earlier` one. `source` gives an entry's index there, or else the value to begin with.
    pub fn inherit(&mut self, earlier: &Self, source: impl Fn(usize) -> Result<usize, f64>) {
        self.slots = earlier.slots;
        for (index, value) in self.values.iter_mut().enumerate() {
            *value = source(index).map_or_else(|first| first, |before| earlier.values[before]);
        }
    }

    pub fn add(&mut self, values: impl Iterator<Item = f64>) {
        self.sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
        self.subcarriers += 1.0;
    }

    /// A slot with no values does not count.
    pub fn end_slot(&mut self) {
        if self.subcarriers == 0.0 {
            return;
        }
        self.slots += 1.0;
        let (weight, subcarriers) = (self.smoothing.max(self.slots.recip()), std::mem::take(&mut self.subcarriers));
        for (value, sum) in self.values.iter_mut().zip(&mut self.sums) {
            *value = (1.0 - weight) * *value + weight * std::mem::take(sum) / subcarriers;
        }
    }
}

/// The weight of one slot in the two averages of a trend, the power of their ratio, and the most that it may change.
const FAST_AND_SLOW: [f64; 2] = [0.1, 0.03];
const LEAD: f64 = 0.6;
const MOST_LEAD: f64 = 3.0;

/// Where an average is heading: fast·(fast/slow)^LEAD. News is stale when it is used, and in a crowd the nodes take many
/// exchanges to agree; this makes up for part of both.
pub(super) struct Trend([Average; 2]);

impl Trend {
    pub fn new(length: usize) -> Self {
        Self(FAST_AND_SLOW.map(|smoothing| Average::new(length, smoothing)))
    }

    pub fn inherit(&mut self, earlier: &Self, source: impl Fn(usize) -> Result<usize, f64>) {
        self.0.iter_mut().zip(&earlier.0).for_each(|(average, earlier)| average.inherit(earlier, &source));
    }

    pub fn add(&mut self, values: &[f64]) {
        self.0.iter_mut().for_each(|average| average.add(values.iter().copied()));
    }

    pub fn end_slot(&mut self) {
        self.0.iter_mut().for_each(Average::end_slot);
    }

    pub fn ahead(&self, index: usize) -> f64 {
        let [fast, slow] = [0, 1].map(|average| self.0[average].values[index]);
        if slow > 0.0 { fast * (fast / slow).powf(LEAD).clamp(MOST_LEAD.recip(), MOST_LEAD) } else { fast }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_the_mean_of_the_first_slots_and_then_forgets() {
        let mut average = Average::new(1, 0.5);
        let after = [&[2.0, 6.0][..], &[8.0], &[0.0]].map(|subcarriers| {
            subcarriers.iter().for_each(|&value| average.add([value].into_iter()));
            average.end_slot();
            average.values[0]
        });
        assert_eq!(after, [4.0, 6.0, 3.0]);
    }

    #[test]
    fn a_trend_keeps_up_with_steady_growth_and_leaves_a_constant_alone() {
        let mut trend = Trend::new(3);
        for slot in 0..500 {
            trend.add(&[1.005_f64.powi(slot - 499), 7.0, 0.0]);
            trend.end_slot();
        }
        assert!(trend.0[0].values[0] < 0.96 && (1.0..1.05).contains(&trend.ahead(0)));
        assert!((trend.ahead(1) - 7.0).abs() < 1e-12 && trend.ahead(2) == 0.0);
    }
}
