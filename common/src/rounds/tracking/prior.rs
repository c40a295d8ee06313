//! What a node assumes of its peers until it hears from them. It needs only the large-scale gains.
//!
//! On a slow backhaul every exchange that this saves is many slots.

use crate::network::{Network, NodeId};

/// The share of a node's interference at full power that is left once it designs its beams. Anything from 0.01 to 0.1
/// serves about as well.
const RESIDUE: f64 = 0.05;

/// RESIDUE·Σₖ αₖₘPₖ over the sites of `peer`, in W.
fn leak_w(network: &Network, peer: NodeId, user: usize) -> f64 {
    let sites = network.roster().sites_of(peer).iter();
    RESIDUE * sites.fold(0.0, |sum, &k| sum + network.gains(k)[user] * network.max_power_w(k))
}

/// The leaks to the users of `node` as `[node][user]`, with 0 from itself.
pub(super) fn leaks_w(network: &Network, node: NodeId) -> Vec<f64> {
    let from = |peer: NodeId| {
        network.roster().users_of(node).iter().map(move |&m| if peer == node { 0.0 } else { leak_w(network, peer, m) })
    };
    network.roster().nodes().flat_map(from).collect()
}

/// c = weight·S / (J·(S + J)) per served user, in 1/W: S is its signal under matched filters on known channels, and J
/// the noise with those leaks.
pub(super) fn prices(network: &Network) -> Vec<f64> {
    let roster = network.roster();
    let price = |node: NodeId, m: usize| {
        let of_site = |&k: &usize| {
            let power_w = network.max_power_w(k) / network.served_by(k).len() as f64;
            network.sites()[k].antennas as f64 * network.gains(k)[m] * power_w
        };
        let signal_w: f64 = network.users()[m].serving.iter().map(of_site).sum();
        let disturbance_w = roster.peers_of(node).fold(network.noise_w(), |sum, peer| sum + leak_w(network, peer, m));
        network.users()[m].weight * signal_w / (disturbance_w * (signal_w + disturbance_w))
    };
    roster.nodes().flat_map(|node| roster.users_of(node).iter().map(move |&m| price(node, m))).collect()
}
