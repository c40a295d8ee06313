//! Interference from other nodes' sites, known only through large-scale gains.

use std::ops::Range;

use super::kernels;
use crate::network::{Network, NodeId};

/// αₖₘ from every site of another node to each of a node's own users.
pub(crate) struct PeerGains {
    /// `[own user][site slot]`, without the node's own slots.
    gains: Vec<f64>,
    own_sites: Range<usize>,
    /// Σₖ αₖₘPₖ per own user: what arrives when every other node is at full power.
    pub at_full_power_w: Vec<f64>,
}

impl PeerGains {
    pub fn new(network: &Network, node: NodeId) -> Self {
        let roster = network.roster();
        let (users, own_sites) = (roster.users_of(node), roster.site_slots(node));
        let peers = roster.sites()[..own_sites.start].iter().chain(&roster.sites()[own_sites.end..]);
        let width = roster.sites().len() - own_sites.len();
        let (mut gains, mut at_full_power_w) = (vec![0.0; users.len() * width], vec![0.0; users.len()]);
        for (column, &k) in peers.enumerate() {
            for (row, &m) in users.iter().enumerate() {
                gains[row * width + column] = network.gains(k)[m];
                at_full_power_w[row] += network.gains(k)[m] * network.max_power_w(k);
            }
        }
        Self { gains, own_sites, at_full_power_w }
    }

    /// Σₖ αₖₘ·powerₖ per own user, from the power in every site slot (equations 42 and 45).
    pub fn interference(&self, power_w: &[f64], interference_w: &mut [f64]) {
        let (before, after) = (&power_w[..self.own_sites.start], &power_w[self.own_sites.end..]);
        let width = before.len() + after.len();
        for (row, interference) in interference_w.iter_mut().enumerate() {
            let (gains_before, gains_after) = self.gains[row * width..][..width].split_at(before.len());
            *interference = kernels::dot(gains_before, before) + kernels::dot(gains_after, after);
        }
    }
}
