//! A tracker whose users come and go. What it knows goes by a user's index in the whole network.

use super::tracker::HEEDED_SHARE;
use super::{News, Tracker};
use crate::network::Contact;

/// The share of its matched filter's signal from which a new user sets out.
const FIRST_SIGNAL: f64 = 0.1;

impl Tracker {
    /// The user and the antenna of a served `place`.
    fn id_of(&self, place: usize) -> (usize, usize) {
        let entry = self.network.roster().users()[place];
        (self.network.user_id(entry), self.network.owner_of(entry).1)
    }

    /// The inverse of that, if the user is served and has a link here.
    fn place_of(&self, (user, antenna): (usize, usize)) -> Option<usize> {
        let entry = self.network.entries_of_id(user).nth(antenna)?;
        self.network.tier(entry).map(|_| self.network.roster().place_of(entry))
    }

    /// Where a served `place` stands among the own ones.
    fn own(&self, place: usize) -> Option<usize> {
        let own = self.network.roster().user_places(self.id);
        own.contains(&place).then(|| place - own.start)
    }

    /// Where it stands in the leaks that a `peer` sends.
    fn reached(&self, peer: usize, place: usize) -> Option<usize> {
        self.contacts[peer].reached.binary_search(&self.own(place)?).ok()
    }

    pub(super) fn users_in_news(&self, peer: &Contact) -> [Vec<u32>; 2] {
        let (first, user) = (self.network.roster().user_places(self.id).start, |place| self.id_of(place).0 as u32);
        [peer.reached.iter().map(|own| user(first + own)).collect(), peer.heard.clone().map(user).collect()]
    }

    /// Takes what still applies of news that may have been made under another plan.
    pub(super) fn hear_by_user(&mut self, peer: usize, users: &[Vec<u32>; 2], news: &News) {
        let [priced, reached] = users.each_ref().map(|users| {
            let ids =
                users.chunk_by(|a, b| a == b).flat_map(|own| (0..own.len()).map(|antenna| (own[0] as usize, antenna)));
            Vec::from_iter(ids.map(|id| self.place_of(id)))
        });
        for (place, price) in priced.into_iter().zip(&news.prices) {
            if let Some(place) = place.filter(|&place| self.own(place).is_none()) {
                self.prices[place] = HEEDED_SHARE * price;
            }
        }
        for (place, &leak_w) in reached.into_iter().zip(&news.leaks_w) {
            if let Some(index) = place.and_then(|place| self.reached(peer, place)) {
                self.heard_leaks_w[peer][index] = leak_w;
            }
        }
    }

    /// Goes on from the same node's tracker of an `earlier` plan. For what that did not know, it keeps its own guesses.
    pub fn inherit(&mut self, earlier: &Self) {
        let then = Vec::from_iter((0..self.prices.len()).map(|place| earlier.place_of(self.id_of(place))));
        let own = self.network.roster().user_places(self.id);
        let was_own = |index: usize| earlier.own(then[own.start + index]?);
        for (price, before) in self.prices.iter_mut().zip(&then) {
            *price = before.map_or(*price, |before| earlier.prices[before]);
        }
        for (peer, contact) in self.contacts.iter().enumerate() {
            let Ok(before) = Contact::find(&earlier.contacts, contact.node) else { continue };
            self.heard_at[peer] = earlier.heard_at[before];
            for (leak_w, &index) in self.heard_leaks_w[peer].iter_mut().zip(&contact.reached) {
                let heard = then[own.start + index].and_then(|place| earlier.reached(before, place));
                *leak_w = heard.map_or(*leak_w, |heard| earlier.heard_leaks_w[before][heard]);
            }
        }
        // A node with no user leaks nothing, and designs nothing that would tell its means so.
        if own.is_empty() {
            return;
        }
        let mut outside_w = self.noise_w.clone();
        for (contact, leaks_w) in self.contacts.iter().zip(&self.heard_leaks_w) {
            contact.reached.iter().zip(leaks_w).for_each(|(&index, leak_w)| outside_w[index] += leak_w);
        }
        let (network, means, before) = (&self.network, &mut self.means, &earlier.means);
        let users = network.roster().users_of(self.id);
        means.leaks_w.inherit(&before.leaks_w, |place| then[place].ok_or(0.0));
        means.prices.inherit(&before.prices, |index| was_own(index).ok_or(self.prices[own.start + index]));
        means.signals_w.inherit(&before.signals_w, |index| {
            was_own(index).ok_or(FIRST_SIGNAL * network.matched_signal_w(users[index]))
        });
        means
            .inverse_disturbances
            .inherit(&before.inverse_disturbances, |index| was_own(index).ok_or(outside_w[index].recip()));
        let first_sinr = |index: usize| means.signals_w.values[index] * means.inverse_disturbances.values[index];
        means.sinrs.inherit(&before.sinrs, |index| was_own(index).ok_or(first_sinr(index)));
        let [places, earlier_places] =
            [&self.network, &earlier.network].map(|network| network.grouped(network.roster().users_of(self.id)));
        let usual_rate = before.rates.values.iter().sum::<f64>() / before.rates.values.len().max(1) as f64;
        let rated = |user: usize| {
            was_own(places[user].start).map(|index| earlier_places.partition_point(|places| places.end <= index))
        };
        means.rates.inherit(&before.rates, |user| rated(user).ok_or(usual_rate));
        self.bids_from = earlier.bids_from;
        self.weigh_users();
    }
}
