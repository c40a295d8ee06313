//! The split of a network into nodes.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Layout, Site, SiteKind};

/// A node: the first BBU pool is 0, the MBSs follow in the order of their sites, and a further pool p is 10,000 + p.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub usize);

impl NodeId {
    /// The node that holds the RRHs, or those of pool 0.
    pub const BBU_POOL: Self = Self(0);
    /// No MBS has a higher number.
    const LAST_MBS: usize = 10_000;

    /// The BBU pool of this `number`, from 0.
    pub fn of_pool(number: usize) -> Self {
        if number == 0 { Self::BBU_POOL } else { Self(Self::LAST_MBS + number) }
    }

    /// Its number among the BBU pools, unless it is an MBS.
    pub fn pool(self) -> Option<usize> {
        if self == Self::BBU_POOL { Some(0) } else { self.0.checked_sub(Self::LAST_MBS).filter(|&number| number > 0) }
    }

    /// What node order goes by: the pools come first.
    #[doc(hidden)]
    pub fn rank(self) -> (bool, usize) {
        (self.pool().is_none(), self.0)
    }

    /// The name of the RRHs at the far end of this pool's fronthaul.
    #[doc(hidden)]
    pub fn rrhs_name(self) -> String {
        self.pool().filter(|&number| number > 0).map_or_else(|| "rrhs".to_owned(), |number| format!("rrhs-{number}"))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pool() {
            Some(0) => f.write_str("bbu-pool"),
            Some(number) => write!(f, "bbu-pool-{number}"),
            None => write!(f, "mbs-{}", self.0 - 1),
        }
    }
}

/// The served users and the active sites, listed node after node.
///
/// Whatever a round keeps per user or per site is indexed by its *place* in these lists, so that each node's share is
/// one contiguous range.
#[derive(Clone, Debug)]
pub struct Roster {
    nodes: Arc<[NodeId]>,
    users: Vec<usize>,
    sites: Vec<usize>,
    user_starts: Vec<usize>,
    site_starts: Vec<usize>,
    node_of_site: Vec<NodeId>,
    place_of_user: Vec<usize>,
    is_one_node: bool,
}

impl Roster {
    /// With `is_one_node`, the first BBU pool holds every site.
    pub(super) fn new(layout: &Layout, served: &[Vec<usize>], is_one_node: bool) -> Self {
        let mut mbss = 0;
        let holder = |site: &Site| match site.kind {
            _ if is_one_node => NodeId::BBU_POOL,
            SiteKind::Rrh => NodeId::of_pool(site.pool),
            SiteKind::Mbs => {
                mbss += 1;
                NodeId(mbss)
            }
        };
        let (first, node_of_site): (_, Vec<NodeId>) = match layout.excerpt() {
            Some(excerpt) => (excerpt.node, excerpt.holders().collect()),
            None => (NodeId::BBU_POOL, layout.sites.iter().map(holder).collect()),
        };
        let mut nodes: Vec<NodeId> = std::iter::once(first).chain(node_of_site.iter().copied()).collect();
        nodes.dedup();
        nodes.sort_unstable_by_key(|node| node.rank());
        nodes.dedup();
        let (users, user_starts) =
            by_node(&nodes, layout.users.iter().map(|user| Some(node_of_site[*user.serving.first()?])));
        let (sites, site_starts) =
            by_node(&nodes, node_of_site.iter().zip(served).map(|(&node, users)| (!users.is_empty()).then_some(node)));
        let mut place_of_user = vec![usize::MAX; layout.users.len()];
        users.iter().enumerate().for_each(|(place, &m)| place_of_user[m] = place);
        Self { nodes: nodes.into(), users, sites, user_starts, site_starts, node_of_site, place_of_user, is_one_node }
    }

    pub(super) fn is_one_node(&self) -> bool {
        self.is_one_node
    }

    /// The BBU pools, of which the first is there even if it has no RRH, then every MBS.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        let nodes = self.nodes.clone();
        (0..nodes.len()).map(move |index| nodes[index])
    }

    /// The number of BBU pools.
    pub fn pools(&self) -> usize {
        self.nodes.partition_point(|node| node.pool().is_some())
    }

    /// Where `node` stands among the [`nodes`](Self::nodes).
    #[doc(hidden)]
    pub fn index_of(&self, node: NodeId) -> Option<usize> {
        self.nodes.binary_search_by_key(&node.rank(), |other| other.rank()).ok()
    }

    /// The sites of `node`, ascending, with the idle ones.
    #[doc(hidden)]
    pub fn all_sites_of(&self, node: NodeId) -> Vec<usize> {
        (0..self.node_of_site.len()).filter(|&site| self.node_of(site) == node).collect()
    }

    /// The node that holds `site`.
    pub fn node_of(&self, site: usize) -> NodeId {
        self.node_of_site[site]
    }

    /// The users that `node` serves, ascending.
    pub fn users_of(&self, node: NodeId) -> &[usize] {
        &self.users[self.user_places(node)]
    }

    /// The sites of `node` that serve somebody, ascending.
    pub fn sites_of(&self, node: NodeId) -> &[usize] {
        &self.sites[self.site_places(node)]
    }

    /// The user in each place.
    pub fn users(&self) -> &[usize] {
        &self.users
    }

    /// The site in each place.
    pub fn sites(&self) -> &[usize] {
        &self.sites
    }

    /// The place of a served `user`.
    pub(crate) fn place_of(&self, user: usize) -> usize {
        self.place_of_user[user]
    }

    /// The RUEs have the places below this.
    pub(crate) fn rues(&self) -> usize {
        self.user_starts[self.pools()]
    }

    pub(crate) fn user_places(&self, node: NodeId) -> Range<usize> {
        self.index_of(node).map_or(0..0, |index| self.user_starts[index]..self.user_starts[index + 1])
    }

    pub(crate) fn site_places(&self, node: NodeId) -> Range<usize> {
        self.index_of(node).map_or(0..0, |index| self.site_starts[index]..self.site_starts[index + 1])
    }
}

/// The indices that have a holder, node after node, and where each node's begin.
fn by_node(nodes: &[NodeId], holders: impl Iterator<Item = Option<NodeId>>) -> (Vec<usize>, Vec<usize>) {
    let mut held: Vec<_> = holders.zip(0..).filter_map(|(node, index)| Some((node?.rank(), index))).collect();
    held.sort_unstable();
    let starts = nodes.iter().map(|node| held.partition_point(|entry| entry.0 < node.rank())).chain([held.len()]);
    (held.iter().map(|entry| entry.1).collect(), starts.collect())
}
