//! Sites whose antennas share one matrix, and the users who share that matrix.
//!
//! Under the paper's model a block is one site, and a user sits in one block per serving site. Under the exact model
//! it is a whole cluster, and a user sits in one block. Either way A = Σₘ cₘ·E{gₘgₘᴴ} on the block's antennas, and
//! a user's F differs from the A's only along its own ĝ.

use std::ops::Range;

use super::Scratch;
use super::basis::Basis;
use super::envelope::Envelope;
use super::hermitian::{self, Factor};
use super::quad::{self, Quad};
use crate::beams::Moments;
use crate::beams::simd::{LANES, Simd, unrolled};
use crate::{C64, Invalid};

/// One site's rows of a block.
pub(super) struct Rows {
    /// The site, counted within the part and within the node.
    pub site: usize,
    pub node_site: usize,
    pub span: Range<usize>,
}

impl Rows {
    /// The bands that these rows touch.
    fn bands(&self) -> Range<usize> {
        self.span.start / LANES..self.span.end.div_ceil(LANES)
    }
}

/// A user's place in a block.
#[derive(Clone, Copy, Default)]
pub(super) struct Seat {
    /// The first of its links here; one follows for each further site.
    pub link: usize,
    /// Whether the user wants any signal. If not, its beam is 0.
    pub live: bool,
    /// The weight of its own ĝĝᴴ in A: c, or 0 where it sits alone and is left out.
    pub included: f64,
    /// t = ĝᴴy, with y = (A + Λ)⁻¹ĝ.
    pub response: f64,
    /// s = 1 − included·t. Without the user's own term, y would be y/s.
    pub slack: f64,
    /// w = gain·y.
    pub gain: C64,
    /// On this block, (F + Λ)⁻¹ = (A + Λ)⁻¹ + bend·yyᴴ.
    pub bend: f64,
}

pub(super) struct Block {
    pub rows: Vec<Rows>,
    pub seats: Vec<Seat>,
    dimension: usize,
    /// The terms of A that have a direction: one per pilot under the exact model, one per seat under the paper's.
    terms: usize,
    /// The [`Space`], in one allocation.
    quads: Vec<Quad>,
    /// The inverse of the factor's diagonal, then ‖yₖ‖² as `[seat][site]`.
    reals: Vec<f64>,
}

/// A block's matrices and vectors.
struct Space<'a> {
    matrix: &'a mut [Quad],
    factor: &'a mut [Quad],
    /// y and ĝ as `[group of seats][row]`, with a seat per lane.
    solutions: &'a mut [Quad],
    estimates: &'a mut [Quad],
    /// `[group of sites][row]`.
    scratch: &'a mut [Quad],
    /// The terms' directions as `[site][band][term]`, with 0 in the lanes of other sites.
    directions: &'a mut [Quad],
}

impl<'a> Space<'a> {
    #[inline(always)]
    fn of(quads: &'a mut [Quad], n: usize, seats: usize, sites: usize) -> Self {
        let (solutions, rest) = quads.split_at_mut(n * seats.div_ceil(LANES));
        let (estimates, rest) = rest.split_at_mut(n * seats.div_ceil(LANES));
        let (matrix, rest) = rest.split_at_mut(n * n.div_ceil(LANES));
        let (factor, rest) = rest.split_at_mut(n * n.div_ceil(LANES));
        let (scratch, directions) = rest.split_at_mut(n * sites.div_ceil(LANES));
        Self { matrix, factor, solutions, estimates, scratch, directions }
    }
}

impl Block {
    /// `links` holds the first link of each seat. `reserve` may refuse the number of entries that the block needs.
    pub fn new(
        moments: &Moments,
        bases: &[Basis],
        rows: Vec<Rows>,
        links: impl Iterator<Item = usize>,
        reserve: impl FnOnce(usize) -> Result<(), Invalid>,
    ) -> Result<Self, Invalid> {
        let seats: Vec<Seat> = links.map(|link| Seat { link, ..Seat::default() }).collect();
        let n = rows.last().map_or(0, |last| last.span.end);
        let terms = if moments.is_coherent() { moments.pilots } else { seats.len() };
        let groups = 2 * seats.len().div_ceil(LANES) + 2 * n.div_ceil(LANES) + rows.len().div_ceil(LANES);
        let size = n * groups + terms * rows.iter().map(|rows| rows.bands().len()).sum::<usize>();
        reserve(size * LANES)?;

        let mut quads = vec![Quad::default(); size];
        let Space { estimates, mut directions, .. } = Space::of(&mut quads, n, seats.len(), rows.len());
        for (offset, site) in rows.iter().enumerate() {
            let (basis, own) =
                (&bases[site.node_site], directions.split_off_mut(..terms * site.bands().len()).unwrap_or_default());
            for (place, link) in seats.iter().map(|seat| &moments.links[seat.link + offset]).enumerate() {
                for (i, z) in site.span.clone().zip(basis.direction(link.pilot)) {
                    estimates[place / LANES * n + i].set(place, z * link.scale);
                }
            }
            for term in 0..terms {
                let pilot = if moments.is_coherent() { term } else { moments.links[seats[term].link].pilot };
                for (i, &z) in site.span.clone().zip(basis.direction(pilot)) {
                    own[(i / LANES - site.bands().start) * terms + term].set(i, z);
                }
            }
        }
        Ok(Self { reals: vec![0.0; n + seats.len() * rows.len()], dimension: n, rows, seats, terms, quads })
    }

    /// The entries of one seat's vector on one site's rows: y from `start` 0, and ĝ after all the y's.
    #[inline(always)]
    fn entries(&self, start: usize, seat: usize, rows: &Rows) -> impl Iterator<Item = C64> {
        self.quads[start + seat / LANES * self.dimension..][rows.span.clone()].iter().map(move |quad| quad.get(seat))
    }

    #[inline(always)]
    pub fn solution(&self, seat: usize, rows: &Rows) -> impl Iterator<Item = C64> {
        self.entries(0, seat, rows)
    }

    /// ‖ĝ‖² of one seat on one site's rows.
    #[inline(always)]
    pub fn estimate_energy(&self, seat: usize, rows: &Rows) -> f64 {
        self.entries(self.dimension * self.seats.len().div_ceil(LANES), seat, rows).map(|entry| entry.norm_sqr()).sum()
    }

    /// ‖yₖ‖² of one seat, for each site.
    #[inline(always)]
    pub fn energies(&self, seat: usize) -> &[f64] {
        &self.reals[self.dimension + seat * self.rows.len()..][..self.rows.len()]
    }

    /// Forms A. `diffuse` is Σₘ cₘvₖₘ per site of the node.
    #[inline(always)]
    pub fn assemble(
        &mut self,
        simd: impl Simd,
        moments: &Moments,
        prices: &[f64],
        diffuse: &[f64],
        scratch: &mut Scratch,
    ) {
        let slot = |seat: &Seat| moments.own.start + moments.links[seat.link].user;
        let alone = (self.seats.len() == 1).then(|| slot(&self.seats[0]));
        for seat in &mut self.seats {
            seat.included = if alone.is_some() { 0.0 } else { prices[slot(seat)] };
        }
        if self.dimension == 1 && alone.is_some() && !moments.is_coherent() {
            // The commonest block by far: an RRH with one user, whose A is the diffuse term alone.
            Space::of(&mut self.quads, 1, 1, 1).matrix[0] = Quad::default();
        } else {
            let lane = moments.by_pilot.as_ref().zip(alone).map(|(by_pilot, slot)| (by_pilot.lane(slot), prices[slot]));
            lane.iter().for_each(|&(lane, _)| scratch.prices.as_flattened_mut()[lane] = 0.0);
            self.sum_terms(simd, moments, scratch);
            lane.iter().for_each(|&(lane, price)| scratch.prices.as_flattened_mut()[lane] = price);
        }
        let n = self.dimension;
        for rows in &self.rows {
            // With perfect CSI nothing is diffuse and A can be singular. The floor keeps it definite in doubles.
            let own = alone.map_or(0.0, |slot| prices[slot] * self.estimate_energy(0, rows));
            let matrix = Space::of(&mut self.quads, n, self.seats.len(), self.rows.len()).matrix;
            let trace = rows.span.clone().fold(own, |sum, i| sum + matrix[hermitian::place(n, i, i)].get(i).re);
            let floor = 1e-13 * trace + 1e-50 / moments.sites[rows.node_site].max_power_w;
            rows.span
                .clone()
                .for_each(|i| matrix[hermitian::place(n, i, i)].re[i % LANES] += diffuse[rows.node_site].max(floor));
        }
    }

    /// A ← Σₘ cₘĝₘĝₘᴴ. Between sites k and l that is Σ_π (Σ_{m on π} cₘsₖₘsₗₘ)·zₖ,π·zₗ,πᴴ.
    #[inline(always)]
    fn sum_terms(&mut self, simd: impl Simd, moments: &Moments, scratch: &mut Scratch) {
        let (n, terms, weights) = (self.dimension, self.terms, &mut scratch.weights[..self.terms]);
        let Space { matrix, directions, .. } = Space::of(&mut self.quads, n, self.seats.len(), self.rows.len());
        matrix.fill(Quad::default());
        let mut of_l: &[Quad] = directions;
        for (first, l) in self.rows.iter().enumerate() {
            let mut of_k = of_l;
            for k in &self.rows[first..] {
                if let Some(by_pilot) = &moments.by_pilot {
                    by_pilot.sum_weights(simd, &scratch.prices, [k.node_site, l.node_site], weights);
                } else {
                    weights
                        .iter_mut()
                        .zip(&self.seats)
                        .for_each(|(weight, seat)| *weight = seat.included * moments.links[seat.link].scale.powi(2));
                }
                for j in l.span.clone() {
                    let z_l = &of_l[(j / LANES - l.bands().start) * terms..][..terms];
                    for band in k.bands().start.max(j / LANES)..k.bands().end {
                        let (z_k, entry) =
                            (&of_k[(band - k.bands().start) * terms..][..terms], &mut matrix[band * n + j]);
                        let mut sum = *entry;
                        for ((weight, z_l), z_k) in weights.iter().zip(z_l).zip(z_k) {
                            sum = sum.minus_conjugate(simd, z_l.get(j) * -weight, z_k);
                        }
                        *entry = sum;
                    }
                }
                of_k = &of_k[terms * k.bands().len()..];
            }
            of_l = &of_l[terms * l.bands().len()..];
        }
    }

    /// Finds y, t and s of every seat at the part's `multipliers`.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd, multipliers: &[f64]) {
        unrolled!(self.dimension, |n| self.solve_sized(simd, n, multipliers));
    }

    #[inline(always)]
    fn solve_sized(&mut self, simd: impl Simd, n: usize, multipliers: &[f64]) {
        let Space { matrix, factor, solutions, estimates, .. } =
            Space::of(&mut self.quads, n, self.seats.len(), self.rows.len());
        let (inverses, energies) = self.reals.split_at_mut(n);
        self.rows.iter().for_each(|rows| inverses[rows.span.clone()].fill(multipliers[rows.site]));
        let mut factor = Factor { bands: factor, inverses };
        factor.compute(simd, n, matrix);
        for (group, seats) in self.seats.chunks_mut(LANES).enumerate() {
            let (y, g) = (&mut solutions[group * n..][..n], &estimates[group * n..][..n]);
            y.copy_from_slice(g);
            factor.forward(simd, n, y);
            for (seat, response) in seats.iter_mut().zip(quad::energies(simd, y)) {
                (seat.response, seat.slack) = (response, (1.0 - seat.included * response).max(1e-16));
            }
            factor.backward(simd, n, y);
            for (k, rows) in self.rows.iter().enumerate() {
                for (lane, energy) in
                    quad::energies(simd, &y[rows.span.clone()]).into_iter().enumerate().take(seats.len())
                {
                    energies[(group * LANES + lane) * self.rows.len() + k] = energy;
                }
            }
        }
    }

    /// Adds −∂powerₖ/∂λₗ = 2·Re Σᵢ wₖᵢᴴ[(Fᵢ + Λ)⁻¹]ₖₗwₗᵢ for the block's sites that are not `held`.
    #[inline(always)]
    pub fn add_curvature(&mut self, simd: impl Simd, held: &[bool], hessian: &mut Envelope) {
        match &self.rows[..] {
            rows if rows.iter().all(|rows| held[rows.site]) => {}
            &[Rows { site, .. }] => {
                hessian.add(site, site, unrolled!(self.dimension, |n| self.curvature_of_one_site(simd, n)))
            }
            _ => unrolled!(self.dimension, |n| self.add_curvature_between_sites(simd, n, held, hessian), 8 12),
        }
    }

    /// With a seat per lane.
    #[inline(always)]
    fn curvature_of_one_site(&mut self, simd: impl Simd, n: usize) -> f64 {
        let Space { factor, solutions, scratch, .. } = Space::of(&mut self.quads, n, self.seats.len(), 1);
        let (inverses, energies) = self.reals.split_at_mut(n);
        let (factor, mut sum) = (Factor { bands: factor, inverses }, 0.0);
        for (group, seats) in self.seats.chunks(LANES).enumerate() {
            scratch.copy_from_slice(&solutions[group * n..][..n]);
            factor.forward(simd, n, scratch);
            for ((seat, through_a), energy) in
                seats.iter().zip(quad::energies(simd, scratch)).zip(&energies[group * LANES..])
            {
                sum += if seat.live {
                    2.0 * seat.gain.norm_sqr() * (through_a + seat.bend * energy * energy)
                } else {
                    0.0
                };
            }
        }
        sum
    }

    /// With a site per lane: its part of y, and 0 on the other rows.
    #[inline(always)]
    fn add_curvature_between_sites(&mut self, simd: impl Simd, n: usize, held: &[bool], hessian: &mut Envelope) {
        let Space { factor, solutions, scratch, .. } = Space::of(&mut self.quads, n, self.seats.len(), self.rows.len());
        let (inverses, energies) = self.reals.split_at_mut(n);
        let factor = Factor { bands: factor, inverses };
        let free = || self.rows.iter().enumerate().filter(|(_, rows)| !held[rows.site]);
        for (place, seat) in self.seats.iter().enumerate().filter(|(_, seat)| seat.live) {
            let (y, energies) = (&solutions[place / LANES * n..][..n], &energies[place * self.rows.len()..]);
            scratch.fill(Quad::default());
            free().for_each(|(k, rows)| {
                rows.span.clone().for_each(|i| scratch[k / LANES * n + i].set(k, y[i].get(place)))
            });
            for x in scratch.chunks_exact_mut(n) {
                factor.forward(simd, n, x);
            }
            for (k, rows_k) in free() {
                for (l, rows_l) in free().take_while(|&(l, _)| l <= k) {
                    let (x_k, x_l) = (
                        &scratch[k / LANES * n..][rows_k.span.start..n],
                        &scratch[l / LANES * n..][rows_k.span.start..n],
                    );
                    let through_a: f64 =
                        x_k.iter().zip(x_l).map(|(x_k, x_l)| (x_k.get(k).conj() * x_l.get(l)).re).sum();
                    hessian.add(
                        rows_k.site,
                        rows_l.site,
                        2.0 * seat.gain.norm_sqr() * (through_a + seat.bend * energies[k] * energies[l]),
                    );
                }
            }
        }
    }
}
