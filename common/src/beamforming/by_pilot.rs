//! The exact model's means. All estimates on one pilot at one site are parallel, so users are grouped by pilot.

use std::ops::Range;

use super::SiteMoments;
use super::moments::Link;
use super::quad::Quad;
use super::simd::{LANES, Lanes, Simd, vectorised};
use crate::C64;
use crate::spans::consecutive;

/// sₖₘ for every own site and every user.
///
/// The pilots in use go four at a time, a lane each, and the busiest first. Such a *group* has as many rows as its first
/// pilot has senders, padded with zeros.
#[derive(Clone)]
pub(crate) struct ByPilot {
    pilots: Vec<usize>,
    /// The rows of each group.
    groups: Vec<Range<usize>>,
    width: usize,
    /// The lane of each served user, counted across all rows.
    lanes: Vec<usize>,
    /// `[site][row]`.
    scales: Vec<Lanes>,
    /// So many groups are a *batch*. Their sums run side by side, so that none waits for its last term.
    batch: usize,
    /// conj(z) of each site, as `[batch][antenna][group]`.
    directions: Vec<Vec<Quad>>,
}

impl ByPilot {
    /// `pilot_of` is per served user. It has room for the scales of these `sites`.
    pub fn new(pilots: usize, pilot_of: &[usize], sites: &[SiteMoments]) -> Self {
        let (mut senders, mut lanes) = (vec![0_usize; pilots], Vec::with_capacity(pilot_of.len()));
        for &pilot in pilot_of {
            lanes.push(senders[pilot]);
            senders[pilot] += 1;
        }
        let mut pilots: Vec<usize> = (0..pilots).filter(|&pilot| senders[pilot] > 0).collect();
        pilots.sort_by_key(|&pilot| std::cmp::Reverse(senders[pilot]));
        let groups: Vec<Range<usize>> = consecutive(pilots.chunks(LANES).map(|group| senders[group[0]])).collect();
        let mut first_lanes = senders;
        pilots
            .iter()
            .enumerate()
            .for_each(|(place, &pilot)| first_lanes[pilot] = groups[place / LANES].start * LANES + place % LANES);
        lanes.iter_mut().zip(pilot_of).for_each(|(lane, &pilot)| *lane = first_lanes[pilot] + *lane * LANES);
        let width = groups.last().map_or(0, |last| last.end);
        let padded = |batch: usize| groups.len().next_multiple_of(batch);
        let batch = [4, 3, 2].into_iter().min_by_key(|&batch| padded(batch)).unwrap_or(2);
        let directions = sites.iter().map(|site| vec![Quad::default(); padded(batch) * site.antennas]).collect();
        Self { pilots, groups, width, lanes, batch, scales: vec![[0.0; LANES]; sites.len() * width], directions }
    }

    /// The pilots that somebody sends, in the order of their lanes.
    pub fn pilots_in_use(&self) -> &[usize] {
        &self.pilots
    }

    /// The length of a list that has a lane per user.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.width
    }

    /// The length of a list that has a lane per pilot in use.
    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    #[inline(always)]
    pub fn lane(&self, place: usize) -> usize {
        self.lanes[place]
    }

    /// The pilot of a served user.
    pub fn pilot_of(&self, place: usize) -> usize {
        self.pilots[self.pilot_lane(place)]
    }

    /// Where that pilot stands among those in use.
    pub fn pilot_lane(&self, place: usize) -> usize {
        let group = self.groups.partition_point(|rows| rows.end <= self.lanes[place] / LANES);
        group * LANES + self.lanes[place] % LANES
    }

    /// Copies one value per served user into its lane.
    pub fn spread(&self, values: impl Iterator<Item = f64>, list: &mut [Lanes]) {
        self.lanes.iter().zip(values).for_each(|(&lane, value)| list.as_flattened_mut()[lane] = value);
    }

    pub fn set_scales(&mut self, site: usize, scales: impl Iterator<Item = f64>) {
        let mut all = std::mem::take(&mut self.scales);
        self.spread(scales, &mut all[site * self.width..]);
        self.scales = all;
    }

    /// Takes in the sites' present directions.
    pub fn load(&mut self, sites: &[SiteMoments]) {
        vectorised!(|_| for (group, pilots) in self.pilots.chunks(LANES).enumerate() {
            // A lane with no pilot has no scale either.
            let pilots = [0, 1, 2, 3].map(|lane| pilots[lane.min(pilots.len() - 1)]);
            let (step, batch, place) = (self.batch, group / self.batch, group % self.batch);
            for (directions, site) in self.directions.iter_mut().zip(sites) {
                let (directions, mut z) =
                    (&mut directions[batch * site.antennas * step + place..], [site.direction(pilots[0]); LANES]);
                for lane in 1..LANES {
                    z[lane] = site.direction(pilots[lane]);
                }
                for n in 0..z[0].len() {
                    directions[n * step] = Quad::from_fn(|lane| z[lane][n].conj());
                }
            }
        });
    }

    #[inline(always)]
    fn scales(&self, site: usize) -> &[Lanes] {
        &self.scales[site * self.width..][..self.width]
    }

    /// sₖₘ of an own site and a served user.
    pub(super) fn scale(&self, site: usize, place: usize) -> f64 {
        self.scales(site).as_flattened()[self.lane(place)]
    }

    /// Σ_{m on π} cₘsₖₘsₗₘ for each pilot π in use.
    #[inline(always)]
    pub fn sum_weights(&self, simd: impl Simd, prices: &[Lanes], [k, l]: [usize; 2], sums: &mut [Lanes]) {
        let (s_k, s_l, prices) = (self.scales(k), self.scales(l), &prices[..self.width]);
        for (sum, rows) in sums.iter_mut().zip(&self.groups) {
            let mut lanes = simd.splat(0.0);
            for row in rows.start..rows.end.min(self.width) {
                lanes = simd.plus_product(lanes, prices[row], simd.mul(s_k[row], s_l[row]));
            }
            *sum = lanes;
        }
    }

    /// Adds ĥₖₘᴴwₖ to the amplitude of every user m, for the w of some `links` in a node's `beams`.
    #[inline(always)]
    pub fn add_amplitudes(&self, simd: impl Simd, links: &[Link], beams: &[C64], amplitudes: &mut [Quad]) {
        match self.batch {
            2 => self.add_in_batches::<2>(simd, links, beams, amplitudes),
            3 => self.add_in_batches::<3>(simd, links, beams, amplitudes),
            _ => self.add_in_batches::<4>(simd, links, beams, amplitudes),
        }
    }

    #[inline(always)]
    fn add_in_batches<const BATCH: usize>(
        &self,
        simd: impl Simd,
        links: &[Link],
        beams: &[C64],
        amplitudes: &mut [Quad],
    ) {
        let (amplitudes, all_scales, all_directions) =
            (&mut amplitudes[..self.width], &self.scales[..], &self.directions[..]);
        for (batch, groups) in self.groups.chunks(BATCH).enumerate() {
            let rows: [_; BATCH] = std::array::from_fn(|at| {
                groups.get(at).map_or(0..0, |rows| rows.start..rows.end.min(amplitudes.len()))
            });
            for link in links {
                let (beam, mut products) = (&beams[link.span.clone()], [Quad::default(); BATCH]);
                let directions = &all_directions[link.site].as_chunks::<BATCH>().0[batch * beam.len()..];
                for (&weight, z) in beam.iter().zip(directions) {
                    for group in 0..BATCH {
                        products[group] = products[group].plus_fused(simd, weight, &z[group]);
                    }
                }
                let scales = &all_scales[link.site * amplitudes.len()..][..amplitudes.len()];
                for (product, rows) in products.iter().zip(&rows) {
                    for row in rows.clone() {
                        let Quad { re, im } = &mut amplitudes[row];
                        *re = simd.plus_product(*re, scales[row], product.re);
                        *im = simd.plus_product(*im, scales[row], product.im);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::beamforming::simd::Plain;

    #[test]
    fn weights_are_summed_pilot_by_pilot() {
        let site = || SiteMoments {
            antennas: 1,
            max_power_w: 1.0,
            observed: Vec::new(),
            links: Vec::new(),
            variance_rows: 0..0,
        };
        let mut by_pilot = ByPilot::new(3, &[2, 0, 2, 2, 2, 2, 0], &[site(), site()]);
        (0..2).for_each(|site| by_pilot.set_scales(site, (0..7).map(|m| (m + site) as f64)));
        let (mut prices, mut sums) = (vec![[0.0; LANES]; by_pilot.width()], [[f64::NAN; LANES]]);
        by_pilot.spread([1.0, 2.0, 1.0, 1.0, 1.0, 1.0, 10.0].into_iter(), &mut prices);
        by_pilot.sum_weights(Plain, &prices, [0, 1], &mut sums);
        assert_eq!(
            (by_pilot.pilots_in_use(), sums),
            (&[2, 0][..], [[6.0 + 12.0 + 20.0 + 30.0, 2.0 * 2.0 + 10.0 * 42.0, 0.0, 0.0]])
        );
        assert_eq!((by_pilot.scale(1, 5), by_pilot.pilot_of(5), by_pilot.pilot_of(6)), (6.0, 2, 0));
    }
}
