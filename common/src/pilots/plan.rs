//! The outcome of Stage I.

use std::borrow::Cow;
use std::collections::BTreeSet;

use crate::network::{Network, limits};
use crate::training::{Mmse, errors_under};
use crate::{Csi, Invalid, Model, Settings};

/// A legal assignment of pilots to the served users.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    min_pilots: usize,
    pilots: usize,
    /// If not, the channels are known, and a pilot is only the row in which a site holds a user's.
    is_sent: bool,
    of_user: Vec<Option<usize>>,
    in_use: Vec<usize>,
    /// The first site that serves two users on one pilot, that pilot, and those two.
    clash: Option<(usize, usize, [usize; 2])>,
}

impl Plan {
    /// Checks that τ < T, that exactly the served users have a pilot, and that no site's users share one
    /// unless the network itself fixes it for both or has no cap on its clusters. τ = 0 is the plan of known channels.
    pub fn new(
        network: &Network,
        min_pilots: usize,
        pilots: usize,
        of_user: Vec<Option<usize>>,
    ) -> Result<Self, Invalid> {
        if pilots == 0 {
            return Self::unsent(network);
        }
        Self::check_length(network, pilots)?;
        Self::checked(network, min_pilots, pilots, of_user)
    }

    /// The plan of known channels.
    #[doc(hidden)]
    pub fn unsent(network: &Network) -> Result<Self, Invalid> {
        let (mut rows, most) = (0.., network.roster().users().len().max(1));
        let of_user = network.users().iter().map(|user| user.serving.first().and_then(|_| rows.next())).collect();
        Self::check_entries(network, most)?;
        Ok(Self { is_sent: false, ..Self::checked(network, 0, most, of_user)? })
    }

    fn checked(
        network: &Network,
        min_pilots: usize,
        pilots: usize,
        of_user: Vec<Option<usize>>,
    ) -> Result<Self, Invalid> {
        let users = if network.excerpt_holder().is_some() { *limits::USERS.end() } else { network.users().len() };
        let most = network.layout().pilots.max(users);
        Invalid::unless_within("pilots", pilots, 1..=most)?;
        Invalid::unless_length("pilots of the users", of_user.len(), network.users().len(), "user")?;
        for (m, (pilot, user)) in of_user.iter().zip(network.users()).enumerate() {
            let refuse = |found: &dyn std::fmt::Display, expected: &str| {
                Err(Invalid::field(format_args!("users[{}].pilot", network.owner_of(m).0), found, expected))
            };
            match (pilot, user.serving.is_empty()) {
                (None, false) => return refuse(&"none", "one, as the user is served"),
                (Some(pilot), true) => return refuse(pilot, "none, as the user is unserved"),
                (Some(pilot), _) if *pilot >= pilots => return refuse(pilot, &format!("one below τ = {pilots}")),
                (Some(own), _) if of_user[m - network.owner_of(m).1..m].contains(pilot) => {
                    return refuse(&format_args!("{own} twice"), "another for each of its antennas");
                }
                _ => {}
            }
        }
        let (mut last_sender, mut clash) = (vec![None; pilots], None);
        for &k in network.roster().sites() {
            for (m, pilot) in network.served_by(k).iter().filter_map(|&m| Some((m, of_user[m]?))) {
                let is_shared = |&(site, _): &(usize, usize)| site == k && network.site_index(k).is_some();
                if let Some((_, other)) = last_sender[pilot].replace((k, m)).filter(is_shared) {
                    let is_fixed = [m, other].iter().all(|&user| network.users()[user].pilot == Some(pilot));
                    let users = [other, m].map(|entry| network.owner_of(entry).0);
                    if !is_fixed && !network.layout().shared_pilots {
                        return Err(not_orthogonal(pilot, k, users, ""));
                    }
                    clash.get_or_insert((k, pilot, users));
                }
            }
        }
        let in_use = (0..pilots).filter(|&pilot| last_sender[pilot].is_some()).collect();
        Ok(Self { min_pilots, pilots, is_sent: true, of_user, in_use, clash })
    }

    /// This plan in a node's [view](Network::seen_by) of its network.
    #[doc(hidden)]
    pub fn seen_in(&self, view: &Network) -> Result<Cow<'_, Self>, Invalid> {
        if view.excerpt_holder().is_none() {
            return Ok(Cow::Borrowed(self));
        }
        let of_user = (0..view.users().len()).map(|m| self.of_user[view.user_index(m)]).collect();
        Ok(Cow::Owned(Self { is_sent: self.is_sent, ..Self::checked(view, self.min_pilots, self.pilots, of_user)? }))
    }

    /// The paper's model takes the estimates of a site's users to be independent, so they need orthogonal pilots.
    pub(crate) fn check_model(&self, settings: &Settings) -> Result<(), Invalid> {
        if self.is_sent == (settings.csi == Csi::Known) {
            return Err(Invalid::field("pilots", self.sent(), "0 with known channels, and only then"));
        }
        let clash = self.clash.filter(|_| settings.model != Model::Exact);
        clash.map_or(Ok(()), |(site, pilot, users)| {
            let remedy = ". ‹model› exact takes such a plan, and ‹scheduler› psa makes another";
            Err(not_orthogonal(pilot, site, users, remedy))
        })
    }

    /// This plan in a [widened](Network::widened) `network`. A user who had no pilot gets one, which it sends at no power.
    #[doc(hidden)]
    #[must_use]
    pub fn widened(&self, network: &Network) -> Self {
        let mut spare = (0..self.pilots).filter(|pilot| self.in_use.binary_search(pilot).is_err());
        let of_user: Vec<_> = (self.of_user.iter().zip(network.users()))
            .map(|(pilot, user)| pilot.or_else(|| (!user.serving.is_empty()).then(|| spare.next().unwrap_or(0))))
            .collect();
        let in_use = BTreeSet::from_iter(of_user.iter().flatten().copied()).into_iter().collect();
        Self { of_user, in_use, ..*self }
    }

    /// t, the colours that the RUEs need.
    pub fn min_pilots(&self) -> usize {
        self.min_pilots
    }

    /// τ in force. With known channels none is sent, and each only numbers a user.
    pub fn pilots(&self) -> usize {
        self.pilots
    }

    /// The symbols that training takes: τ, or 0 with known channels.
    pub fn sent(&self) -> usize {
        if self.is_sent { self.pilots } else { 0 }
    }

    /// πₘ for every user m, or for each of its antennas; `None` for an unserved one.
    pub fn of_user(&self) -> &[Option<usize>] {
        &self.of_user
    }

    /// The pilots that somebody sends, ascending.
    pub(crate) fn in_use(&self) -> &[usize] {
        &self.in_use
    }

    /// 1 − τ/(T·`sound_every`), the share of the symbols that carry data.
    pub fn pre_log(&self, network: &Network) -> f64 {
        let symbols = network.layout().coherence as f64 * network.timeline().sound_every as f64;
        (symbols - self.sent() as f64) / symbols
    }

    /// Equation 8: Σₖ Σ_{m ∈ Mₖ} Nₖ·δₖₘ, or tr Cₖₘ with covariances; a power gain. It is 0 with perfect CSI.
    pub fn sum_mse(&self, network: &Network, csi: Csi) -> f64 {
        if csi != Csi::Estimated {
            return 0.0;
        }
        let of_site = |&k: &usize| {
            if network.has_covariances(k) {
                let estimator = Mmse::new(network, self, csi, (k, &[]), &|m| network.serves(k, m));
                return network
                    .served_by(k)
                    .iter()
                    .map(|&m| network.sites()[k].antennas as f64 * estimator.error_variance(m))
                    .sum();
            }
            let errors = errors_under(csi, network, self, k, &[]);
            let links = network.served_by(k).iter().filter_map(|&m| network.link_of(k, m));
            network.sites()[k].antennas as f64 * links.map(|link| errors.variance[link]).sum::<f64>()
        };
        network.roster().sites().iter().map(of_site).fold(0.0, |sum, mse| sum + mse)
    }

    /// Whether the drop fixes the pilot of every served user.
    pub fn is_fixed(network: &Network) -> bool {
        network.roster().users().iter().all(|&m| network.users()[m].pilot.is_some())
    }

    /// The drop's own pilots. τ stays as asked if they fit into it, and is `needed` otherwise.
    pub(super) fn fixed(network: &Network, min_pilots: usize, needed: usize) -> Result<Self, Invalid> {
        let of_user: Vec<_> =
            network.users().iter().map(|user| user.pilot.filter(|_| !user.serving.is_empty())).collect();
        let asked = network.layout().pilots;
        let pilots = if of_user.iter().flatten().all(|&pilot| pilot < asked) { asked } else { needed };
        Self::new(network, min_pilots, pilots, of_user)
    }

    pub(super) fn from_places(
        network: &Network,
        min_pilots: usize,
        pilots: usize,
        by_place: &[usize],
    ) -> Result<Self, Invalid> {
        let mut of_user = vec![None; network.users().len()];
        for (&m, &pilot) in network.roster().users().iter().zip(by_place) {
            of_user[m] = Some(pilot);
        }
        Self::new(network, min_pilots, pilots, of_user)
    }

    pub(super) fn check_length(network: &Network, pilots: usize) -> Result<(), Invalid> {
        let (asked, coherence) = (network.layout().pilots, network.layout().coherence);
        if pilots < coherence {
            return Self::check_entries(network, pilots);
        }
        let origin = if pilots == asked { String::new() } else { format!(" (the users need it; `pilots` is {asked})") };
        let may_share = network.layout().shared_pilots && asked < coherence;
        let remedy = if may_share { ". Estimated under ‹model› exact, users can share pilots" } else { "" };
        Err(Invalid::field(
            "pilots",
            format_args!("τ = {pilots} in force{origin}"),
            format_args!("fewer than coherence T = {coherence}, or no symbol is left for data{remedy}"),
        ))
    }

    fn check_entries(network: &Network, pilots: usize) -> Result<(), Invalid> {
        let antennas: usize = network.roster().sites().iter().map(|&k| network.sites()[k].antennas).sum();
        let entries = if network.is_sparse() { pilots * antennas } else { 0 };
        Invalid::unless_within("pilots × antennas that serve", entries, 0..=limits::CHANNEL_ENTRIES / 4)
    }
}

fn not_orthogonal(pilot: usize, site: usize, [first, second]: [usize; 2], remedy: &str) -> Invalid {
    Invalid::field(
        format_args!("users[{second}].pilot"),
        format_args!("{pilot}, the same as users[{first}].pilot"),
        format_args!("orthogonal pilots, since site {site} serves both{remedy}"),
    )
}
