//! Sites whose antennas share one matrix, and the users who share that matrix.
//!
//! # The algebra
//!
//! Under the paper's model a block is one site, and a user is a *member* of one block per serving site. Under the
//! exact model it is a whole cluster, and a user is a member of one block. Either way the members share
//!
//! A = Σₘ cₘ·E{gₘgₘᴴ}, n × n on the block's antennas, in 1/W,
//!
//! and a member's F differs from A only along its own ĝ: F = A + (κ − c)·ĝĝᴴ. So one Cholesky factor of A + Λ serves
//! them all, and Sherman–Morrison does the rest with a few scalars per member:
//!
//! | Symbol | Field | Meaning |
//! |---|---|---|
//! | y = (A + Λ)⁻¹ĝ | `solutions` | The direction of its beam |
//! | t = ĝᴴy | `gain` | The signal that y gives it |
//! | s = 1 − ct | `deflation` | Without its own cĝĝᴴ in A, the solution would be y/s |
//! | b / (s + κt) | `scale` | w = scale·y |
//! | (c − κ) / (s + κt) | `correction` | (F + Λ)⁻¹ = (A + Λ)⁻¹ + correction·yyᴴ |
//!
//! At a high SINR, s = 1 − ct cancels. A member that is alone avoids that: its term is left out of A, so its c is 0.
//!
//! [`assemble`] forms A once per QCQP. [`solve`] finds y, t and s at each λ, and the block's part of the dual's
//! Hessian. [`Part::evaluate`](super::part::Part::evaluate) joins the blocks of one user.

mod assemble;
mod solve;

use std::ops::Range;

use super::basis::Basis;
use super::quad::Quad;
use crate::beamforming::Moments;
use crate::beamforming::simd::LANES;
use crate::{C64, Invalid};

/// One site's rows of a block.
pub(super) struct Rows {
    /// The site, counted within the part and within the node.
    pub site: usize,
    pub node_site: usize,
    pub span: Range<usize>,
}

impl Rows {
    /// The bands of four rows that these rows touch.
    fn bands(&self) -> Range<usize> {
        self.span.start / LANES..self.span.end.div_ceil(LANES)
    }
}

/// A user in one block. The module's table defines its scalars.
#[derive(Clone, Copy, Default)]
pub(super) struct Member {
    /// The first of its links here; one follows for each further site.
    pub link: usize,
    /// Whether b ≠ 0. If not, its beam is 0.
    pub active: bool,
    /// c, the weight of its own ĝĝᴴ in A.
    pub own_price: f64,
    pub gain: f64,
    pub deflation: f64,
    pub scale: C64,
    pub correction: f64,
}

pub(super) struct Block {
    pub rows: Vec<Rows>,
    pub members: Vec<Member>,
    /// n.
    dimension: usize,
    /// The terms of A that have a direction: one per pilot under the exact model, one per member under the paper's.
    terms: usize,
    /// The [`Space`], in one allocation.
    quads: Vec<Quad>,
    /// The inverse of the factor's diagonal, then ‖yₖ‖² as `[member][site]`.
    reals: Vec<f64>,
}

/// A block's matrices and vectors.
struct Space<'a> {
    /// A, and the Cholesky factor of A + Λ.
    matrix: &'a mut [Quad],
    factor: &'a mut [Quad],
    /// y and ĝ as `[group of members][row]`, with a member per lane.
    solutions: &'a mut [Quad],
    estimates: &'a mut [Quad],
    /// `[group of sites][row]`.
    scratch: &'a mut [Quad],
    /// The terms' directions as `[site][band][term]`, with 0 in the lanes of other sites.
    directions: &'a mut [Quad],
}

impl<'a> Space<'a> {
    #[inline(always)]
    fn of(quads: &'a mut [Quad], n: usize, members: usize, sites: usize) -> Self {
        let (solutions, rest) = quads.split_at_mut(n * members.div_ceil(LANES));
        let (estimates, rest) = rest.split_at_mut(n * members.div_ceil(LANES));
        let (matrix, rest) = rest.split_at_mut(n * n.div_ceil(LANES));
        let (factor, rest) = rest.split_at_mut(n * n.div_ceil(LANES));
        let (scratch, directions) = rest.split_at_mut(n * sites.div_ceil(LANES));
        Self { matrix, factor, solutions, estimates, scratch, directions }
    }
}

impl Block {
    /// `links` holds the first link of each member. `reserve` may refuse the number of entries that the block needs.
    pub fn new(
        moments: &Moments,
        bases: &[Basis],
        rows: Vec<Rows>,
        links: impl Iterator<Item = usize>,
        reserve: impl FnOnce(usize) -> Result<(), Invalid>,
    ) -> Result<Self, Invalid> {
        let members: Vec<Member> = links.map(|link| Member { link, ..Member::default() }).collect();
        let n = rows.last().map_or(0, |last| last.span.end);
        let terms = if moments.is_coherent() { moments.pilots } else { members.len() };
        let groups = 2 * members.len().div_ceil(LANES) + 2 * n.div_ceil(LANES) + rows.len().div_ceil(LANES);
        let size = n * groups + terms * rows.iter().map(|rows| rows.bands().len()).sum::<usize>();
        reserve(size * LANES)?;

        let (quads, reals) = (vec![Quad::default(); size], vec![0.0; n + members.len() * rows.len()]);
        let mut block = Self { dimension: n, rows, members, terms, quads, reals };
        block.load_estimates(moments, bases);
        Ok(block)
    }

    /// Copies each member's ĝ and each term's direction z, in the sites' bases.
    pub fn load_estimates(&mut self, moments: &Moments, bases: &[Basis]) {
        let (n, terms, members) = (self.dimension, self.terms, &self.members);
        let Space { estimates, mut directions, .. } = Space::of(&mut self.quads, n, members.len(), self.rows.len());
        for (offset, site) in self.rows.iter().enumerate() {
            let basis = &bases[site.node_site];
            let of_site = directions.split_off_mut(..terms * site.bands().len()).unwrap_or_default();
            for (place, link) in members.iter().map(|member| &moments.links[member.link + offset]).enumerate() {
                for (i, z) in site.span.clone().zip(basis.direction(link.pilot)) {
                    estimates[place / LANES * n + i].set(place, z * link.scale);
                }
            }
            for term in 0..terms {
                let pilot = if moments.is_coherent() { term } else { moments.links[members[term].link].pilot };
                for (i, &z) in site.span.clone().zip(basis.direction(pilot)) {
                    of_site[(i / LANES - site.bands().start) * terms + term].set(i, z);
                }
            }
        }
    }

    /// The cost of solving the block once: n³, and an overhead in the same unit.
    #[inline(always)]
    pub fn work(&self) -> u64 {
        const OVERHEAD: u64 = 200;
        (self.dimension as u64).pow(3) + OVERHEAD
    }

    /// The entries of one member's vector on one site's rows: y from `start` 0, and ĝ after all the y's.
    #[inline(always)]
    fn entries(&self, start: usize, member: usize, rows: &Rows) -> impl Iterator<Item = C64> {
        let group = &self.quads[start + member / LANES * self.dimension..];
        group[rows.span.clone()].iter().map(move |quad| quad.get(member))
    }

    /// y of one member on one site's rows.
    #[inline(always)]
    pub fn solution(&self, member: usize, rows: &Rows) -> impl Iterator<Item = C64> {
        self.entries(0, member, rows)
    }

    /// ‖ĝ‖² of one member on one site's rows.
    #[inline(always)]
    pub fn estimate_energy(&self, member: usize, rows: &Rows) -> f64 {
        let start = self.dimension * self.members.len().div_ceil(LANES);
        self.entries(start, member, rows).map(|entry| entry.norm_sqr()).sum()
    }

    /// ‖yₖ‖² of one member, for each site.
    #[inline(always)]
    pub fn energies(&self, member: usize) -> &[f64] {
        &self.reals[self.dimension + member * self.rows.len()..][..self.rows.len()]
    }
}
