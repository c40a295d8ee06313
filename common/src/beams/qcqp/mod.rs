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
use super::kernels::vectorised;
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
    parallel: bool,
}

impl Qcqp {
    pub fn new(moments: &Moments) -> Result<Self, Invalid> {
        /// Fewer parts than this are done before another thread wakes.
        const PARALLEL_PARTS: usize = 64;
        let bases: Vec<Basis> = (0..moments.sites.len()).map(|site| Basis::new(moments, site)).collect();
        let parts = part::split(moments, &bases)?;
        Ok(Self { parallel: parts.len() >= PARALLEL_PARTS, bases, parts })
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
        let solve = |part: &mut Part| {
            part.assemble(moments, prices, demands);
            part.maximise_dual(tolerance)
        };
        let residual = if self.parallel {
            self.parts.par_iter_mut().map(solve).reduce(|| 0.0, f64::max)
        } else {
            self.parts.iter_mut().map(solve).fold(0.0, f64::max)
        };
        vectorised!(|_| for part in &self.parts {
            part.write_beams(moments, &self.bases, beams);
        });
        residual
    }
}
