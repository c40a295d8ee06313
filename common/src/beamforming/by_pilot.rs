//! The exact model's means. All estimates on one pilot at one site are parallel, so users are grouped by pilot.

use std::ops::Range;

use super::simd::{LANES, Lanes, Simd};
use crate::C64;
use crate::spans::consecutive;

/// sₖₘ for every own site and every user. The users of each pilot fill whole groups of lanes, padded with zeros.
pub(crate) struct ByPilot {
    /// The groups of each pilot.
    groups: Vec<Range<usize>>,
    /// The lane of each served user, counted across all groups.
    lanes: Vec<usize>,
    /// `[site][group]`.
    scales: Vec<Lanes>,
}

impl ByPilot {
    /// `pilot_of` is per served user.
    pub fn new(pilots: usize, pilot_of: &[usize], sites: usize) -> Self {
        let (mut senders, mut lanes) = (vec![0_usize; pilots], Vec::with_capacity(pilot_of.len()));
        for &pilot in pilot_of {
            lanes.push(senders[pilot]);
            senders[pilot] += 1;
        }
        let groups: Vec<Range<usize>> = consecutive(senders.iter().map(|senders| senders.div_ceil(LANES))).collect();
        lanes.iter_mut().zip(pilot_of).for_each(|(lane, &pilot)| *lane += groups[pilot].start * LANES);
        let scales = vec![[0.0; LANES]; sites * groups.last().map_or(0, |last| last.end)];
        Self { groups, lanes, scales }
    }

    /// The pilots that somebody sends.
    pub fn pilots_in_use(&self) -> impl Iterator<Item = usize> {
        (0..self.groups.len()).filter(|&pilot| !self.groups[pilot].is_empty())
    }

    /// The length of a list that has a lane per user.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.groups.last().map_or(0, |last| last.end)
    }

    #[inline(always)]
    pub fn lane(&self, place: usize) -> usize {
        self.lanes[place]
    }

    /// Copies one value per served user into its lane.
    pub fn spread(&self, values: impl Iterator<Item = f64>, list: &mut [Lanes]) {
        self.lanes.iter().zip(values).for_each(|(&lane, value)| list.as_flattened_mut()[lane] = value);
    }

    pub fn set_scales(&mut self, site: usize, scales: impl Iterator<Item = f64>) {
        let mut all = std::mem::take(&mut self.scales);
        self.spread(scales, &mut all[site * self.width()..]);
        self.scales = all;
    }

    #[inline(always)]
    fn scales(&self, site: usize) -> &[Lanes] {
        &self.scales[site * self.width()..][..self.width()]
    }

    /// sₖₘ of an own site and a served user.
    pub fn scale(&self, site: usize, place: usize) -> f64 {
        self.scales(site).as_flattened()[self.lane(place)]
    }

    /// Σ_{m on π} cₘsₖₘsₗₘ for each pilot π.
    #[inline(always)]
    pub fn sum_weights(&self, simd: impl Simd, prices: &[Lanes], [k, l]: [usize; 2], sums: &mut [f64]) {
        let (s_k, s_l, prices) = (self.scales(k), self.scales(l), &prices[..self.width()]);
        for (sum, groups) in sums.iter_mut().zip(&self.groups) {
            let mut lanes = simd.splat(0.0);
            for group in groups.clone() {
                lanes = simd.add(lanes, simd.mul(prices[group], simd.mul(s_k[group], s_l[group])));
            }
            *sum = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
        }
    }

    /// Adds sₖₘ·`product` to the real and the imaginary amplitude of every user on `pilot`.
    #[inline(always)]
    pub fn add_amplitudes(
        &self,
        simd: impl Simd,
        site: usize,
        pilot: usize,
        product: C64,
        amplitudes: &mut [[Lanes; 2]],
    ) {
        let groups = self.groups[pilot].clone();
        for ([re, im], &scales) in amplitudes[groups.clone()].iter_mut().zip(&self.scales(site)[groups]) {
            *re = simd.add(*re, simd.mul(simd.splat(product.re), scales));
            *im = simd.add(*im, simd.mul(simd.splat(product.im), scales));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::beamforming::simd::Plain;

    #[test]
    fn weights_are_summed_pilot_by_pilot() {
        let pilot_of = [2, 0, 2, 2, 2, 2, 0];
        let mut by_pilot = ByPilot::new(3, &pilot_of, 2);
        (0..2).for_each(|site| by_pilot.set_scales(site, (0..7).map(|m| (m + site) as f64)));
        let (mut prices, mut sums) = (vec![[0.0; LANES]; by_pilot.width()], [f64::NAN; 3]);
        by_pilot.spread([1.0, 2.0, 1.0, 1.0, 1.0, 1.0, 10.0].into_iter(), &mut prices);
        by_pilot.sum_weights(Plain, &prices, [0, 1], &mut sums);
        assert_eq!(sums, [2.0 * 2.0 + 10.0 * 42.0, 0.0, 6.0 + 12.0 + 20.0 + 30.0]);
        assert_eq!(by_pilot.scale(1, 5), 6.0);
    }
}
