//! What one node optimises, and a point on its way.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::objectives::{self, Utility};
use super::streams::Streams;
use super::{Bundle, Effects, Moments, Qcqp, Reception, SignalTerms, matched_filters};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::training::Band;
use crate::{C64, Invalid, Key, Settings};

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
        self.effects.signal.clone_from(&other.effects.signal);
        self.effects.own_leaks_w.clone_from(&other.effects.own_leaks_w);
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
    /// If users have several antennas, the moments are those of the antennas, and it has no QCQP of its own.
    pub streams: Option<Streams>,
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
        let (users, streams) = (network.by_user(), Streams::new(network, settings, node));
        let weights = objectives::weights(users, settings, users.roster().users_of(node));
        let qcqp = if streams.is_some() { Qcqp::default() } else { Qcqp::new(&moments)? };
        let (bundle, objective) = (Bundle::new(network, plan, settings, node, band)?, objectives::utility(settings));
        let terms = vec![SignalTerms::default(); weights.len()];
        Ok(Self { moments, bundle, streams, qcqp, terms, weights, utility: objective.clone(), objective })
    }

    /// A problem whose users are this one's streams, before they have receivers and weights.
    pub fn of_streams(&self) -> Result<Self, Invalid> {
        let (moments, bundle, streams) = (self.moments.clone(), self.bundle.clone(), self.moments.own.len());
        let (qcqp, terms, weights) = (Qcqp::new(&moments)?, vec![SignalTerms::default(); streams], vec![0.0; streams]);
        let (objective, utility) = (self.objective.clone(), self.utility.clone());
        Ok(Self { moments, bundle, streams: None, qcqp, terms, weights, objective, utility })
    }

    /// Climbs the utility that the `whole` problem does.
    pub fn follow(&mut self, whole: &Self) {
        self.utility = whole.utility.clone();
    }

    /// Gives a `user` the weight with which its utility has this `slope` at this `rate`.
    pub fn weigh(&mut self, user: usize, slope: f64, rate: f64) {
        self.weights[user] = slope / self.utility.slopes(rate).0;
    }

    /// The moments of each subcarrier.
    pub fn subcarriers(&self) -> &[Moments] {
        self.bundle.as_ref().map_or(std::slice::from_ref(&self.moments), Bundle::subcarriers)
    }

    /// The point w = 0, with this noise and interference per own user.
    pub fn silence(&self, outside_w: Vec<f64>) -> Point {
        let beams = vec![C64::ZERO; self.moments.beam_length()];
        let mut point = Point { beams, effects: self.moments.silence(), outside_w };
        self.streams.iter().for_each(|_| self.apply(&mut point));
        point
    }

    /// Moves `point` to the [`matched_filters`] of this `start`.
    pub fn match_filters(&self, key: Key, start: u32, point: &mut Point) {
        matched_filters(&self.moments, key, start, &mut point.beams);
        self.streams.iter().for_each(|streams| streams.limit(&self.moments, &mut point.beams));
        self.apply(point);
    }

    /// Works out the effects of the beams of `point`.
    pub fn apply(&self, point: &mut Point) {
        match (&self.streams, &self.bundle) {
            (Some(streams), _) => streams.apply(self.subcarriers(), &point.beams, &mut point.effects),
            (None, Some(bundle)) => drop(bundle.apply(point)),
            (None, None) => self.moments.apply(&point.beams, 0..self.moments.users, &mut point.effects),
        }
    }

    /// A number for each of these `places` as a point or a price has it: with streams, on the diagonals of matrices.
    pub fn on_diagonals<'a>(&self, places: Range<usize>, values: &'a [f64]) -> Cow<'a, [f64]> {
        let Some(diagonal) = self.streams.as_ref().map(|streams| &streams.diagonal[places]) else {
            return values.into();
        };
        let mut numbers = vec![0.0; diagonal.last().map_or(0, |last| last + 1 - diagonal[0])];
        diagonal.iter().zip(values).for_each(|(number, &value)| numbers[number - diagonal[0]] = value);
        numbers.into()
    }

    /// The inverse of [`on_diagonals`](Self::on_diagonals).
    pub fn diagonals<'a>(&self, places: Range<usize>, numbers: &'a [f64]) -> Cow<'a, [f64]> {
        let Some(diagonal) = self.streams.as_ref().map(|streams| &streams.diagonal[places]) else {
            return numbers.into();
        };
        diagonal.iter().map(|number| numbers[number - diagonal[0]]).collect()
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
    pub fn observe(&mut self, network: &Network, plan: &Plan, band: Band<'_>) {
        self.moments.observe(network, plan, band.middle());
        self.qcqp.load_estimates(&self.moments);
        self.bundle.iter_mut().for_each(|bundle| bundle.observe(network, plan, band));
    }

    pub fn users(&self) -> Range<usize> {
        0..self.weights.len()
    }

    /// Of all its streams, in nats.
    pub fn rate(&self, point: &Point, user: usize) -> f64 {
        match &self.streams {
            Some(streams) => streams.rates(point, user).iter().sum(),
            None => self.reception(point, user).rate(),
        }
    }

    /// The rate in each own place, with this `reserve_w` on top of the outside disturbance.
    pub fn write_rates(&self, point: &Point, reserve_w: &[f64], rates: &mut [f64]) {
        let Some(streams) = &self.streams else {
            let of_user = |(user, rate): (usize, &mut f64)| {
                let at = self.reception(point, user);
                *rate = Reception { disturbance_w: at.disturbance_w + reserve_w[user], ..at }.rate();
            };
            return rates.iter_mut().enumerate().for_each(of_user);
        };
        let mut point = point.clone();
        point.outside_w.iter_mut().zip(reserve_w).for_each(|(outside_w, reserve_w)| *outside_w += reserve_w);
        self.users().for_each(|user| rates[streams.places_of(user)].copy_from_slice(&streams.rates(&point, user)));
    }

    /// Of a user with one antenna.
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
        self.users().map(|user| self.utility(user, self.rate(point, user))).sum()
    }

    /// The size against which a gain in the objective is judged, at `point`.
    pub fn unit(&self, point: &Point) -> f64 {
        self.users().map(|user| self.weights[user] * self.utility.unit(self.rate(point, user))).sum()
    }

    /// weight·U′ and −weight·U″; 0 for a starved user.
    pub fn slopes(&self, user: usize, at: &Reception) -> (f64, f64) {
        let (slope, concavity) = if at.sinr() < STARVED_SINR { (0.0, 0.0) } else { self.utility.slopes_at(at) };
        (self.weights[user] * slope, self.weights[user] * concavity)
    }

    /// weight·U′ at `rate`.
    pub fn slope_at(&self, user: usize, rate: f64) -> f64 {
        self.weights[user] * self.utility.slopes(rate).0
    }

    /// With streams: writes the own users' `prices` at `point`, and the `equalisers` that they follow from.
    pub fn price_streams(&self, point: &Point, equalisers: &mut Vec<(C64, f64)>, prices: &mut [f64]) {
        let (Some(streams), mut own) = (&self.streams, Vec::new()) else { return };
        equalisers.clear();
        for user in self.users() {
            let slope = self.slope_at(user, self.rate(point, user));
            streams.equalise(point, user, slope, &mut own, &mut prices[streams.numbers_of(user)]);
            equalisers.append(&mut own);
        }
    }

    /// Sets the terms of the next QCQP, and the own users' `prices`, to have the objective's gradient at `point`.
    pub fn linearise(&mut self, point: &Point, relaxation: f64, prices: &mut [f64]) {
        for (user, price) in prices.iter_mut().enumerate() {
            let at = self.reception(point, user);
            (*price, self.terms[user]) = at.terms(self.slopes(user, &at), relaxation);
        }
    }
}
