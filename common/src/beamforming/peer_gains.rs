//! Interference from other nodes' sites, known only through large-scale gains.

use std::ops::Range;

use super::matrix::Matrix;
use crate::network::{Network, NodeId};

/// αₖₘ from every site of another node to each of a node's own users.
pub(crate) struct PeerGains {
    /// `[own user][active site]`, without the node's own places.
    gains: Matrix,
    own_sites: Range<usize>,
    /// The power of each of those sites.
    power_w: Vec<f64>,
    /// Σₖ αₖₘPₖ per own user: what arrives when every other node is at full power.
    pub at_full_power_w: Vec<f64>,
}

impl PeerGains {
    pub fn new(network: &Network, node: NodeId) -> Self {
        let roster = network.roster();
        let (users, own_sites) = (roster.users_of(node), roster.site_places(node));
        if network.is_sparse() {
            // Its peers send their leaks.
            let at_full_power_w = users.iter().map(|&m| network.peers_w(m)).collect();
            return Self { gains: Matrix::zeros(0, 0), own_sites, power_w: Vec::new(), at_full_power_w };
        }
        let peers = roster.sites()[..own_sites.start].iter().chain(&roster.sites()[own_sites.end..]);
        let power_w: Vec<f64> = peers.clone().map(|&k| network.max_power_w(k)).collect();
        let (mut gains, mut at_full_power_w) = (Matrix::zeros(users.len(), power_w.len()), vec![0.0; users.len()]);
        for (row, &m) in users.iter().enumerate() {
            gains.row_mut(row).iter_mut().zip(peers.clone()).for_each(|(gain, &k)| *gain = network.gains(k)[m]);
        }
        gains.multiply(&power_w, &mut at_full_power_w);
        Self { gains, own_sites, power_w, at_full_power_w }
    }

    /// Σₖ αₖₘ·powerₖ per own user, from the power in every active site (equations 42 and 45).
    pub fn interference(&mut self, power_w: &[f64], interference_w: &mut [f64]) {
        let (before, after) = self.power_w.split_at_mut(self.own_sites.start);
        before.copy_from_slice(&power_w[..self.own_sites.start]);
        after.copy_from_slice(&power_w[self.own_sites.end..]);
        self.gains.multiply(&self.power_w, interference_w);
    }
}
