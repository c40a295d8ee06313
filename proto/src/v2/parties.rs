//! The ids of nodes and RRHs.

use hcran_common::Invalid;
use hcran_common::network::NodeId;

use super::Party;
use super::party::Kind;

impl From<crate::Party> for Party {
    fn from(party: crate::Party) -> Self {
        let kind = match party {
            crate::Party::Coordinator => None,
            crate::Party::Node(node) => {
                Some(node.pool().map_or_else(|| Kind::Mbs(node.0 as u32 - 1), |pool| Kind::BbuPool(pool as u32)))
            }
            crate::Party::Rrh(site) => Some(Kind::Rrh(site as u32)),
        };
        Self { kind }
    }
}

impl From<NodeId> for Party {
    fn from(node: NodeId) -> Self {
        crate::Party::Node(node).into()
    }
}

impl Party {
    pub fn read(self) -> Option<crate::Party> {
        Some(match self.kind? {
            Kind::BbuPool(number) => crate::Party::Node(NodeId::of_pool(number as usize)),
            Kind::Mbs(number) => {
                crate::Party::Node(Some(NodeId(number as usize + 1)).filter(|id| id.pool().is_none())?)
            }
            Kind::Rrh(site) => crate::Party::Rrh(site as usize),
        })
    }

    /// The node that a `field` must name.
    pub fn node(field: &str, party: Option<Self>) -> Result<NodeId, Invalid> {
        match party.and_then(Self::read) {
            Some(crate::Party::Node(node)) => Ok(node),
            _ => Err(Invalid::field(
                field,
                format_args!("{:?}", party.and_then(|party| party.kind)),
                "a BBU pool or an MBS",
            )),
        }
    }
}
