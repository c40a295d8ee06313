//! One node's quadratically constrained quadratic program (QCQP), equation 35, solved through its dual.
//!
//! minimise Σᵢ wᵢᴴFᵢwᵢ − 2·Re(bᵢ*·ĝᵢᴴwᵢ) subject to each site's power limit,
//! with Fᵢ = κᵢ·ĝᵢĝᵢᴴ + cᵢ·Eᵢ + Σ_{m ≠ i} cₘ·Gᵢₘ.
//!
//! Algorithm 2 has κ = c = β|f|² and b = βf. With a multiplier λₖ per site, wᵢ = bᵢ·(Fᵢ + Λᵢ)⁻¹ĝᵢ.
//!
//! | File | Job |
//! |---|---|
//! | [`part`] | Splits the node into independent problems, and gives their beams and powers at one λ |
//! | [`dual`] | Searches for the λ that meets the power limits |
//! | [`block`] | The matrices that users share. It has the guide to the algebra |
//! | [`basis`] | Shrinks a site to the directions that it knows |
//! | [`hermitian`], [`tiles`] | Complex factors: with four right-hand sides at a time, and with four rows |
//! | [`hessian`], [`envelope`] | The dual's Hessian |

mod basis;
mod block;
mod dual;
mod envelope;
mod hermitian;
mod hessian;
mod part;
#[cfg(test)]
mod tests;
mod tiles;

use rayon::prelude::*;

use super::by_pilot::ByPilot;
use super::simd::{Lanes, vectorised};
use super::{Moments, SiteMoments};
use crate::{C64, Invalid, Watcher};
use basis::Basis;
use block::Prices;
use part::Part;

/// The KKT residual that stands for a computation which gave no number. Unlike NaN it survives `max` and JSON.
pub(crate) const FAILED: f64 = f64::MAX;

/// Parts that one thread solves in a row. Fewer are done before another thread wakes.
const TASK_PARTS: usize = 64;

/// How a user's own signal x = ĝᴴw enters the QCQP: as κ|x|² − 2·Re(b*x).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SignalTerms {
    /// κ, in 1/W.
    pub quadratic: f64,
    /// b, in 1/√W.
    pub linear: C64,
}

/// The solver, with its scratch space and the last multipliers as a warm start.
#[derive(Default)]
pub(crate) struct Qcqp {
    bases: Vec<Basis>,
    parts: Vec<Part>,
    /// Σₘ cₘvₖₘ per site, in 1/W: the part of F that has no direction. With covariances, Σₘ cₘVₖₘ packed.
    isotropic: Vec<f64>,
    /// One for each task of parts.
    scratches: Vec<Scratch>,
}

/// What forming a block's matrix needs.
#[derive(Clone)]
struct Scratch {
    /// The prices by pilot, of which a block may hide its own user's for a moment.
    prices: Vec<Lanes>,
    /// A lane per pilot in use.
    weights: Vec<Lanes>,
}

impl Qcqp {
    pub fn new(moments: &Moments) -> Result<Self, Invalid> {
        let bases: Vec<Basis> = (0..moments.sites.len()).map(|site| Basis::new(moments, site)).collect();
        let parts = part::split(moments, &bases)?;
        let [prices, weights] =
            [moments.dense_by_pilot().map(ByPilot::width), moments.by_pilot.as_ref().map(ByPilot::groups)]
                .map(|length| vec![Lanes::default(); length.unwrap_or(0)]);
        let scratches = vec![Scratch { prices, weights }; parts.len().div_ceil(TASK_PARTS)];
        Ok(Self { isotropic: vec![0.0; moments.variance_rows()], scratches, bases, parts })
    }

    /// Takes in the new estimates of the `moments` that it was made for.
    pub fn load_estimates(&mut self, moments: &Moments) {
        self.bases.iter_mut().zip(&moments.sites).for_each(|(basis, site)| basis.load(site));
        self.parts.iter_mut().for_each(|part| part.load_estimates(moments, &self.bases));
    }

    /// Writes the optimal beams for `prices` (c per served user) and `terms` (per own user). They keep the power
    /// limits whatever the accuracy. Returns the KKT residual, at most `tolerance` unless rounding prevents it.
    ///
    /// If the `watcher` stops the work, or the residual is [`FAILED`], `beams` stay as they were.
    pub fn solve(
        &mut self,
        moments: &Moments,
        prices: &[f64],
        terms: &[SignalTerms],
        tolerance: f64,
        watcher: &dyn Watcher,
        beams: &mut [C64],
    ) -> Option<f64> {
        self.solve_parts(moments, prices, terms, watcher, beams, &|part| part.maximise_dual(tolerance, watcher))
    }

    /// As [`solve`](Self::solve), but at given `multipliers` (λ per own site), whatever the powers then are.
    pub fn solve_at(
        &mut self,
        moments: &Moments,
        prices: &[f64],
        terms: &[SignalTerms],
        multipliers: &[f64],
        watcher: &dyn Watcher,
        beams: &mut [C64],
    ) -> Option<f64> {
        self.solve_parts(moments, prices, terms, watcher, beams, &|part| part.evaluate_at(multipliers, watcher))
    }

    /// λ per own site in the last problem, unless there was none.
    pub fn multipliers(&self) -> Option<Vec<f64>> {
        let mut multipliers = vec![0.0; self.bases.len()];
        for part in &self.parts {
            part.sites.iter().zip(&part.multipliers).for_each(|(&site, &multiplier)| multipliers[site] = multiplier);
        }
        self.parts.iter().any(|part| part.is_warm).then_some(multipliers)
    }

    /// Σₘ cₘvₖₘ of an own site in the last problem, in 1/W; 0 with covariances, which may be singular.
    pub fn isotropic(&self, moments: &Moments, site: usize) -> f64 {
        if moments.is_correlated() { 0.0 } else { self.isotropic[site] }
    }

    /// Σₖ Pₖ·(what the floor under a site's diagonal added to it) in the last problem, which had these `prices`. To the
    /// beams that is as much more λ.
    pub fn floor_budget(&self, moments: &Moments, prices: &[f64]) -> f64 {
        let of_site = |(k, site): (usize, &SiteMoments)| {
            let isotropic = self.isotropic[site.variance_rows.clone()].iter().step_by(site.antennas + 1).sum::<f64>();
            let floor = block::floor(moments.directed_trace(k, prices) + isotropic, site.max_power_w);
            site.max_power_w * (floor - self.isotropic(moments, k)).max(0.0)
        };
        moments.sites.iter().enumerate().map(of_site).fold(0.0, |sum, budget| sum + budget)
    }

    fn solve_parts(
        &mut self,
        moments: &Moments,
        prices: &[f64],
        terms: &[SignalTerms],
        watcher: &dyn Watcher,
        beams: &mut [C64],
        solve_part: &(dyn Fn(&mut Part) -> f64 + Sync),
    ) -> Option<f64> {
        moments.weigh_variances(prices, &mut self.isotropic);
        let task = |(parts, scratch): (&mut [Part], &mut Scratch)| {
            moments
                .dense_by_pilot()
                .iter()
                .for_each(|by_pilot| by_pilot.spread(prices.iter().copied(), &mut scratch.prices));
            let solve = |part: &mut Part| {
                part.assemble(moments, Prices { of_user: prices, isotropic: &self.isotropic }, terms, scratch, watcher);
                solve_part(part)
            };
            parts.iter_mut().take_while(|_| !watcher.is_stopped()).map(solve).fold(0.0, f64::max)
        };
        let residual = match &mut self.scratches[..] {
            [] => 0.0,
            [scratch] => task((&mut self.parts, scratch)),
            scratches => self.parts.par_chunks_mut(TASK_PARTS).zip(scratches).map(task).reduce(|| 0.0, f64::max),
        };
        if watcher.is_stopped() {
            return None;
        }
        if residual < FAILED {
            vectorised!(|_| for part in &self.parts {
                part.write_beams(moments, &self.bases, beams);
            });
        }
        Some(residual)
    }
}
