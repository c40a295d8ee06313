//! The split of a network into nodes.

use std::fmt;
use std::ops::Range;

use super::{Layout, SiteKind};

/// A node: the BBU pool is 0, and the MBSs follow in the order of their sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

impl NodeId {
    pub const BBU_POOL: Self = Self(0);
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => f.write_str("bbu-pool"),
            node => write!(f, "mbs-{}", node - 1),
        }
    }
}

/// The served users and the active sites, listed node after node.
///
/// A place in these lists is a *slot*. Whatever a round keeps per user or per site is indexed by slot, so that each
/// node's share is one contiguous range.
#[derive(Clone, Debug)]
pub struct Roster {
    users: Vec<usize>,
    sites: Vec<usize>,
    user_starts: Vec<usize>,
    site_starts: Vec<usize>,
    node_of_site: Vec<NodeId>,
}

impl Roster {
    pub(super) fn new(layout: &Layout, served: &[Vec<usize>]) -> Self {
        let is_rrh = |k: &usize| layout.sites[*k].kind == SiteKind::Rrh;
        let is_active = |k: &usize| !served[*k].is_empty();
        let is_rue = |m: &usize| layout.users[*m].serving.first().is_some_and(is_rrh);
        let mut users: Vec<usize> = (0..layout.users.len()).filter(is_rue).collect();
        let mut sites: Vec<usize> = (0..served.len()).filter(is_rrh).filter(is_active).collect();
        let (mut user_starts, mut site_starts) = (vec![0, users.len()], vec![0, sites.len()]);
        let mut node_of_site = vec![NodeId::BBU_POOL; served.len()];
        for (node, mbs) in (1..).zip((0..served.len()).filter(|k| !is_rrh(k))) {
            node_of_site[mbs] = NodeId(node);
            users.extend(&served[mbs]);
            sites.extend(Some(mbs).filter(is_active));
            user_starts.push(users.len());
            site_starts.push(sites.len());
        }
        Self { users, sites, user_starts, site_starts, node_of_site }
    }

    /// The BBU pool, even if it has no RRH, then every MBS.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.user_starts.len() - 1).map(NodeId)
    }

    /// The node that holds `site`.
    pub fn node_of(&self, site: usize) -> NodeId {
        self.node_of_site[site]
    }

    /// The users that `node` serves, ascending.
    pub fn users_of(&self, node: NodeId) -> &[usize] {
        &self.users[self.user_slots(node)]
    }

    /// The sites of `node` that serve somebody, ascending.
    pub fn sites_of(&self, node: NodeId) -> &[usize] {
        &self.sites[self.site_slots(node)]
    }

    /// The user in each slot.
    pub fn users(&self) -> &[usize] {
        &self.users
    }

    /// The site in each slot.
    pub fn sites(&self) -> &[usize] {
        &self.sites
    }

    pub(crate) fn user_slots(&self, node: NodeId) -> Range<usize> {
        self.user_starts[node.0]..self.user_starts[node.0 + 1]
    }

    pub(crate) fn site_slots(&self, node: NodeId) -> Range<usize> {
        self.site_starts[node.0]..self.site_starts[node.0 + 1]
    }
}
