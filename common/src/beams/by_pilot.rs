//! The exact model's means. All estimates on one pilot at one site are parallel, so users are grouped by pilot.

use std::ops::Range;

use super::simd::{LANES, Lanes, Simd};
use crate::C64;

/// sₖₘ for every own site and every user. The users of each pilot fill whole groups of lanes, padded with zeros.
pub(crate) struct ByPilot {
    /// The groups of each pilot.
    groups: Vec<Range<usize>>,
    /// The lane of each user slot, counted across all groups.
    lanes: Vec<usize>,
    /// `[site][group]`.
    scales: Vec<Lanes>,
}

impl ByPilot {
    /// `pilot_of` is per user slot.
    pub fn new(pilots: usize, pilot_of: &[usize], sites: usize) -> Self {
        let (mut senders, mut lanes) = (vec![0_usize; pilots], Vec::with_capacity(pilot_of.len()));
        for &pilot in pilot_of {
            lanes.push(senders[pilot]);
            senders[pilot] += 1;
        }
        let groups =
            senders.iter().scan(0, |end, senders| Some(std::mem::replace(end, *end + senders.div_ceil(LANES))..*end));
        let groups: Vec<Range<usize>> = groups.collect();
        lanes.iter_mut().zip(pilot_of).for_each(|(lane, &pilot)| *lane += groups[pilot].start * LANES);
        let scales = vec![[0.0; LANES]; sites * groups.last().map_or(0, |last| last.end)];
        Self { groups, lanes, scales }
    }

    /// The length of a list that has a lane per user.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.groups.last().map_or(0, |last| last.end)
    }

    #[inline(always)]
    pub fn lane(&self, slot: usize) -> usize {
        self.lanes[slot]
    }

    /// Copies one value per user slot into its lane.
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
