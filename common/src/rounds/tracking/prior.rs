//! What a node assumes of its peers until it hears from them. It needs only the large-scale gains.
//!
//! On a slow backhaul every exchange that this saves is many slots.

use crate::network::{Network, NodeId};

/// The share of a node's interference at full power that is left once it designs its beams. Anything from 0.01 to 0.1
/// serves about as well.
const RESIDUE: f64 = 0.05;
/// The share of a price that is left once the user's own node disturbs it too.
const PRICE_SHARE: f64 = 0.3;

/// RESIDUE·Σₖ αₖₘPₖ over the sites of `peer`, in W, for each user of `node` that it reaches.
pub(super) fn leaks_w(network: &Network, peer: NodeId, node: NodeId) -> Vec<f64> {
    network.full_power_w(peer, node).into_iter().map(|power_w| RESIDUE * power_w).collect()
}

/// c = PRICE_SHARE·weight·S / (J·(S + J)) per served user, in 1/W: S is its signal under matched filters on known channels, and J
/// the noise with those leaks.
pub(super) fn prices(network: &Network) -> Vec<f64> {
    let (roster, served) = (network.roster(), network.roster().users());
    let mut disturbance_w: Vec<f64> = served.iter().map(|&m| network.noise_at_w(m)).collect();
    if network.is_sparse() {
        disturbance_w.iter_mut().zip(served).for_each(|(sum, &m)| *sum += RESIDUE * network.peers_w(m));
    } else {
        for (node, peer) in roster.nodes().flat_map(|node| roster.nodes().map(move |peer| (node, peer))) {
            let leaks_w = if peer == node { Vec::new() } else { leaks_w(network, peer, node) };
            disturbance_w[roster.user_places(node)].iter_mut().zip(leaks_w).for_each(|(sum, leak_w)| *sum += leak_w);
        }
    }
    let price = |(&m, disturbance_w): (&usize, f64)| {
        let signal_w = network.matched_signal_w(m);
        PRICE_SHARE * network.users()[m].weight * signal_w / (disturbance_w * (signal_w + disturbance_w))
    };
    served.iter().zip(disturbance_w).map(price).collect()
}
