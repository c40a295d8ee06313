//! What one node optimises, and a point on its way.

use std::sync::Arc;

use super::objectives::{self, Utility};
use super::{Bundle, Effects, Moments, Qcqp, Reception, SignalTerms};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::training::Band;
use crate::{C64, Invalid, Settings};

/// The KKT residual to which Algorithm 2's QCQPs are solved. The iteration counts need about 1e-8 to be exact.
pub(crate) const TOLERANCE: f64 = 1e-9;
/// A user below this SINR is switched off, before its numbers decay into denormals.
const STARVED_SINR: f64 = 1e-60;

/// A node's beams with all that follows from them.
#[derive(Clone)]
pub(crate) struct Point {
    /// In √W: user after user, and within a user site after site.
    pub beams: Vec<C64>,
    pub effects: Effects,
    /// Per own user: the noise, and the interference from other nodes when they last spoke.
    pub outside_w: Vec<f64>,
}

impl Point {
    /// Multiplies every node's power by `factor`. `outside_w` must not hold the noise yet.
    pub fn scale_power(&mut self, factor: f64) {
        let Self { beams, effects: Effects { signal, power_w, leaks_w, .. }, outside_w } = self;
        beams.iter_mut().chain(signal).for_each(|amplitude| *amplitude *= factor.sqrt());
        power_w.iter_mut().chain(leaks_w).chain(outside_w).for_each(|power_w| *power_w *= factor);
    }

    /// Copies without allocating.
    pub fn copy_from(&mut self, other: &Self) {
        self.beams.copy_from_slice(&other.beams);
        self.effects.signal.copy_from_slice(&other.effects.signal);
        self.effects.power_w.copy_from_slice(&other.effects.power_w);
        self.effects.leaks_w.copy_from_slice(&other.effects.leaks_w);
        self.outside_w.copy_from_slice(&other.outside_w);
    }
}

/// A node's estimates, its solver and what its users' rates are worth. Users are counted within the node.
pub(crate) struct Problem {
    /// Of a bundle's middle subcarrier.
    pub moments: Moments,
    pub bundle: Option<Bundle>,
    pub qcqp: Qcqp,
    /// Of the next QCQP.
    pub terms: Vec<SignalTerms>,
    pub weights: Vec<f64>,
    /// The objective's, and the one that the present round climbs.
    objective: Arc<dyn Utility>,
    utility: Arc<dyn Utility>,
}

impl Problem {
    /// That of `node` on the subcarriers of a `band`.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        band: Band<'_>,
    ) -> Result<Self, Invalid> {
        let moments = Moments::new(network, plan, settings, node, band.middle())?;
        let weights = objectives::weights(network, settings, network.roster().users_of(node));
        let (qcqp, terms) = (Qcqp::new(&moments)?, vec![SignalTerms::default(); weights.len()]);
        let (bundle, objective) = (Bundle::new(network, plan, settings, node, band)?, objectives::utility(settings));
        Ok(Self { moments, bundle, qcqp, terms, weights, utility: objective.clone(), objective })
    }

    /// The point w = 0, with this noise and interference per own user.
    pub fn silence(&self, outside_w: Vec<f64>) -> Point {
        Point { beams: vec![C64::ZERO; self.moments.beam_length()], effects: self.moments.silence(), outside_w }
    }

    /// Works out the effects of the beams of `point`.
    pub fn apply(&self, point: &mut Point) {
        match &self.bundle {
            Some(bundle) => drop(bundle.apply(point)),
            None => self.moments.apply(&point.beams, 0..self.moments.users, &mut point.effects),
        }
    }

    /// Chooses the utility for a start's round number `round`, from 0.
    pub fn enter_round(&mut self, round: u32) {
        self.utility = self.objective.milder(round).unwrap_or_else(|| self.objective.clone());
    }

    pub fn steepness(&self) -> f64 {
        self.utility.steepness()
    }

    /// A user's term of the objective.
    pub fn objective(&self, user: usize, rate: f64) -> f64 {
        self.weights[user] * self.objective.value(rate)
    }

    /// Takes in a new `band`, which is no wider than the first.
    pub fn observe(&mut self, network: &Network, plan: &Plan, band: Band<'_>) -> Result<(), Invalid> {
        self.moments.observe(network, plan, band.middle())?;
        self.qcqp.load_estimates(&self.moments);
        self.bundle.iter_mut().try_for_each(|bundle| bundle.observe(network, plan, band))
    }

    pub fn users(&self) -> std::ops::Range<usize> {
        0..self.weights.len()
    }

    pub fn reception(&self, point: &Point, user: usize) -> Reception {
        let disturbance_w = point.effects.leaks_w[self.moments.own.start + user] + point.outside_w[user];
        Reception { signal: point.effects.signal[user], disturbance_w }
    }

    /// weight·U(rate).
    pub fn utility(&self, user: usize, rate: f64) -> f64 {
        self.weights[user] * self.utility.value(rate)
    }

    /// The sum of that over the own users at `point`.
    pub fn own_utility(&self, point: &Point) -> f64 {
        self.users().map(|user| self.utility(user, self.reception(point, user).rate())).sum()
    }

    /// The size against which a gain in the objective is judged, at `point`.
    pub fn unit(&self, point: &Point) -> f64 {
        self.users().map(|user| self.weights[user] * self.utility.unit(self.reception(point, user).rate())).sum()
    }

    /// weight·U′ and −weight·U″; 0 for a starved user.
    pub fn slopes(&self, user: usize, at: &Reception) -> (f64, f64) {
        let (slope, concavity) = if at.sinr() < STARVED_SINR { (0.0, 0.0) } else { self.utility.slopes(at.rate()) };
        (self.weights[user] * slope, self.weights[user] * concavity)
    }

    /// weight·U′ at `rate`.
    pub fn slope_at(&self, user: usize, rate: f64) -> f64 {
        self.weights[user] * self.utility.slopes(rate).0
    }

    /// Sets the terms of the next QCQP, and the own users' `prices`, to have the objective's gradient at `point`.
    pub fn linearise(&mut self, point: &Point, relaxation: f64, prices: &mut [f64]) {
        for (user, price) in prices.iter_mut().enumerate() {
            let at = self.reception(point, user);
            (*price, self.terms[user]) = at.terms(self.slopes(user, &at), relaxation);
        }
    }
}
