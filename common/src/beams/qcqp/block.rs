//! Sites whose antennas share one matrix, and the users who share that matrix.
//!
//! Under the paper's model a block is one site, and a user sits in one block per serving site. Under the exact model
//! it is a whole cluster, and a user sits in one block. Either way A = Σₘ cₘ·E{gₘgₘᴴ} on the block's antennas, and
//! a user's F differs from the A's only along its own ĝ.

use std::ops::Range;

use super::basis::Basis;
use super::envelope::Envelope;
use super::hermitian;
use crate::C64;
use crate::beams::{Moments, energy, inner};

/// Runs `$body` with `$n` as a constant where it is small, so that the compiler unrolls its loops.
macro_rules! unrolled {
    ($dimension:expr, |$n:ident| $body:expr) => {
        unrolled!($dimension, $n, $body, 1 2 3 4 5 6 8)
    };
    ($dimension:expr, $n:ident, $body:expr, $($small:literal)+) => {
        match $dimension {
            $($small => { let $n = $small; $body })+
            $n => $body,
        }
    };
}

/// One site's rows of a block.
pub(super) struct Rows {
    /// The site, counted within the part and within the node.
    pub site: usize,
    pub node_site: usize,
    pub span: Range<usize>,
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
    matrix: Vec<C64>,
    factor: Vec<C64>,
    /// ĝ and y, each as `[seat][dimension]`.
    estimates: Vec<C64>,
    solutions: Vec<C64>,
    /// ‖yₖ‖² as `[seat][site]`.
    energies: Vec<f64>,
    /// `[site][dimension]`.
    scratch: Vec<C64>,
}

impl Block {
    /// `links` holds the first link of each seat.
    pub fn new(moments: &Moments, bases: &[Basis], rows: Vec<Rows>, links: &[usize]) -> Self {
        let dimension = rows.last().map_or(0, |last| last.span.end);
        let mut estimates = Vec::with_capacity(links.len() * dimension);
        for link in links.iter().flat_map(|&first| &moments.links[first..][..rows.len()]) {
            estimates.extend(bases[link.site].direction(link.pilot).iter().map(|entry| entry * link.scale));
        }
        Self {
            seats: links.iter().map(|&link| Seat { link, ..Seat::default() }).collect(),
            matrix: vec![C64::ZERO; dimension * dimension],
            factor: vec![C64::ZERO; dimension * dimension],
            solutions: vec![C64::ZERO; estimates.len()],
            energies: vec![0.0; links.len() * rows.len()],
            scratch: vec![C64::ZERO; rows.len() * dimension],
            rows,
            dimension,
            estimates,
        }
    }

    /// ‖ĝ‖² of one seat on one site's rows.
    pub fn estimate_energy(&self, seat: usize, rows: &Rows) -> f64 {
        energy(&self.estimates[seat * self.dimension..][rows.span.clone()])
    }

    /// ‖yₖ‖² of one seat, for each site.
    #[inline]
    pub fn energies(&self, seat: usize) -> &[f64] {
        &self.energies[seat * self.rows.len()..][..self.rows.len()]
    }

    pub fn solution(&self, seat: usize, rows: &Rows) -> &[C64] {
        &self.solutions[seat * self.dimension..][rows.span.clone()]
    }

    /// Forms A. `diffuse` is Σₘ cₘvₖₘ per site of the part, and `per_pilot` is scratch space.
    pub fn assemble(
        &mut self,
        moments: &Moments,
        bases: &[Basis],
        prices: &[f64],
        diffuse: &[f64],
        per_pilot: &mut [f64],
    ) {
        let n = self.dimension;
        let slot = |seat: &Seat| moments.own.start + moments.links[seat.link].user;
        let alone = (self.seats.len() == 1).then(|| slot(&self.seats[0]));
        for seat in &mut self.seats {
            seat.included = if alone.is_some() { 0.0 } else { prices[slot(seat)] };
        }
        self.matrix.fill(C64::ZERO);
        if moments.coherent {
            self.add_every_user(moments, bases, prices, alone, per_pilot);
        } else if alone.is_none() {
            for (seat, estimate) in self.seats.iter().zip(self.estimates.chunks_exact(n)) {
                hermitian::add_outer(n, &mut self.matrix, (0, 0), seat.included, estimate, estimate);
            }
        }
        for rows in &self.rows {
            // With perfect CSI nothing is diffuse and A can be singular. The floor keeps it definite in doubles.
            let own = alone.map_or(0.0, |slot| prices[slot] * energy(&self.estimates[rows.span.clone()]));
            let trace = rows.span.clone().fold(own, |sum, i| sum + self.matrix[i * n + i].re);
            let floor = (1e-13 * trace).max(1e-50 / moments.sites[rows.node_site].max_power_w);
            rows.span.clone().for_each(|i| self.matrix[i * n + i].re += diffuse[rows.site].max(floor));
        }
    }

    /// Adds Σₘ cₘĝₘĝₘᴴ. Between sites k and l that is Σ_π (Σ_{m on π} cₘsₖₘsₗₘ)·zₖ,π·zₗ,πᴴ.
    fn add_every_user(
        &mut self,
        moments: &Moments,
        bases: &[Basis],
        prices: &[f64],
        without: Option<usize>,
        per_pilot: &mut [f64],
    ) {
        for (place, k) in self.rows.iter().enumerate() {
            for l in &self.rows[..=place] {
                per_pilot.fill(0.0);
                let scales = moments.sites[k.node_site].scale.iter().zip(&moments.sites[l.node_site].scale);
                for (slot, ((&pilot, price), (s_k, s_l))) in moments.pilot_of.iter().zip(prices).zip(scales).enumerate()
                {
                    if Some(slot) != without {
                        per_pilot[pilot] += price * s_k * s_l;
                    }
                }
                for (pilot, &weight) in per_pilot.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
                    let (z_k, z_l) = (bases[k.node_site].direction(pilot), bases[l.node_site].direction(pilot));
                    hermitian::add_outer(
                        self.dimension,
                        &mut self.matrix,
                        (k.span.start, l.span.start),
                        weight,
                        z_k,
                        z_l,
                    );
                }
            }
        }
    }

    /// Finds y, t and s of every seat at the part's `multipliers`.
    pub fn solve(&mut self, multipliers: &[f64]) {
        unrolled!(self.dimension, |n| self.solve_sized(n, multipliers));
    }

    #[inline(always)]
    fn solve_sized(&mut self, n: usize, multipliers: &[f64]) {
        let factor = &mut self.factor[..n * n];
        factor.copy_from_slice(&self.matrix[..n * n]);
        for rows in &self.rows {
            rows.span.clone().for_each(|i| factor[i * n + i].re += multipliers[rows.site]);
        }
        hermitian::factorise(n, factor);
        for (place, seat) in self.seats.iter_mut().enumerate().filter(|(_, seat)| seat.live) {
            let y = &mut self.solutions[place * n..][..n];
            y.copy_from_slice(&self.estimates[place * n..][..n]);
            hermitian::forward(n, factor, 0, y);
            seat.response = energy(y);
            seat.slack = (1.0 - seat.included * seat.response).max(1e-16);
            hermitian::backward(n, factor, y);
            for (energy_k, rows) in self.energies[place * self.rows.len()..].iter_mut().zip(&self.rows) {
                *energy_k = energy(&y[rows.span.clone()]);
            }
        }
    }

    /// Adds −∂powerₖ/∂λₗ = 2·Re Σᵢ wₖᵢᴴ[(Fᵢ + Λ)⁻¹]ₖₗwₗᵢ for the block's sites that are not `held`.
    pub fn add_curvature(&mut self, held: &[bool], hessian: &mut Envelope) {
        unrolled!(self.dimension, |n| self.add_curvature_sized(n, held, hessian));
    }

    #[inline(always)]
    fn add_curvature_sized(&mut self, n: usize, held: &[bool], hessian: &mut Envelope) {
        let free = || self.rows.iter().enumerate().filter(|(_, rows)| !held[rows.site]);
        for (place, seat) in self.seats.iter().enumerate().filter(|(_, seat)| seat.live) {
            let (y, energies) = (&self.solutions[place * n..][..n], &self.energies[place * self.rows.len()..]);
            let weight = 2.0 * seat.gain.norm_sqr();
            for (k, rows_k) in free() {
                let (earlier, x_k) = self.scratch[..(k + 1) * n].split_at_mut(k * n);
                if self.rows.len() == 1 {
                    x_k.copy_from_slice(y);
                    hermitian::forward(n, &self.factor[..n * n], 0, x_k);
                } else {
                    x_k.fill(C64::ZERO);
                    x_k[rows_k.span.clone()].copy_from_slice(&y[rows_k.span.clone()]);
                    hermitian::forward(n, &self.factor[..n * n], rows_k.span.start, x_k);
                }
                hessian.add(rows_k.site, rows_k.site, weight * (energy(x_k) + seat.bend * energies[k] * energies[k]));
                for (l, rows_l) in free().take_while(|&(l, _)| l < k) {
                    let product = inner(x_k, &earlier[l * n..][..n]).re;
                    hessian.add(rows_k.site, rows_l.site, weight * (product + seat.bend * energies[k] * energies[l]));
                }
            }
        }
    }
}
