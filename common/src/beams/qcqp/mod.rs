//! One node's QCQP, equation 35, solved through its dual.
//!
//! minimise Σᵢ wᵢᴴFᵢwᵢ − 2·Re(bᵢ*·ĝᵢᴴwᵢ) subject to each site's power limit,
//! with Fᵢ = κᵢ·ĝᵢĝᵢᴴ + cᵢ·Eᵢ + Σ_{m ≠ i} cₘ·Gᵢₘ.
//!
//! Algorithm 2 has κ = c = β|f|² and b = βf. With a multiplier λₖ per site, wᵢ = bᵢ·(Fᵢ + Λᵢ)⁻¹ĝᵢ.
//! The problem falls into independent [`part`]s, whose matrices fall into small [`block`]s in each site's [`basis`].

mod basis;
mod block;
mod dual;
mod envelope;
mod hermitian;
mod part;
mod quad;

use rayon::prelude::*;

use super::Moments;
use super::by_pilot::ByPilot;
use super::simd::{Lanes, vectorised};
use crate::{C64, Invalid};
use basis::Basis;
use part::Part;

/// A user's terms in the QCQP, besides its price c.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// κ, in 1/W.
    pub curvature: f64,
    /// b, in 1/√W.
    pub drive: C64,
}

/// The solver, with its scratch space and the last multipliers as a warm start.
pub(crate) struct Qcqp {
    bases: Vec<Basis>,
    parts: Vec<Part>,
    /// Σₘ cₘvₖₘ per site: the part of F that has no direction.
    diffuse: Vec<f64>,
    /// One for each task of parts.
    scratches: Vec<Scratch>,
}

/// Parts that one thread solves in a row. Fewer are done before another thread wakes.
const TASK_PARTS: usize = 64;

/// What forming a block's matrix needs.
#[derive(Clone)]
struct Scratch {
    /// The prices by pilot, of which a block may hide its own user's for a moment.
    prices: Vec<Lanes>,
    /// An entry per pilot.
    weights: Vec<f64>,
}

impl Qcqp {
    pub fn new(moments: &Moments) -> Result<Self, Invalid> {
        let bases: Vec<Basis> = (0..moments.sites.len()).map(|site| Basis::new(moments, site)).collect();
        let parts = part::split(moments, &bases)?;
        let prices = vec![Lanes::default(); moments.by_pilot.as_ref().map_or(0, ByPilot::width)];
        let scratches = vec![Scratch { prices, weights: vec![0.0; moments.pilots] }; parts.len().div_ceil(TASK_PARTS)];
        Ok(Self { diffuse: vec![0.0; bases.len()], scratches, bases, parts })
    }

    /// Writes the optimal beams for `prices` (c per user slot) and `demands` (per own user). They keep the power
    /// limits whatever the accuracy. Returns the KKT residual, at most `tolerance` unless rounding prevents it.
    pub fn solve(
        &mut self,
        moments: &Moments,
        prices: &[f64],
        demands: &[Demand],
        tolerance: f64,
        beams: &mut [C64],
    ) -> f64 {
        moments.variances.multiply(prices, &mut self.diffuse);
        let task = |(parts, scratch): (&mut [Part], &mut Scratch)| {
            moments.by_pilot.iter().for_each(|by_pilot| by_pilot.spread(prices.iter().copied(), &mut scratch.prices));
            let solve = |part: &mut Part| {
                part.assemble(moments, prices, &self.diffuse, demands, scratch);
                part.maximise_dual(tolerance)
            };
            parts.iter_mut().map(solve).fold(0.0, f64::max)
        };
        let residual = match &mut self.scratches[..] {
            [] => 0.0,
            [scratch] => task((&mut self.parts, scratch)),
            scratches => self.parts.par_chunks_mut(TASK_PARTS).zip(scratches).map(task).reduce(|| 0.0, f64::max),
        };
        vectorised!(|_| for part in &self.parts {
            part.write_beams(moments, &self.bases, beams);
        });
        residual
    }
}
