//! What one node sees of a network, and with whom it talks.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::antennas::repeated;
use super::neighbours::{Neighbours, check_powers};
use super::{Layout, Network, NodeId, Site, SiteKind, User, limits};
use crate::Invalid;
use crate::spans::consecutive;

/// Makes a sparse network one node's excerpt of another. Its sites are the node's active ones, then a stand-in for each
/// peer, which has no link and serves that peer's users. Its users are those that the node has a link to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Excerpt {
    pub node: NodeId,
    /// The indices of the own sites and of the users in the whole network.
    pub sites: Vec<usize>,
    pub users: Vec<usize>,
    /// If some user of the whole network has several antennas: the entry there of each user's first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_antennas: Option<Vec<usize>>,
    /// Per user, its [`Network::matched_signal_w`], and what the nodes that do not serve it send it at full power.
    signal_w: Vec<f64>,
    peers_w: Vec<f64>,
    /// In node order.
    peers: Vec<Reach>,
}

/// What a peer does to a node's own users.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Reach {
    node: NodeId,
    /// Those that it has a link to, counted within the node.
    reached: Vec<usize>,
    full_power_w: Vec<f64>,
}

/// A node's dealings with one peer.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Contact {
    pub node: NodeId,
    /// The places of the peer's users that this node reaches. Their prices come in, and their leaks go out.
    pub heard: Range<usize>,
    /// The own users that the peer reaches, counted within the node. Their prices go out, and their leaks come in.
    pub reached: Vec<usize>,
    /// Whether the messages for those lists are sent. Without a threshold they are, even if they are empty.
    pub is_heard: bool,
    pub is_reaching: bool,
}

impl Contact {
    /// Where the `sender` of a message stands among a node's `contacts`.
    pub fn find(contacts: &[Self], sender: NodeId) -> Result<usize, Invalid> {
        let refusal = |_| Invalid::field("sender", format_args!("node {}", sender.0), "another node of this network");
        contacts.binary_search_by_key(&sender.rank(), |contact| contact.node.rank()).map_err(refusal)
    }
}

impl Excerpt {
    /// The node of each site.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        std::iter::repeat_n(self.node, self.sites.len()).chain(self.peers.iter().map(|peer| peer.node))
    }

    /// This excerpt of a `network` by user, with an entry per antenna.
    pub fn by_antenna(&self, network: &Network) -> Self {
        let antennas = || network.users().iter().map(|user| user.antennas);
        let own = Vec::from_iter(consecutive(
            network.roster.users_of(self.node).iter().map(|&m| network.users()[m].antennas),
        ));
        let peer = |peer: &Reach| Reach {
            node: peer.node,
            reached: peer.reached.iter().flat_map(|&user| own[user].clone()).collect(),
            full_power_w: repeated(&peer.full_power_w, peer.reached.iter().map(|&user| own[user].len())),
        };
        let firsts = self.first_antennas.iter().flatten().zip(antennas());
        Self {
            node: self.node,
            sites: self.sites.clone(),
            users: firsts.flat_map(|(&first, antennas)| first..first + antennas).collect(),
            first_antennas: None,
            signal_w: repeated(&self.signal_w, antennas()),
            peers_w: repeated(&self.peers_w, antennas()),
            peers: self.peers.iter().map(peer).collect(),
        }
    }

    pub fn check(&self, layout: &Layout, links: &[Vec<usize>]) -> Result<(), Invalid> {
        let (own_sites, users) = (self.sites.len(), layout.users.len());
        Invalid::unless_length("sites", layout.sites.len(), own_sites + self.peers.len(), "own site and peer")?;
        Invalid::unless_length("excerpt.users", self.users.len(), users, "user")?;
        check_powers("excerpt.signal_w", &self.signal_w, users, "user")?;
        check_powers("excerpt.peers_w", &self.peers_w, users, "user")?;
        let own_users = layout.users.iter().filter(|user| user.serving.last().is_some_and(|&k| k < own_sites)).count();
        for peer in &self.peers {
            check_powers("excerpt.peers.full_power_w", &peer.full_power_w, peer.reached.len(), "user reached")?;
        }
        let is_sound = |peer: &Reach| {
            peer.node != self.node
                && peer.reached.is_sorted_by(|a, b| a < b)
                && peer.reached.last().is_none_or(|&last| last < own_users)
        };
        let has_one_node = |user: &User| user.serving.len() == 1 || user.serving.last().is_some_and(|&k| k < own_sites);
        let has_antennas = match &self.first_antennas {
            Some(firsts) => {
                firsts.len() == users && firsts.iter().all(|&first| first < limits::CITY * limits::USERS.end())
            }
            None => layout.users.iter().all(|user| user.antennas == 1),
        };
        if has_antennas
            && self.peers.iter().all(is_sound)
            && self.peers.is_sorted_by(|a, b| a.node.rank() < b.node.rank())
            && self.sites.is_sorted_by(|a, b| a < b)
            && links[own_sites..].iter().all(Vec::is_empty)
            && layout.users.iter().all(has_one_node)
        {
            return Ok(());
        }
        Err(Invalid::new("its excerpt does not fit its sites and users, so it was edited; split the drop again"))
    }
}

impl Layout {
    pub(super) fn excerpt(&self) -> Option<&Excerpt> {
        self.neighbours.as_ref()?.excerpt.as_ref()
    }
}

impl Network {
    /// What `node` knows of this network: all of it, or its excerpt of a sparse one.
    #[doc(hidden)]
    pub fn seen_by(&self, node: NodeId) -> Result<Cow<'_, Self>, Invalid> {
        let Some(neighbours) = self.by_user().neighbours().filter(|neighbours| neighbours.excerpt.is_none()) else {
            return Ok(Cow::Borrowed(self));
        };
        let mut layout = self.by_user().excerpt_of(node, neighbours);
        if let Some(excerpt) = layout.neighbours.as_mut().and_then(|part| part.excerpt.as_mut()) {
            let firsts = excerpt.users.iter().map(|&m| self.antennas_of(m).start);
            excerpt.first_antennas = self.has_streams().then(|| firsts.collect());
        }
        Self::build(layout, false)?.by_antenna().map(Cow::Owned)
    }

    fn excerpt_of(&self, node: NodeId, neighbours: &Neighbours) -> Layout {
        let (roster, own_sites) = (self.roster(), self.roster().sites_of(node));
        let mut users: Vec<usize> = own_sites.iter().flat_map(|&k| self.linked(k)).collect();
        users.sort_unstable();
        users.dedup();
        let peers = self.reaches(node, &users);
        let local = |list: &[usize], index: usize| list.partition_point(|&other| other < index);
        let user = |&m: &usize| {
            let serving = match roster.node_of(self.users()[m].serving[0]) {
                holder if holder == node => self.users()[m].serving.iter().map(|&k| local(own_sites, k)).collect(),
                holder => vec![own_sites.len() + peers.partition_point(|peer| peer.node.rank() < holder.rank())],
            };
            User { serving, ..self.users()[m] }
        };
        let stand_in = |peer: &Reach| {
            Site::new(if peer.node.pool().is_some() { SiteKind::Rrh } else { SiteKind::Mbs }, 1, 0.0, Vec::new())
        };
        let sites: Vec<Site> =
            own_sites.iter().map(|&k| self.sites()[k].clone()).chain(peers.iter().map(stand_in)).collect();
        let (own_users, mut part) = (users.iter().map(user).collect(), Neighbours::unchosen(sites.len(), 0));
        for (site, &k) in own_sites.iter().enumerate() {
            part.links[site] = self.linked(k).map(|m| local(&users, m)).collect();
            part.contamination_w[site] = neighbours.contamination_w[k];
        }
        let per_user = |of: &dyn Fn(usize) -> f64| users.iter().map(|&m| of(m)).collect();
        (part.threshold_db, part.interference_w) =
            (neighbours.threshold_db, per_user(&|m| neighbours.interference_w[m]));
        let (signal_w, peers_w) = (per_user(&|m| self.matched_signal_w(m)), per_user(&|m| self.peers_w(m)));
        part.excerpt =
            Some(Excerpt { node, sites: own_sites.to_vec(), users, first_antennas: None, signal_w, peers_w, peers });
        self.layout().with(sites, own_users, part)
    }

    /// The nodes that reach a user of `node`, or that serve one of the users that it has a link to.
    fn reaches(&self, node: NodeId, linked: &[usize]) -> Vec<Reach> {
        let (roster, mut peers) = (self.roster(), BTreeMap::new());
        let silent = |node: NodeId| Reach { node, reached: Vec::new(), full_power_w: Vec::new() };
        for holder in linked.iter().map(|&m| roster.node_of(self.users()[m].serving[0])).filter(|&peer| peer != node) {
            peers.entry(holder.rank()).or_insert_with(|| silent(holder));
        }
        for (user, &m) in roster.users_of(node).iter().enumerate() {
            for (peer, power_w) in self.arrivals_w(m) {
                let reach = peers.entry(peer.rank()).or_insert_with(|| silent(peer));
                if let Some(sum_w) = reach.full_power_w.last_mut().filter(|_| reach.reached.last() == Some(&user)) {
                    *sum_w += power_w;
                } else {
                    reach.reached.push(user);
                    reach.full_power_w.push(power_w);
                }
            }
        }
        peers.into_values().collect()
    }

    /// αₖₘPₖ of each link to a served `user` from another node than its own.
    fn arrivals_w(&self, user: usize) -> impl Iterator<Item = (NodeId, f64)> {
        let holder = self.roster.node_of(self.users()[user].serving[0]);
        let foreign = self.reaching(user).iter().filter(move |&&(k, _)| self.roster.node_of(k) != holder);
        foreign.map(move |&(k, gain)| (self.roster.node_of(k), gain * self.max_power_w(k)))
    }

    /// In a sparse network: Σₖ αₖₘPₖ over the links to a served `user` from other nodes than its own.
    pub(crate) fn peers_w(&self, user: usize) -> f64 {
        match self.layout.excerpt() {
            Some(excerpt) => excerpt.peers_w[user],
            None => self.arrivals_w(user).fold(0.0, |sum, (_, power_w)| sum + power_w),
        }
    }

    /// Σₖ Nₖαₖₘ·Pₖ/|Mₖ| over the sites that serve `user`: its signal under matched filters on known channels.
    pub(crate) fn matched_signal_w(&self, user: usize) -> f64 {
        let of_site = |&k: &usize| {
            let power_w = self.max_power_w(k) / self.served_by(k).len() as f64;
            self.sites()[k].antennas as f64 * self.gain(k, user) * power_w
        };
        let stated = self.layout.excerpt().map(|excerpt| excerpt.signal_w[user]);
        stated.unwrap_or_else(|| self.users()[user].serving.iter().map(of_site).sum())
    }

    /// Σₖ αₖₘPₖ over the sites of `peer`, for each user of `node` that it reaches.
    pub(crate) fn full_power_w(&self, peer: NodeId, node: NodeId) -> Vec<f64> {
        let sites = self.roster.sites_of(peer);
        let at = |&m: &usize| sites.iter().fold(0.0, |sum, &k| sum + self.gain(k, m) * self.max_power_w(k));
        match self.layout.excerpt() {
            Some(excerpt) => {
                let place = excerpt.peers.partition_point(|other| other.node.rank() < peer.rank());
                excerpt.peers[place].full_power_w.clone()
            }
            None => self.roster.users_of(node).iter().map(at).collect(),
        }
    }

    /// The peers of `node` in node order, in a network as that node [sees](Self::seen_by) it.
    #[doc(hidden)]
    pub fn contacts(&self, node: NodeId) -> Vec<Contact> {
        let contact = |peer: NodeId, reached: Vec<usize>| {
            let heard = self.roster.user_places(peer);
            let [is_heard, is_reaching] = [heard.len(), reached.len()].map(|users| users > 0 || !self.is_sparse());
            Contact { node: peer, heard, reached, is_heard, is_reaching }
        };
        let everyone = || (0..self.roster.users_of(node).len()).collect();
        match self.layout.excerpt() {
            Some(excerpt) => excerpt.peers.iter().map(|peer| contact(peer.node, peer.reached.clone())).collect(),
            None => self.roster.nodes().filter(|&peer| peer != node).map(|peer| contact(peer, everyone())).collect(),
        }
    }

    /// The node whose excerpt this is, if it is one.
    #[doc(hidden)]
    pub fn excerpt_holder(&self) -> Option<NodeId> {
        self.layout.excerpt().map(|excerpt| excerpt.node)
    }

    /// The index of `site` in the whole network, unless it stands in for a peer.
    #[doc(hidden)]
    pub fn site_index(&self, site: usize) -> Option<usize> {
        self.layout.excerpt().map_or(Some(site), |excerpt| excerpt.sites.get(site).copied())
    }

    /// The index of `user` in the whole network.
    #[doc(hidden)]
    pub fn user_index(&self, user: usize) -> usize {
        self.layout.excerpt().map_or(user, |excerpt| excerpt.users[user])
    }
}
