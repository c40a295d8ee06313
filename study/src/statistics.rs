//! Means, confidence intervals and a percentile, in memory that does not grow with the drops.

use std::collections::BTreeMap;

/// A running mean and variance (Welford).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mean {
    pub count: u64,
    pub mean: f64,
    squares: f64,
}

impl Mean {
    pub fn add(&mut self, value: f64) {
        self.count += 1;
        let deviation = value - self.mean;
        self.mean += deviation / self.count as f64;
        self.squares += deviation * (value - self.mean);
    }

    pub fn standard_error(&self) -> Option<f64> {
        (self.count > 1).then(|| (self.squares / (self.count - 1) as f64 / self.count as f64).sqrt())
    }

    /// The 95% confidence interval, by Student's t.
    pub fn interval(&self) -> Option<[f64; 2]> {
        let half = self.standard_error()? * student_975(self.count - 1);
        Some([self.mean - half, self.mean + half])
    }
}

/// The 97.5% point of Student's t: exact for few degrees of freedom, then Fisher's series in their inverse.
fn student_975(freedom: u64) -> f64 {
    const EXACT: [f64; 6] = [12.706_205, 4.302_653, 3.182_446, 2.776_445, 2.570_582, 2.446_912];
    const SERIES: [f64; 5] = [1.959_964, 2.372_271, 2.822_499, 2.555_850, 1.589_534];
    let series = || SERIES.iter().rev().fold(0.0, |sum, term| term + sum / freedom as f64);
    EXACT.get(freedom as usize - 1).copied().unwrap_or_else(series)
}

/// The SE of all users of all drops, counted by value. A sweep stores four decimals, which bounds the values.
#[derive(Default)]
pub(crate) struct Population {
    counts: BTreeMap<u64, u64>,
    size: u64,
}

/// A percentile of a [`Population`].
#[derive(Clone, Copy)]
pub(crate) struct Percentile {
    pub value: f64,
    /// The share of users at or below it, and by how much it moves with that share.
    share: f64,
    slope: f64,
}

impl Population {
    /// `se` is not negative, so its bits sort as it does.
    pub fn add(&mut self, se: f64) {
        *self.counts.entry(se.abs().to_bits()).or_default() += 1;
        self.size += 1;
    }

    /// Between the two nearest users, as NumPy's default has it.
    fn quantile(&self, share: f64) -> f64 {
        let rank = share * (self.size - 1) as f64;
        let value_at = |rank: u64| {
            let mut seen = 0;
            let passes = |&(_, count): &(&u64, &u64)| {
                seen += count;
                seen > rank
            };
            self.counts.iter().find(passes).map_or(0.0, |(&bits, _)| f64::from_bits(bits))
        };
        let [below, above] = [rank.floor(), rank.ceil()].map(|rank| value_at(rank as u64));
        below + rank.fract() * (above - below)
    }

    pub fn percentile(&self, share: f64) -> Option<Percentile> {
        let value = (self.size > 0).then(|| self.quantile(share))?;
        // The slope is taken over two standard errors of the share to either side.
        let reach = (2.0 * (share * (1.0 - share) / self.size as f64).sqrt()).min(share);
        let slope = (self.quantile(share + reach) - self.quantile(share - reach)) / (2.0 * reach);
        let at_or_below: u64 = self.counts.range(..=value.to_bits()).map(|(_, count)| count).sum();
        Some(Percentile { value, share: at_or_below as f64 / self.size as f64, slope })
    }
}

impl Percentile {
    /// One drop's part in it, to first order (Woodruff). These average to the percentile and are independent, which a
    /// drop's users are not. So they give its standard error, and can be paired.
    pub fn of_drop(&self, user_se: &[f64]) -> f64 {
        let share = user_se.iter().filter(|&&se| se <= self.value).count() as f64 / user_se.len() as f64;
        self.value - self.slope * (share - self.share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_has_the_tabulated_widths() {
        for (freedom, expected) in [(1, 12.7062), (7, 2.3646), (10, 2.2281), (30, 2.0423), (1_000, 1.9623)] {
            assert!((student_975(freedom) - expected).abs() < 2e-4, "{freedom}");
        }
    }

    #[test]
    fn the_percentile_of_twin_users_is_as_uncertain_as_that_of_one() {
        let (drops, mut population, mut mean) = (10_001, Population::default(), Mean::default());
        let users = |drop: u32| [f64::from(drop) / 1e4; 2];
        (0..drops).flat_map(users).for_each(|se| population.add(se));
        let percentile = population.percentile(0.05).unwrap();
        (0..drops).for_each(|drop| mean.add(percentile.of_drop(&users(drop))));
        assert!((percentile.value - 0.05).abs() < 1e-4 && (mean.mean - percentile.value).abs() < 1e-12);
        assert!((mean.standard_error().unwrap() / (0.05 * 0.95 / 1e4_f64).sqrt() - 1.0).abs() < 0.03);
    }
}
