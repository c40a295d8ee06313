//! With which peers a node swaps news, and how old that is. With neighbours, each plan may have other peers.

use std::collections::{BTreeMap, VecDeque};

use hcran_common::network::{Contact, NodeId};

/// The age of the news of a node that is no peer now.
const NO_PEER: i32 = -2;

#[derive(Default)]
pub(super) struct Dealings {
    /// The peers from some slots on, back to the oldest news that may still be due.
    past: VecDeque<(usize, Vec<NodeId>)>,
    /// Per present peer: the slot since which it has been one, and that of the news in use.
    peers: BTreeMap<NodeId, (usize, Option<usize>)>,
}

impl Dealings {
    /// From `slot` on the peers are these `contacts`.
    pub fn enter(&mut self, slot: usize, contacts: &[Contact]) {
        let nodes = Vec::from_iter(contacts.iter().map(|peer| peer.node));
        self.peers = nodes.iter().map(|node| (*node, self.peers.get(node).copied().unwrap_or((slot, None)))).collect();
        if self.past.back().is_none_or(|(_, before)| *before != nodes) {
            self.past.push_back((slot, nodes));
        }
    }

    /// Those who sent news after `slot`. Earlier slots are then forgotten.
    pub fn senders(&mut self, slot: usize) -> &[NodeId] {
        while self.past.get(1).is_some_and(|(first, _)| *first <= slot) {
            self.past.pop_front();
        }
        self.past.front().map_or(&[], |(_, nodes)| nodes)
    }

    /// Notes news of the slot `made`, if it is a peer's newest.
    pub fn is_new(&mut self, from: NodeId, made: usize) -> bool {
        self.peers
            .get_mut(&from)
            .filter(|(_, in_use)| *in_use < Some(made))
            .map(|(_, in_use)| *in_use = Some(made))
            .is_some()
    }

    /// As a report has it. That of a new peer counts from when it became one.
    pub fn age(&self, node: NodeId, slot: usize) -> i32 {
        let Some(&(since, made)) = self.peers.get(&node) else { return NO_PEER };
        made.or((since > 0).then_some(since)).map_or(-1, |made| slot.saturating_sub(made) as i32)
    }
}
