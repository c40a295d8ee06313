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

    pub fn add(&mut self, values: impl Iterator<Item = f64>) {
        self.sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
        self.subcarriers += 1.0;
    }

    pub fn end_slot(&mut self) {
        self.slots += 1.0;
        let (weight, subcarriers) = (self.smoothing.max(self.slots.recip()), std::mem::take(&mut self.subcarriers));
        for (value, sum) in self.values.iter_mut().zip(&mut self.sums) {
            *value = (1.0 - weight) * *value + weight * std::mem::take(sum) / subcarriers.max(1.0);
        }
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
}
