//! Users with several antennas.
//!
//! Training and pilots see each antenna as a user of its own, who shares its gains and its cluster with the others. So
//! such a [`Network`] lists an entry per antenna, and keeps beside that the one [by user](Network::by_user), on which
//! clusters, links and excerpts are chosen. Entry number a of a user also holds its stream number a.

use std::ops::Range;
use std::sync::Arc;

use super::neighbours::{Whole, pick};
use super::{Contact, Layout, Network, NodeId, User, limits};
use crate::spans::{consecutive, joined};
use crate::{C64, Invalid, Settings};

#[derive(Debug)]
pub(super) struct Antennas {
    by_user: Network,
    /// The entries of each user, and the user of each entry.
    spans: Vec<Range<usize>>,
    owners: Vec<usize>,
}

/// Each of `values` as often as its user has `antennas`.
pub(super) fn repeated<T: Copy>(values: &[T], antennas: impl Iterator<Item = usize>) -> Vec<T> {
    values.iter().zip(antennas).flat_map(|(&value, antennas)| std::iter::repeat_n(value, antennas)).collect()
}

impl Layout {
    /// The antennas of the users that `site` has a link to, which are the rows of its channel.
    #[doc(hidden)]
    pub fn antennas_linked(&self, site: usize) -> usize {
        let antennas = |m: &usize| self.users.get(*m).map_or(1, |user| user.antennas);
        match &self.neighbours {
            Some(neighbours) => neighbours.links.get(site).into_iter().flatten().map(antennas).sum(),
            None => self.users.iter().map(|user| user.antennas).sum(),
        }
    }
}

impl Network {
    /// This network of users, with an entry per antenna.
    pub(super) fn by_antenna(self) -> Result<Self, Invalid> {
        let is_part = self.layout.excerpt().is_some_and(|excerpt| excerpt.first_antennas.is_some());
        if !is_part && self.users().iter().all(|user| user.antennas == 1) {
            return Ok(self);
        }
        let antennas = || self.users().iter().map(|user| user.antennas);
        let spans: Vec<Range<usize>> = consecutive(antennas()).collect();
        let owners = repeated(&Vec::from_iter(0..spans.len()), antennas());
        Invalid::unless_within("antennas of all users", owners.len(), 0..=self.layout.room() * limits::USERS.end())?;
        if !self.is_sparse() {
            let site_antennas = self.sites().iter().map(|site| site.antennas).sum();
            limits::check_size(owners.len(), self.layout.pilots, self.sites().len(), site_antennas)?;
        }
        let linked = |k: usize| self.linked(k).enumerate().flat_map(|(link, m)| spans[m].clone().map(move |_| link));
        let entries = |k: usize| self.sites()[k].covariance.as_ref().map_or(0, |_| self.sites()[k].antennas.pow(2));
        let entries = (0..self.sites().len()).map(|k| entries(k) * self.layout.antennas_linked(k)).sum();
        Invalid::unless_within("entries of the covariances of all user antennas", entries, 0..=limits::GAINS)?;

        let sites = self.sites().iter().enumerate().map(|(k, site)| {
            let covariance = site.covariance.as_ref().map(|all| pick(all, site.antennas.pow(2), linked(k)));
            site.with_links(pick(&site.gain_db, 1, linked(k)), covariance)
        });
        let users = self.users().iter().flat_map(|user| {
            (0..user.antennas).map(|antenna| User { pilot: user.pilot.map(|first| first + antenna), ..user.clone() })
        });
        let neighbours = self.neighbours().map(|neighbours| neighbours.by_antenna(&self, &spans));
        let layout = Layout { sites: sites.collect(), users: users.collect(), neighbours, ..*self.layout };
        layout.check_links()?;
        let whole = match self.whole.as_deref() {
            Some(Whole::Stored(network)) => Some(Arc::new(Whole::Stored(network.clone().by_antenna()?.into()))),
            _ => self.whole.clone(),
        };
        let (network, pilot_power_w) =
            (Self::build(layout, self.roster.is_one_node())?, repeated(&self.pilot_power_w, antennas()));
        let antennas = Some(Arc::new(Antennas { by_user: self, spans, owners }));
        Ok(Self { whole, pilot_power_w, antennas, ..network })
    }

    /// This network with one entry per user, however many antennas it has.
    pub fn by_user(&self) -> &Self {
        self.antennas.as_ref().map_or(self, |antennas| &antennas.by_user)
    }

    /// The entries of [`users`](Self::users) that are the antennas of `user`.
    pub fn antennas_of(&self, user: usize) -> Range<usize> {
        self.antennas.as_ref().map_or(user..user + 1, |antennas| antennas.spans[user].clone())
    }

    /// The user that an entry belongs to, and which of its antennas that is.
    #[doc(hidden)]
    pub fn owner_of(&self, entry: usize) -> (usize, usize) {
        let user = self.antennas.as_ref().map_or(entry, |antennas| antennas.owners[entry]);
        (user, entry - self.antennas_of(user).start)
    }

    /// The index in the whole network of the user that an entry belongs to.
    #[doc(hidden)]
    pub fn user_id(&self, entry: usize) -> usize {
        self.by_user().user_index(self.owner_of(entry).0)
    }

    /// The entries of the user with that `id`; none if it is not here.
    pub(crate) fn entries_of_id(&self, id: usize) -> Range<usize> {
        let user = match self.layout().excerpt() {
            Some(excerpt) => excerpt.users.binary_search(&id).ok(),
            None => (id < self.layout().users.len()).then_some(id),
        };
        user.map_or(0..0, |user| self.antennas_of(user))
    }

    /// Whether some user has several antennas, here or in the network that this is an excerpt of.
    #[doc(hidden)]
    pub fn has_streams(&self) -> bool {
        self.antennas.is_some()
    }

    /// Whether `settings` leave an entry its stream. If not, its beam is 0, and is in no result.
    #[doc(hidden)]
    pub fn has_stream(&self, entry: usize, settings: &Settings) -> bool {
        settings.streams.is_none_or(|most| self.owner_of(entry).1 < most as usize)
    }

    /// The entries that have a stream, which are the columns of the weights.
    #[doc(hidden)]
    pub fn streams(&self, settings: &Settings) -> Vec<usize> {
        (0..self.users().len()).filter(|&entry| self.has_stream(entry, settings)).collect()
    }

    /// Each user's streams one after another, from a beam per entry.
    #[doc(hidden)]
    pub fn join_streams(&self, mut beams: Vec<Vec<C64>>, settings: &Settings) -> Vec<Vec<C64>> {
        let of_user = |m: usize| {
            let streams = self.antennas_of(m).filter(|&entry| self.has_stream(entry, settings));
            joined(streams.map(|entry| std::mem::take(&mut beams[entry])))
        };
        if self.has_streams() { (0..self.by_user().users().len()).map(of_user).collect() } else { beams }
    }

    /// How many of each user's `beams` are not 0.
    #[doc(hidden)]
    pub fn streams_used(&self, beams: &[Vec<C64>]) -> impl Iterator<Item = usize> {
        let is_used = |beam: &&Vec<C64>| beam.iter().any(|&weight| weight != C64::ZERO);
        (0..self.by_user().users().len()).map(move |m| beams[self.antennas_of(m)].iter().filter(is_used).count())
    }

    /// The inverse of [`join_streams`](Self::join_streams).
    #[doc(hidden)]
    pub fn split_streams(&self, beams: Vec<Vec<C64>>) -> Vec<Vec<C64>> {
        let beam = |entry: usize| {
            let ((m, stream), length) = (self.owner_of(entry), self.beam_length(entry));
            let own = beams.get(m).and_then(|beams| beams.get(stream * length..(stream + 1) * length));
            own.map_or_else(|| vec![C64::ZERO; length], <[C64]>::to_vec)
        };
        if self.has_streams() { (0..self.users().len()).map(beam).collect() } else { beams }
    }

    /// The users among `entries`, which has all antennas of each, as ranges of that list.
    pub(crate) fn grouped(&self, entries: &[usize]) -> Vec<Range<usize>> {
        let first = |&&entry: &&usize| self.owner_of(entry).1 == 0;
        consecutive(entries.iter().filter(first).map(|&entry| self.users()[entry].antennas)).collect()
    }

    /// How the prices and leaks of a round are numbered.
    #[doc(hidden)]
    pub fn matrix_rows(&self) -> MatrixRows {
        let rows = consecutive(self.roster.users().iter().map(|&entry| self.users()[entry].antennas));
        MatrixRows(std::iter::once(0).chain(rows.map(|row| row.end)).collect())
    }

    /// [`contacts`](Self::contacts) for a protocol with rounds, whose lists run over those numbers.
    #[doc(hidden)]
    pub fn contacts_in_rounds(&self, node: NodeId) -> Vec<Contact> {
        let (rows, own) = (self.matrix_rows(), self.roster.user_places(node).start);
        let numbers = |&place: &usize| rows.of(own + place..own + place + 1).map(|number| number - rows.0[own]);
        let contact = |peer: Contact| Contact {
            heard: rows.of(peer.heard),
            reached: peer.reached.iter().flat_map(numbers).collect(),
            ..peer
        };
        self.contacts(node).into_iter().map(contact).collect()
    }
}

/// A price or a leak of a user with N antennas is a Hermitian matrix. That is N² numbers, a row in each of its places.
/// This has the first number of each place.
#[doc(hidden)]
pub struct MatrixRows(Vec<usize>);

impl MatrixRows {
    /// Those of all served users.
    pub fn numbers(&self) -> usize {
        self.0[self.0.len() - 1]
    }

    pub fn of(&self, places: Range<usize>) -> Range<usize> {
        self.0[places.start]..self.0[places.end]
    }

    /// Where each number of a node's `view` stands in the `whole` network, whose rows these are.
    pub fn of_view(&self, whole: &Network, view: &Network) -> Vec<usize> {
        let places = view.roster.users().iter().map(|&m| whole.roster.place_of(view.user_index(m)));
        places.flat_map(|place| self.of(place..place + 1)).collect()
    }
}
