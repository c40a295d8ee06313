//! The split of a network into nodes.

use std::fmt;
use std::ops::Range;

use super::{Layout, Site, SiteKind};

/// A node: the BBU pool is 0, and the MBSs follow in the order of their sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

impl NodeId {
    /// The node that holds the RRHs.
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
/// Whatever a round keeps per user or per site is indexed by its *place* in these lists, so that each node's share is
/// one contiguous range.
#[derive(Clone, Debug)]
pub struct Roster {
    users: Vec<usize>,
    sites: Vec<usize>,
    user_starts: Vec<usize>,
    site_starts: Vec<usize>,
    node_of_site: Vec<NodeId>,
}

impl Roster {
    /// With `is_one_node`, the BBU pool holds the MBSs too.
    pub(super) fn new(layout: &Layout, served: &[Vec<usize>], is_one_node: bool) -> Self {
        let mut nodes = 1;
        let holder = |site: &Site| match site.kind {
            SiteKind::Rrh => NodeId::BBU_POOL,
            SiteKind::Mbs if is_one_node => NodeId::BBU_POOL,
            SiteKind::Mbs => {
                nodes += 1;
                NodeId(nodes - 1)
            }
        };
        let node_of_site: Vec<NodeId> = layout.sites.iter().map(holder).collect();
        let (users, user_starts) =
            by_node(nodes, layout.users.iter().map(|user| Some(node_of_site[*user.serving.first()?])));
        let (sites, site_starts) =
            by_node(nodes, node_of_site.iter().zip(served).map(|(&node, users)| (!users.is_empty()).then_some(node)));
        Self { users, sites, user_starts, site_starts, node_of_site }
    }

    /// The BBU pool, even if it has no RRH, then every MBS.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.user_starts.len() - 1).map(NodeId)
    }

    /// The nodes with which `node` exchanges messages, ascending.
    #[doc(hidden)]
    pub fn peers_of(&self, node: NodeId) -> impl Iterator<Item = NodeId> + use<> {
        self.nodes().filter(move |&other| other != node)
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

    pub(crate) fn user_places(&self, node: NodeId) -> Range<usize> {
        self.user_starts[node.0]..self.user_starts[node.0 + 1]
    }

    pub(crate) fn site_places(&self, node: NodeId) -> Range<usize> {
        self.site_starts[node.0]..self.site_starts[node.0 + 1]
    }
}

/// The indices that have a holder, node after node, and where each node's begin.
fn by_node(nodes: usize, holders: impl Iterator<Item = Option<NodeId>>) -> (Vec<usize>, Vec<usize>) {
    let mut held: Vec<(NodeId, usize)> = holders.zip(0..).filter_map(|(node, index)| Some((node?, index))).collect();
    held.sort_unstable();
    let starts = (0..=nodes).map(|node| held.partition_point(|entry| entry.0.0 < node)).collect();
    (held.into_iter().map(|entry| entry.1).collect(), starts)
}
