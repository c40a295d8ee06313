//! Sites that are joined through shared users: an independent QCQP, and its beams at given multipliers.

mod split;

pub(super) use split::split;

use std::ops::Range;

use super::basis::Basis;
use super::block::{Block, Frame, Gram, Prices};
use super::dual::Search;
use super::{FAILED, Scratch, SignalTerms};
use crate::beamforming::simd::vectorised;
use crate::beamforming::{Moments, energy};
use crate::{C64, Watcher};

/// A multiplier that changed by a factor in this range is taken to drift steadily, not to jump.
const STEADY_DRIFT: Range<f64> = 0.7..1.3;

pub(super) struct PartUser {
    /// The user, counted within the node.
    index: usize,
    /// Its entries of [`Part::memberships`].
    memberships: Range<usize>,
    pub terms: SignalTerms,
    /// Q = ĝᴴ(F + Λ − κĝĝᴴ)⁻¹ĝ in W, so that ĝᴴw = b·Q / (1 + κQ). It is Σ t/s over the user's blocks.
    pub gain: f64,
    /// Q where the search's present step began.
    pub gain_before: f64,
}

impl PartUser {
    fn is_active(&self) -> bool {
        self.terms.linear != C64::ZERO
    }
}

pub(super) struct Part {
    /// Per site, in breadth-first order. That keeps the Hessian's envelope narrow.
    pub sites: Vec<usize>,
    pub max_power_w: Vec<f64>,
    /// λ, in 1/W.
    pub multipliers: Vec<f64>,
    /// The power of each site at λ.
    pub power_w: Vec<f64>,
    pub users: Vec<PartUser>,
    pub search: Search,
    /// Whether λ is the answer to an earlier problem, and so a good start.
    pub is_warm: bool,
    /// The [`Block::work`] of all evaluations so far, and of one that solves every block.
    pub work: u64,
    pub evaluation_work: u64,
    /// λ of the problem before that one.
    earlier: Vec<f64>,
    blocks: Vec<Block>,
    /// Whether some user is a member of several blocks, as under the paper's model.
    has_joint_blocks: bool,
    /// Per site, if some block is wide.
    grams: Vec<Gram>,
    /// Block and member, user after user.
    memberships: Vec<(usize, usize)>,
}

impl Part {
    /// Takes in new estimates.
    pub fn load_estimates(&mut self, moments: &Moments, bases: &[Basis]) {
        self.grams.iter_mut().for_each(|gram| gram.is_current = false);
        self.blocks.iter_mut().for_each(|block| block.load_estimates(moments, bases, &mut self.grams));
    }

    /// Takes in a new problem, and chooses the multipliers to start from.
    pub fn assemble(
        &mut self,
        moments: &Moments,
        prices: Prices<'_>,
        terms: &[SignalTerms],
        scratch: &mut Scratch,
        watcher: &dyn Watcher,
    ) {
        for user in &mut self.users {
            user.terms = terms[user.index];
            for &(block, member) in &self.memberships[user.memberships.clone()] {
                self.blocks[block].frame.members[member].active = user.is_active();
            }
        }
        vectorised!(|simd| for block in &mut self.blocks {
            block.assemble(simd, moments, prices, scratch, watcher);
        });
        if self.is_warm { self.extrapolate_multipliers() } else { self.guess_multipliers(moments) }
    }

    /// Once Algorithm 2 has settled, each λ drifts by a steady factor. Following it saves a Newton step.
    fn extrapolate_multipliers(&mut self) {
        for (multiplier, earlier) in self.multipliers.iter_mut().zip(&mut self.earlier) {
            let drift = *multiplier / std::mem::replace(earlier, *multiplier);
            if STEADY_DRIFT.contains(&drift) {
                *multiplier *= drift;
            }
        }
    }

    /// λₖ = √(Σᵢ |bᵢ|²‖ĝₖᵢ‖² / Pₖ), the answer for F = 0. Algorithm 2 starts very near that.
    fn guess_multipliers(&mut self, moments: &Moments) {
        self.multipliers.fill(0.0);
        self.earlier.fill(0.0);
        for user in &self.users {
            for &(block, member) in &self.memberships[user.memberships.clone()] {
                let Frame { rows, members, .. } = &self.blocks[block].frame;
                for (rows, link) in rows.iter().zip(&moments.links[members[member].link..]) {
                    let strength = link.scale.powi(2) * energy(moments.sites[link.site].direction(link.pilot));
                    self.multipliers[rows.site] += user.terms.linear.norm_sqr() * strength;
                }
            }
        }
        self.multipliers.iter_mut().zip(&self.max_power_w).for_each(|(sum, limit)| *sum = (*sum / limit).sqrt());
    }

    /// Finds the beams and powers at the present multipliers of the `n` sites. With `changed`, only that site's has moved.
    #[inline(always)]
    pub fn evaluate(&mut self, n: usize, changed: Option<usize>, watcher: &dyn Watcher) {
        self.solve_blocks(changed, watcher);
        self.power_w[..n].fill(0.0);
        if self.has_joint_blocks {
            return self.scale_joint_beams();
        }
        let power_w = &mut self.power_w[..n];
        for (user, &(block, place)) in self.users.iter_mut().zip(&self.memberships).filter(|(user, _)| user.is_active())
        {
            let frame = &mut self.blocks[block].frame;
            user.gain = frame.gain_of(place);
            frame.scale_beam(place, user.terms, power_w);
        }
    }

    #[inline(never)]
    fn solve_blocks(&mut self, changed: Option<usize>, watcher: &dyn Watcher) {
        vectorised!(|simd| for block in &mut self.blocks {
            if changed.is_none_or(|site| block.frame.rows.iter().any(|rows| rows.site == site)) {
                block.solve(simd, &self.multipliers, &self.grams, watcher);
                self.work += block.work();
            }
        });
    }

    fn scale_joint_beams(&mut self) {
        for user in self.users.iter_mut().filter(|user| user.is_active()) {
            let (memberships, terms) = (&self.memberships[user.memberships.clone()], user.terms);
            user.gain =
                memberships.iter().fold(0.0, |sum, &(block, place)| sum + self.blocks[block].frame.gain_of(place));
            for &(block, place) in memberships {
                // Sherman–Morrison again: to this block, the user's other blocks only scale κ and b by one share.
                let frame = &mut self.blocks[block].frame;
                let share = (1.0 + terms.quadratic * (user.gain - frame.gain_of(place))).recip();
                let terms = SignalTerms { quadratic: terms.quadratic * share, linear: terms.linear * share };
                frame.scale_beam(place, terms, &mut self.power_w);
            }
        }
    }

    /// Finds the beams at the `multipliers` of the node's sites, to be written with no regard to the power limits.
    pub fn evaluate_at(&mut self, multipliers: &[f64], watcher: &dyn Watcher) -> f64 {
        self.multipliers.iter_mut().zip(&self.sites).for_each(|(own, &site)| *own = multipliers[site]);
        self.evaluate(self.sites.len(), None, watcher);
        let total_w: f64 = self.power_w.iter_mut().map(std::mem::take).sum();
        if total_w.is_finite() { 0.0 } else { FAILED }
    }

    /// Forms −∂power/∂λ between the sites that are not fixed.
    #[inline(always)]
    pub fn form_hessian(&mut self, n: usize, watcher: &dyn Watcher) {
        self.search.hessian.clear(n);
        self.add_hessian(watcher);
    }

    #[inline(never)]
    fn add_hessian(&mut self, watcher: &dyn Watcher) {
        let Search { hessian, fixed, .. } = &mut self.search;
        vectorised!(|simd| for block in &mut self.blocks {
            block.add_hessian(simd, fixed, hessian, watcher);
        });
        if !self.has_joint_blocks {
            return;
        }
        // Between two blocks of one user only its own κĝĝᴴ couples. Such blocks have one site each, and add
        // −2κ|b|² / (1 + κQ)³ · ∂Q/∂λₖ · ∂Q/∂λₗ, where ∂Q/∂λₖ = −‖yₖ/s‖².
        for user in self.users.iter().filter(|user| user.memberships.len() > 1 && user.is_active()) {
            let SignalTerms { quadratic, linear } = user.terms;
            let damping = (1.0 + quadratic * user.gain).recip();
            let weight = -2.0 * (quadratic * damping) * (linear * damping).norm_sqr();
            let slope = |&(block, member): &(usize, usize)| {
                let block: &Frame = &self.blocks[block].frame;
                (block.rows[0].site, block.energies(member)[0] / block.members[member].deflation.powi(2))
            };
            let memberships = &self.memberships[user.memberships.clone()];
            for (place, (k, slope_k)) in memberships.iter().map(slope).enumerate() {
                for (l, slope_l) in memberships[..place].iter().map(slope).filter(|&(l, _)| !fixed[k] && !fixed[l]) {
                    hessian.add(k, l, weight * slope_k * slope_l);
                }
            }
        }
    }

    /// Writes the part's beams, scaled down where a site is over its limit. A block's sites share one factor: at a high SINR
    /// even a small difference between theirs would fill in the beams' nulls.
    #[inline(always)]
    pub fn write_beams(&self, moments: &Moments, bases: &[Basis], beams: &mut [C64]) {
        for block in &self.blocks {
            let rooms = block.frame.rows.iter().map(|rows| self.max_power_w[rows.site] / self.power_w[rows.site]);
            let back_off = rooms.fold(1.0, |least, room| if room < least { room } else { least }).sqrt();
            for (offset, rows) in block.frame.rows.iter().enumerate() {
                for (place, member) in block.frame.members.iter().enumerate() {
                    let weights = &mut beams[moments.links[member.link + offset].span.clone()];
                    block.write_beam(place, rows, member.scale * back_off, &bases[rows.node_site], weights);
                }
            }
        }
    }
}
