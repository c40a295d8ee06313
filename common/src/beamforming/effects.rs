//! The mean effect of one node's beams on every user.

use std::ops::Range;

use super::by_pilot::ByPilot;
use super::quad::Quad;
use super::simd::{LANES, Lanes, Simd, vectorised};
use super::sparse::Arrivals;
use super::{Moments, energy, inner};
use crate::C64;

/// What a node's beams do.
#[derive(Clone)]
pub(crate) struct Effects {
    /// ĝᴴw per own user, in √W.
    pub signal: Vec<C64>,
    /// Σ‖w‖² per own site.
    pub power_w: Vec<f64>,
    /// Per served user, the mean power that arrives and is not signal: this node's terms of J.
    pub leaks_w: Vec<f64>,
    /// Only with [streams](super::streams): the own users' part of that on each subcarrier.
    pub own_leaks_w: Vec<f64>,
    /// Scratch space of the exact model: one beam's amplitudes, and the sum of their squares.
    amplitudes: Vec<Quad>,
    squares: Vec<Lanes>,
    /// The same in a sparse network.
    pub(super) arrivals: Vec<Arrivals>,
    /// Scratch space of covariances.
    outer_products: Vec<f64>,
}

impl Effects {
    /// |ĝᴴw|² of each own user; with `streams`, the real and the imaginary part of each entry of its X.
    pub fn signals(&self, streams: bool) -> impl Iterator<Item = f64> {
        let numbers = move |x: &C64| if streams { [Some(x.re), Some(x.im)] } else { [Some(x.norm_sqr()), None] };
        self.signal.iter().flat_map(numbers).flatten()
    }
}

impl Moments {
    /// The effects of w = 0.
    pub fn silence(&self) -> Effects {
        let groups = self.dense_by_pilot().map_or(0, ByPilot::width);
        Effects {
            signal: vec![C64::ZERO; self.own.len()],
            power_w: vec![0.0; self.sites.len()],
            leaks_w: vec![0.0; self.users],
            own_leaks_w: Vec::new(),
            amplitudes: vec![Default::default(); groups],
            squares: vec![Default::default(); groups],
            arrivals: self.arrivals(),
            outer_products: vec![0.0; if self.is_correlated() { self.variance_rows() } else { 0 }],
        }
    }

    /// The node's terms of equations 20 and 21 for the served users in `hearers`, which includes its own:
    /// leakₘ = Σₖ vₖₘ·powerₖ + Σ_{i ≠ m} wᵢᴴ(the known part of Gᵢₘ)wᵢ.
    pub fn apply(&self, beams: &[C64], hearers: Range<usize>, effects: &mut Effects) {
        self.apply_errors(beams, hearers, effects);
        match (&self.by_pilot, &self.sparse) {
            (Some(_), Some(sparse)) => self.add_coherent_on_links(sparse, beams, effects),
            (Some(by_pilot), None) => vectorised!(|simd| self.add_coherent(simd, by_pilot, beams, effects)),
            (None, _) => vectorised!(|_| self.add_site_by_site(beams, effects)),
        }
    }

    /// Σ‖w‖² per site.
    #[inline(always)]
    pub fn sum_powers(&self, beams: &[C64], power_w: &mut [f64]) {
        for (site, power_w) in self.sites.iter().zip(power_w) {
            *power_w = site.links.iter().fold(0.0, |sum, &link| sum + energy(&beams[self.links[link].span.clone()]));
        }
    }

    /// The powers, and the first of those terms alone: what no choice of directions can spare a user.
    pub fn apply_errors(&self, beams: &[C64], hearers: Range<usize>, effects: &mut Effects) {
        self.sum_powers(beams, &mut effects.power_w);
        if self.is_correlated() {
            self.sum_outer_products(beams, &mut effects.outer_products);
        }
        let sent_w = if self.is_correlated() { &effects.outer_products } else { &effects.power_w };
        match &self.sparse {
            Some(sparse) => sparse.spread(sent_w, &mut effects.leaks_w),
            None => self.variances.multiply_transposed(sent_w, hearers.start, &mut effects.leaks_w[hearers]),
        }
        if self.is_correlated() {
            // A beam in the null space of a singular V leaves rounding of either sign.
            effects.leaks_w.iter_mut().for_each(|leak_w| *leak_w = leak_w.abs());
        }
    }

    /// Equation 41: each site adds |ĥₖₘᴴwₖᵢ|² to the other users that it serves.
    #[inline(always)]
    fn add_site_by_site(&self, beams: &[C64], effects: &mut Effects) {
        effects.signal.fill(C64::ZERO);
        for link in &self.links {
            let (site, beam) = (&self.sites[link.site], &beams[link.span.clone()]);
            for hearer in site.links.iter().map(|&other| &self.links[other]) {
                let amplitude = inner(site.direction(hearer.pilot), beam) * hearer.scale;
                if hearer.user == link.user {
                    effects.signal[link.user] += amplitude;
                } else {
                    effects.leaks_w[self.own.start + hearer.user] += amplitude.norm_sqr();
                }
            }
        }
    }

    /// Each beam adds |Σₖ ĥₖₘᴴwₖᵢ|² to every other user. One product per pilot serves all who send it.
    #[inline(always)]
    fn add_coherent(&self, simd: impl Simd, by_pilot: &ByPilot, beams: &[C64], effects: &mut Effects) {
        let Effects { signal, leaks_w, amplitudes, squares, .. } = effects;
        squares.fill([0.0; LANES]);
        for (user, links) in self.links_of.iter().enumerate() {
            by_pilot.add_amplitudes(simd, &self.links[links.clone()], beams, amplitudes);
            let lane = by_pilot.lane(self.own.start + user);
            signal[user] = amplitudes[lane / LANES].get(lane);
            amplitudes[lane / LANES].set(lane, C64::ZERO);
            for (sum, amplitude) in squares.iter_mut().zip(amplitudes.iter_mut()) {
                let Quad { re, im } = std::mem::take(amplitude);
                *sum = simd.add(*sum, simd.plus_product(simd.mul(re, re), im, im));
            }
        }
        leaks_w.iter_mut().enumerate().for_each(|(place, leak)| *leak += squares.as_flattened()[by_pilot.lane(place)]);
    }
}
