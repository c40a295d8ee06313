//! One node of the tracking protocol.

use std::sync::Arc;

use super::average::Average;
use super::means::{Means, RATE_SMOOTHING};
use super::{News, prior};
use crate::beamforming::objectives::{self, Utility};
use crate::beamforming::{Ascent, Filled, Goal, Point, Problem, ROUGH_TOLERANCE, StepRule, Wideband};
use crate::network::{Contact, Network, NodeId};
use crate::pilots::Plan;
use crate::rounds::is_heavy;
use crate::training::{Band, Heard};
use crate::{C64, Invalid, Key, Objective, Settings, Watcher};

/// The share of a peer's prices that a node heeds. A mean price times a mean leak overstates what the leak costs. At
/// the full price all nodes would give way to each other, until their powers had sunk into the noise.
pub(super) const HEEDED_SHARE: f64 = 0.9;
/// A silent user's price is 0, so no peer spares it, and it stays silent. For some slots now and then it therefore
/// bids what it would gain if the peers took back this share of their leaks. A lasting bid would cost them too much.
const SPARED_SHARE: f64 = 0.98;
const BID_SLOTS: f64 = 60.0;
const BID_EVERY: f64 = 1_000.0;
/// A peer whose news is so many slots later than usual was away. It has not heard the bids, so they begin anew.
const AWAY_SLOTS: f64 = 20.0;
/// If the users' space solves less than one subcarrier in so many, it is left alone for so many slots.
const WORTHWHILE: usize = 6;
const REST_SLOTS: usize = 16;

/// A BBU pool or an MBS. A slot is [`design`](Self::design), then [`end_slot`](Self::end_slot).
/// On fresh pilots and one subcarrier, neither allocates, unless users have several antennas.
///
/// Each antenna of a user has a price and a leak in the news. They are the diagonals of the matrices that a round would
/// send, whose other entries change with the fading.
pub struct Tracker {
    pub(super) network: Arc<Network>,
    plan: Arc<Plan>,
    settings: Settings,
    pub(super) id: NodeId,
    pub(super) contacts: Vec<Contact>,
    /// Per own place: the noise, and that with the peers' leaks.
    pub(super) noise_w: Vec<f64>,
    outside_w: Vec<f64>,
    is_heavy: bool,
    /// It maximises a weighted sum, whose weights follow the objective's slope at the average rates.
    pub(super) problem: Problem,
    utility: Arc<dyn Utility>,
    user_weights: Vec<f64>,
    ascent: Ascent,
    point: Point,
    bundles: Vec<Designed>,
    /// The slots until the users' space is tried again.
    rest: usize,
    /// c per served user: the peers' as last heard, and the node's own in the last design.
    pub(super) prices: Vec<f64>,
    /// `[peer][own user that it reaches]`, as last heard.
    pub(super) heard_leaks_w: Vec<Vec<f64>>,
    /// In the node's own count of slots: when each peer was last heard, and when the bids began.
    pub(super) heard_at: Vec<Option<f64>>,
    pub(super) bids_from: f64,
    pub(super) means: Means,
}

/// What a node has made of one bundle.
#[derive(Clone, Default)]
pub struct Designed {
    /// In √W: user after user, and within a user site after site.
    pub beams: Vec<C64>,
    /// Whether rounding or an overflow kept its last QCQP from being solved.
    pub is_inaccurate: bool,
}

impl Tracker {
    /// Node `id` of `network` as it sees that, before its first slot.
    pub fn new(network: Arc<Network>, plan: &Plan, settings: &Settings, id: NodeId) -> Result<Self, Invalid> {
        let prices = prior::prices(&network);
        Self::with_prices(network, Arc::new(plan.clone()), settings, id, prices)
    }

    /// `prices` is [`prior::prices`], which is the same for all nodes that see the whole network.
    pub(super) fn with_prices(
        network: Arc<Network>,
        plan: Arc<Plan>,
        settings: &Settings,
        id: NodeId,
        prices: Vec<f64>,
    ) -> Result<Self, Invalid> {
        settings.check_in(&network)?;
        let (users, problem) = (network.roster().users_of(id), Self::problem(&network, &plan, settings, id)?);
        let noise_w: Vec<f64> = users.iter().map(|&m| network.noise_at_w(m)).collect();
        let point = problem.silence(problem.on_diagonals(problem.moments.own.clone(), &noise_w).into_owned());
        let contacts = network.contacts(id);
        let mut tracker = Self {
            outside_w: noise_w.clone(),
            noise_w,
            is_heavy: is_heavy(&network, id),
            utility: objectives::utility(settings),
            user_weights: Vec::new(),
            ascent: Ascent::new(&problem, &point)?,
            point,
            bundles: Vec::new(),
            rest: 0,
            heard_leaks_w: contacts.iter().map(|peer| prior::leaks_w(&network, peer.node, id)).collect(),
            heard_at: vec![None; contacts.len()],
            bids_from: 0.0,
            contacts,
            means: Means::new(users.len(), prices.len(), problem.users().len()),
            problem,
            prices,
            network: network.clone(),
            plan,
            settings: *settings,
            id,
        };
        tracker.reweigh(&network);
        Ok(tracker)
    }

    fn problem(network: &Network, plan: &Plan, settings: &Settings, id: NodeId) -> Result<Problem, Invalid> {
        let width = network.timeline().subcarriers.min(settings.bundle as usize);
        let silence = vec![Heard::silence(network, plan, network.roster().sites_of(id)); width];
        Problem::new(network, plan, &Settings { objective: Objective::Sum, ..*settings }, id, Band::new(&silence))
    }

    /// Goes on under another `plan` of the whole network, with the means and the news that it has.
    pub(super) fn replan(&mut self, plan: &Plan, settings: &Settings) -> Result<(), Invalid> {
        let plan = Arc::new(plan.seen_in(&self.network)?.into_owned());
        self.problem = Self::problem(&self.network, &plan, settings, self.id)?;
        self.point = self.problem.silence(self.point.outside_w.clone());
        (self.ascent, self.plan) = (Ascent::new(&self.problem, &self.point)?, plan);
        self.weigh_users();
        Ok(())
    }

    /// Takes its users' weights from the `whole` network.
    pub(super) fn reweigh(&mut self, whole: &Network) {
        let whole = whole.by_user();
        self.user_weights = objectives::weights(whole, &self.settings, whole.roster().users_of(self.id));
        self.weigh_users();
    }

    /// Its peers, in node order.
    pub fn contacts(&self) -> &[Contact] {
        &self.contacts
    }

    /// Takes in news that has passed [`News::check`], if it is `from` one of those.
    pub fn hear(&mut self, from: NodeId, news: &News) {
        let Ok(peer) = Contact::find(&self.contacts, from) else { return };
        if let Some(users) = &news.users {
            self.hear_by_user(peer, users, news);
        } else {
            let prices = self.prices[self.contacts[peer].heard.clone()].iter_mut();
            prices.zip(&news.prices).for_each(|(price, heard)| *price = HEEDED_SHARE * heard);
            self.heard_leaks_w[peer].copy_from_slice(&news.leaks_w);
        }
        let (now, usual) = (self.means.rates.slots, f64::from(self.settings.exchange_every));
        if self.heard_at[peer].replace(now).is_some_and(|last| now - last > usual + AWAY_SLOTS) {
            self.bids_from = now;
        }
    }

    /// Designs a slot's [`bundles`](Self::bundles) from what the own sites know on all its subcarriers.
    pub fn design(&mut self, slot: Band<'_>, watcher: &dyn Watcher) {
        self.sum_leaks();
        let mut filled = self.fill(slot, watcher).unwrap_or_default().into_iter();
        let (mut bundles, width) = (std::mem::take(&mut self.bundles), self.settings.bundle as usize);
        bundles.resize_with(slot.subcarriers().len().div_ceil(width), Designed::default);
        for (designed, band) in bundles.iter_mut().zip(slot.bundles(width)) {
            if let Some(filled) = filled.next().flatten() {
                *designed = Designed { beams: self.adopt(filled), is_inaccurate: false };
            } else {
                designed.is_inaccurate = self.climb(band, watcher) > ROUGH_TOLERANCE;
                designed.beams.clone_from(&self.point.beams);
            }
        }
        self.bundles = bundles;
    }

    /// The subcarriers in the users' space, if they suit it.
    fn fill(&mut self, slot: Band<'_>, watcher: &dyn Watcher) -> Option<Vec<Option<Filled>>> {
        self.rest = self.rest.saturating_sub(1);
        let first =
            slot.subcarriers().next().filter(|_| self.rest == 0 && Wideband::suits(&self.network, &self.settings))?;
        self.problem.moments.observe(&self.network, &self.plan, first);
        let goal = Goal {
            weights: &self.problem.weights,
            inverse_disturbances: &self.means.inverse_disturbances.values,
            outside_w: &self.outside_w,
            prices: &self.prices,
        };
        let filled = Wideband::new(&self.problem.moments, 0..self.prices.len(), slot)?.fill(goal, watcher);
        if filled.iter().flatten().count() * WORTHWHILE < filled.len() && !slot.is_blank() {
            self.rest = REST_SLOTS;
        }
        Some(filled)
    }

    /// Learns from one of those, and gives its beams.
    fn adopt(&mut self, Filled { beams, users, leaks_w }: Filled) -> Vec<C64> {
        self.point.effects.leaks_w = leaks_w;
        for (user, [signal, gain_w, unavoidable_w]) in users.into_iter().enumerate() {
            self.point.effects.signal[user] = signal.into();
            self.ascent.note(user, gain_w, unavoidable_w);
        }
        self.add_to_the_means();
        beams
    }

    /// Designs one bundle, and gives the KKT residual. With no knowledge the beams are 0, and teach nothing.
    fn climb(&mut self, band: Band<'_>, watcher: &dyn Watcher) -> f64 {
        let watcher = if self.is_heavy { watcher } else { &() };
        self.problem.observe(&self.network, &self.plan, band);
        self.problem.match_filters(Key(0), 0, &mut self.point);
        if band.is_blank() {
            return 0.0;
        }
        let rule = if self.means.rates.slots == 0.0 {
            StepRule::AFTER_RETREATS[0]
        } else {
            self.start_from_the_means(watcher);
            StepRule::WARM_SLOT
        };
        let prices = self.problem.on_diagonals(0..self.prices.len(), &self.prices);
        let residual = self.ascent.climb(&mut self.problem, &prices, rule, watcher, &mut self.point);
        // Turned streams have their effects only to rounding, and a bound from those must equal any other.
        self.problem.streams.iter().for_each(|_| self.problem.apply(&mut self.point));
        self.add_to_the_means();
        residual
    }

    /// Puts `beams` in the place of the last design, on what is `known` on one subcarrier. The means stay as they are.
    pub fn assess(&mut self, known: &[Heard], beams: &[C64]) {
        let Problem { moments, streams, .. } = &mut self.problem;
        moments.observe(&self.network, &self.plan, known);
        self.point.beams.copy_from_slice(beams);
        match streams {
            Some(streams) => streams.apply(std::slice::from_ref(moments), beams, &mut self.point.effects),
            None => moments.apply(beams, 0..self.prices.len(), &mut self.point.effects),
        }
    }

    /// In node order, not in order of arrival, so that the rounding is always the same.
    fn sum_leaks(&mut self) {
        self.outside_w.copy_from_slice(&self.noise_w);
        for (peer, leaks_w) in self.contacts.iter().zip(&self.heard_leaks_w) {
            peer.reached.iter().zip(leaks_w).for_each(|(&user, leak)| self.outside_w[user] += leak);
        }
        self.point
            .outside_w
            .copy_from_slice(&self.problem.on_diagonals(self.problem.moments.own.clone(), &self.outside_w));
    }

    /// Solves the QCQP of the users' mean receptions on this slot's estimates. The means carry what the earlier slots
    /// have learnt of who should get how much, and the estimates give the directions.
    fn start_from_the_means(&mut self, watcher: &dyn Watcher) {
        let (problem, means) = (&mut self.problem, &self.means);
        let planned = |place: usize, matched_w: f64| means.planned(place, matched_w);
        if let Some(receivers) = &mut self.ascent.receivers {
            let prices = problem.on_diagonals(0..self.prices.len(), &self.prices);
            return receivers.start(problem, &prices, planned, watcher, &mut self.point);
        }
        for (user, price) in self.prices[problem.moments.own.clone()].iter_mut().enumerate() {
            let at = planned(user, self.point.effects.signal[user].norm_sqr());
            (*price, problem.terms[user]) = at.terms(problem.slopes(user, &at), 1.0);
        }
        let Problem { moments, qcqp, terms, .. } = problem;
        qcqp.solve(moments, &self.prices, terms, ROUGH_TOLERANCE, watcher, &mut self.point.beams);
        self.problem.apply(&mut self.point);
    }

    fn add_to_the_means(&mut self) {
        let (own, means, point) = (self.problem.moments.own.clone(), &mut self.means, &self.point);
        means.leaks_w.add(&self.problem.diagonals(0..self.prices.len(), &point.effects.leaks_w));
        let own_prices = &mut self.prices[own.clone()];
        if let Some(streams) = &self.problem.streams {
            let mut prices = vec![0.0; streams.own_numbers.len()];
            self.problem.price_streams(point, &mut Vec::new(), &mut prices);
            own_prices.copy_from_slice(&self.problem.diagonals(own, &prices));
            means.add_receptions(
                Vec::from_iter(self.problem.users().flat_map(|user| streams.receptions(point, user))).into_iter(),
            );
        } else {
            self.problem.linearise(point, 0.0, own_prices);
            means.add_receptions(self.problem.users().map(|user| self.problem.reception(point, user)));
        }
        let is_bidding = (means.rates.slots - self.bids_from) % BID_EVERY < BID_SLOTS;
        for user in self.problem.users().filter(|_| is_bidding) {
            let places = self.problem.streams.as_ref().map_or(user..user + 1, |streams| streams.places_of(user));
            let leaks_w: f64 = places.clone().map(|place| self.outside_w[place] - self.noise_w[place]).sum();
            let gain =
                self.ascent.gain_if_spared(&self.problem, places.start, SPARED_SHARE * leaks_w / places.len() as f64);
            own_prices[places]
                .iter_mut()
                .filter(|_| leaks_w > 0.0)
                .for_each(|price| *price = price.max(gain / leaks_w));
        }
        means.prices.add(own_prices);
        means.rates.add(self.problem.users().map(|user| self.problem.rate(point, user)));
    }

    /// Folds the slot into the means.
    pub fn end_slot(&mut self) {
        self.means.end_slot();
        self.weigh_users();
    }

    /// Weighs each user by the objective's slope at its average rate.
    pub(super) fn weigh_users(&mut self) {
        // A user whom the first slots passed over must not silence all others, so each begins with a nat in hand.
        let Average { values: rates, slots, .. } = &self.means.rates;
        let in_hand = (1.0 - RATE_SMOOTHING).powf(*slots) / slots;
        for ((weight, user_weight), rate) in self.problem.weights.iter_mut().zip(&self.user_weights).zip(rates) {
            *weight = user_weight * if *slots > 0.0 { self.utility.slopes(rate + in_hand).0 } else { 1.0 };
        }
    }

    /// Writes what to tell one of its [`contacts`](Self::contacts).
    pub fn tell(&self, peer: &Contact, news: &mut News) {
        news.prices.clear();
        news.prices.extend(peer.reached.iter().map(|&user| self.means.prices.ahead(user)));
        news.leaks_w.clear();
        news.leaks_w.extend(peer.heard.clone().map(|place| self.means.leaks_w.ahead(place)));
        news.users = self.settings.replan_every.map(|_| self.users_in_news(peer));
    }

    /// Those of the last slot. A caller may take their beams.
    pub fn bundles(&mut self) -> &mut [Designed] {
        &mut self.bundles
    }

    /// The own users' signals under the last beams that were assessed, or that one subcarrier was given, as a [`Bound`](crate::rates::Bound) takes them.
    pub fn signals(&self) -> impl Iterator<Item = f64> {
        self.point.effects.signals(self.problem.streams.is_some())
    }

    /// Those beams' terms of J for every served user.
    pub fn leaks_w(&self) -> &[f64] {
        &self.point.effects.leaks_w
    }
}
