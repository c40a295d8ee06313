//! The ids of nodes, RRHs and users.

use hcran_common::Invalid;
use hcran_common::network::{Network, NodeId};
use hcran_common::pilots;

use super::party::Kind;
use super::{Party, Plan};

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

impl Plan {
    /// `plan` is of `network`, which may be an excerpt.
    pub fn new(network: &Network, plan: &pilots::Plan) -> Self {
        let sent = plan.of_user().iter().enumerate().filter(|_| plan.sent() > 0);
        let (users, pilots) =
            sent.filter_map(|(entry, pilot)| Some((network.user_id(entry) as u32, (*pilot)? as u32))).unzip();
        Self { symbols: plan.sent() as u32, users, pilots, number: 0, first_slot: 0 }
    }

    /// Refuses a plan that is not legal in `network`.
    pub fn read(&self, network: &Network) -> Result<pilots::Plan, Invalid> {
        Invalid::unless_length("pilots", self.pilots.len(), self.users.len(), "entry of users")?;
        let mut listed = self.users.iter().zip(&self.pilots).peekable();
        let pilot_of = |entry| listed.next_if(|(user, _)| **user as usize == network.user_id(entry));
        let of_user = (0..network.users().len()).map(pilot_of).map(|listed| Some(*listed?.1 as usize)).collect();
        if let Some((user, _)) = listed.next() {
            return Err(Invalid::field("users", user, "those of the node's file, ascending and once per antenna"));
        }
        pilots::Plan::new(network, 0, self.symbols as usize, of_user)
    }
}
