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
//! A block forms A once per QCQP. At each λ it finds y, t and s, and on request its part of the dual's Hessian,
//!
//! −∂powerₖ/∂λₗ = Σ_members 2|scale|²·(Re yₖᴴ[(A + Λ)⁻¹]ₖₗyₗ + correction·‖yₖ‖²‖yₗ‖²).
//!
//! [`Part::evaluate`](super::part::Part::evaluate) joins the blocks of one user. There are three ways to do the algebra:
//!
//! | File | For | Cost at one λ |
//! |---|---|---|
//! | [`site`] | The paper's model | n³, with four members at a time |
//! | [`cluster`] | The exact model | n³ |
//! | [`wide`] | The exact model, with many more antennas than there are users M | M² per site, and M³ |

mod cluster;
mod site;
mod wide;

use std::ops::Range;

use super::basis::Basis;
use super::hessian::{Hessian, LowRank};
use super::{Scratch, SignalTerms};
use crate::beamforming::Moments;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Lanes, Simd, total};
use crate::{C64, Invalid, Watcher};
use cluster::Cluster;
use site::Site;
pub(super) use wide::Gram;
use wide::Wide;

/// s = 1 − ct is positive. Below one rounding of 1 nothing is known of it but that.
const LEAST_DEFLATION: f64 = 1e-16;

/// What is added to a site's diagonal at the least. With perfect CSI nothing is isotropic and A can be singular; some
/// hundred roundings of its `trace` keep it definite in doubles. Where that is 0, the inverse can still be cubed.
#[inline(always)]
pub(super) fn floor(trace: f64, max_power_w: f64) -> f64 {
    1e-13 * trace + 1e-50 / max_power_w
}

/// One site's rows of a block.
pub(super) struct Rows {
    /// The site, counted within the part and within the node.
    pub site: usize,
    pub node_site: usize,
    pub span: Range<usize>,
}

/// The rows of one site in one band of four.
struct Piece {
    /// The site's place in the block.
    place: usize,
    band: usize,
    /// 1 in its lanes.
    mask: Lanes,
}

/// ‖y‖² on the rows of each site.
#[inline(always)]
fn sum_energies(simd: impl Simd, pieces: &[Piece], y: &[Quad], energies: &mut [f64]) {
    energies.fill(0.0);
    for Piece { place, band, mask } in pieces {
        energies[*place] += total(simd.mul(y[*band].real_inner(simd, &y[*band]), *mask));
    }
}

/// A user in one block. The module's table defines its scalars.
#[derive(Clone, Copy, Default)]
pub(super) struct Member {
    /// The first of its links here; one follows for each further site.
    pub link: usize,
    /// Its place among the served users.
    place: usize,
    /// Whether b ≠ 0. If not, its beam is 0.
    pub active: bool,
    /// c, the weight of its own ĝĝᴴ in A.
    pub own_price: f64,
    pub gain: f64,
    pub deflation: f64,
    pub scale: C64,
    pub correction: f64,
}

impl Member {
    /// Its term of −∂powerₖ/∂λₗ, from Re yₖᴴ[(A + Λ)⁻¹]ₖₗyₗ and ‖yₖ‖²‖yₗ‖².
    #[inline(always)]
    fn slope(&self, product: f64, energies: f64) -> f64 {
        2.0 * self.scale.norm_sqr() * (product + self.correction * energies)
    }

    #[inline(always)]
    fn set_gain(&mut self, gain: f64) {
        (self.gain, self.deflation) = (gain, (1.0 - self.own_price * gain).max(LEAST_DEFLATION));
    }
}

/// What every kind of block has.
pub(super) struct Frame {
    pub rows: Vec<Rows>,
    pub members: Vec<Member>,
    /// n.
    dimension: usize,
    /// ‖yₖ‖² as `[member][site]`.
    energies: Vec<f64>,
    /// y: as `[group of members][row]` in a [`Site`], and elsewhere as `[member][band]`.
    solutions: Vec<Quad>,
}

impl Frame {
    /// ‖yₖ‖² of one member, for each site.
    #[inline(always)]
    pub fn energies(&self, member: usize) -> &[f64] {
        &self.energies[member * self.rows.len()..][..self.rows.len()]
    }

    /// t/s of one member.
    #[inline(always)]
    pub fn gain_of(&self, member: usize) -> f64 {
        self.members[member].gain / self.members[member].deflation
    }

    /// Sets a member's scale and correction for its `terms`, and adds its beam to the power of each site of the part.
    #[inline(always)]
    pub fn scale_beam(&mut self, index: usize, terms: SignalTerms, power_w: &mut [f64]) {
        let member = &mut self.members[index];
        let inverse = (member.deflation + terms.quadratic * member.gain).recip();
        (member.scale, member.correction) = (terms.linear * inverse, (member.own_price - terms.quadratic) * inverse);
        let (squared_scale, energies) = (member.scale.norm_sqr(), &self.energies[index * self.rows.len()..]);
        self.rows.iter().zip(energies).for_each(|(rows, energy)| power_w[rows.site] += squared_scale * energy);
    }

    fn bands(&self) -> usize {
        self.dimension.div_ceil(LANES)
    }

    /// Site after site.
    fn pieces(&self) -> Vec<Piece> {
        let of_site = |(place, Rows { span, .. }): (usize, &Rows)| {
            let span = span.clone();
            (span.start / LANES..span.end.div_ceil(LANES)).map(move |band| Piece {
                place,
                band,
                mask: std::array::from_fn(|lane| f64::from(span.contains(&(band * LANES + lane)))),
            })
        };
        self.rows.iter().enumerate().flat_map(of_site).collect()
    }

    /// Each row with its entry of a member's ĝ, in the sites' bases.
    fn estimate(&self, member: usize, moments: &Moments, bases: &[Basis]) -> impl Iterator<Item = (usize, C64)> {
        self.rows.iter().zip(&moments.links[self.members[member].link..]).flat_map(move |(rows, link)| {
            rows.span.clone().zip(bases[rows.node_site].direction(link.pilot).iter().map(move |z| z * link.scale))
        })
    }
}

/// The prices of one QCQP.
#[derive(Clone, Copy)]
pub(super) struct Prices<'a> {
    /// c per served user.
    pub of_user: &'a [f64],
    /// Σₘ cₘvₖₘ per row of the node's variances.
    pub isotropic: &'a [f64],
}

pub(super) struct Block {
    pub frame: Frame,
    algebra: Algebra,
}

enum Algebra {
    Site(Site),
    Cluster(Cluster),
    Wide(Box<Wide>),
}

impl Block {
    /// `links` holds the first link of each member. `reserve` may refuse the number of entries that the block needs.
    pub fn new(
        moments: &Moments,
        rows: Vec<Rows>,
        links: impl Iterator<Item = usize>,
        reserve: impl FnOnce(usize) -> Result<(), Invalid>,
    ) -> Result<Self, Invalid> {
        let member =
            |link: usize| Member { link, place: moments.own.start + moments.links[link].user, ..Member::default() };
        let (members, dimension): (Vec<_>, _) =
            (links.map(member).collect(), rows.last().map_or(0, |last| last.span.end));
        // From about here on the wide form has the fewer operations.
        let is_wide = moments.is_coherent() && !moments.is_correlated() && dimension >= (2 * moments.users).max(20);
        let (width, sites) = (if is_wide { moments.users } else { dimension }, rows.len());
        let terms = if moments.is_coherent() { moments.pilots } else { members.len() };
        reserve(
            dimension * (2 * members.len() + 2 * width + terms)
                + sites * if is_wide { width * members.len() } else { dimension },
        )?;

        let quads = if moments.is_coherent() {
            members.len() * dimension.div_ceil(LANES)
        } else {
            members.len().div_ceil(LANES) * dimension
        };
        let frame = Frame {
            energies: vec![0.0; members.len() * sites],
            solutions: vec![Quad::default(); quads],
            rows,
            members,
            dimension,
        };
        let algebra = match &moments.by_pilot {
            None => Algebra::Site(Site::new(&frame)),
            Some(_) if is_wide => Algebra::Wide(Box::new(Wide::new(&frame, moments.users))),
            Some(by_pilot) => Algebra::Cluster(Cluster::new(&frame, by_pilot.pilots_in_use().len())),
        };
        Ok(Self { frame, algebra })
    }

    /// If its part of the Hessian is a diagonal and terms of rank one: room for those, which is to have this `index`.
    pub fn low_rank_terms(&mut self, index: usize) -> Option<LowRank> {
        if let Algebra::Wide(wide) = &mut self.algebra { Some(wide.low_rank_terms(&self.frame, index)) } else { None }
    }

    /// Copies the estimates, in the sites' bases. `grams` is per site of the part.
    pub fn load_estimates(&mut self, moments: &Moments, bases: &[Basis], grams: &mut [Gram]) {
        match &mut self.algebra {
            Algebra::Site(site) => site.load_estimates(&self.frame, moments, bases),
            Algebra::Cluster(cluster) => cluster.load_estimates(&self.frame, moments, bases),
            Algebra::Wide(wide) => wide.load_estimates(&self.frame, moments, bases, grams),
        }
    }

    /// Forms A.
    #[inline(always)]
    pub fn assemble(
        &mut self,
        simd: impl Simd,
        moments: &Moments,
        prices: Prices<'_>,
        scratch: &mut Scratch,
        watcher: &dyn Watcher,
    ) {
        let (is_alone, frame) = (self.frame.members.len() == 1, &mut self.frame);
        for member in &mut frame.members {
            member.own_price = if is_alone { 0.0 } else { prices.of_user[member.place] };
        }
        match &mut self.algebra {
            Algebra::Site(site) => site.assemble(simd, frame, moments, prices, watcher),
            Algebra::Cluster(cluster) => cluster.assemble(simd, frame, moments, prices, scratch, watcher),
            Algebra::Wide(wide) => wide.assemble(frame, moments, prices),
        }
    }

    /// Finds y, t and s of every member at the part's `multipliers`.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd, multipliers: &[f64], grams: &[Gram], watcher: &dyn Watcher) {
        match &mut self.algebra {
            Algebra::Site(site) => site.solve(simd, &mut self.frame, multipliers, watcher),
            Algebra::Cluster(cluster) => cluster.solve(simd, &mut self.frame, multipliers, watcher),
            Algebra::Wide(wide) => wide.solve(&mut self.frame, multipliers, grams, watcher),
        }
    }

    /// Adds −∂powerₖ/∂λₗ for the block's sites that are not `fixed`.
    #[inline(always)]
    pub fn add_hessian(&mut self, simd: impl Simd, fixed: &[bool], hessian: &mut Hessian, watcher: &dyn Watcher) {
        match &mut self.algebra {
            Algebra::Wide(wide) => wide.add_hessian(&self.frame, fixed, hessian, watcher),
            _ if self.frame.rows.iter().all(|rows| fixed[rows.site]) => {}
            Algebra::Site(site) => site.add_hessian(simd, &self.frame, hessian, watcher),
            Algebra::Cluster(cluster) => cluster.add_hessian(simd, &self.frame, fixed, hessian, watcher),
        }
    }

    /// The cost of solving the block once: n³ or nM², and an overhead in the same unit.
    #[inline(always)]
    pub fn work(&self) -> u64 {
        const OVERHEAD: u64 = 200;
        let n = self.frame.dimension as u64;
        OVERHEAD + n * if let Algebra::Wide(wide) = &self.algebra { (wide.users() as u64).pow(2) } else { n * n }
    }

    /// Writes `scale`·y of one member on one site's `rows`, as antenna weights.
    #[inline(always)]
    pub fn write_beam(&self, member: usize, rows: &Rows, scale: C64, basis: &Basis, weights: &mut [C64]) {
        let Frame { solutions, dimension, .. } = &self.frame;
        if !self.frame.members[member].active {
            weights.fill(C64::ZERO);
        } else if let Algebra::Site(_) = self.algebra {
            basis.expand(
                scale,
                solutions[member / LANES * dimension..][..*dimension].iter().map(|quad| quad.get(member)),
                weights,
            );
        } else if let (Ok(weights), true) =
            (<&mut [C64; LANES]>::try_from(&mut *weights), basis.is_antennas() && rows.span.start.is_multiple_of(LANES))
        {
            let y = &solutions[member * self.frame.bands() + rows.span.start / LANES];
            *weights = [0, 1, 2, 3].map(|lane| scale * y.get(lane));
        } else {
            let y = &solutions[member * self.frame.bands()..];
            basis.expand(scale, rows.span.clone().map(|row| y[row / LANES].get(row)), weights);
        }
    }
}
