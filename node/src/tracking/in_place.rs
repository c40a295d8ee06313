//! The weights that a node's antennas really have, in real time.

use std::collections::VecDeque;

use hcran_common::network::{Network, NodeId};

/// The designs that are in place or will be, each with the slot in which it was ready. Weights are as in a report.
#[derive(Default)]
pub(super) struct InPlace(VecDeque<(usize, Vec<f64>)>);

impl InPlace {
    /// Takes the design of `slot`, which was finished in slot `ready`. Returns the latest weights that were ready by
    /// the end of `slot`: zeros if there were none.
    pub fn advance(&mut self, slot: usize, ready: usize, weights: Vec<f64>) -> Vec<f64> {
        let length = weights.len();
        self.0.retain(|(earlier, _)| *earlier < ready);
        self.0.push_back((ready, weights));
        while self.0.get(1).is_some_and(|(ready, _)| *ready <= slot) {
            self.0.pop_front();
        }
        self.0.front().filter(|(ready, _)| *ready <= slot).map_or_else(|| vec![0.0; length], |(_, held)| held.clone())
    }
}

/// Zeroes the `weights` of `node` at these `sites`, which are ascending indices in the whole network.
pub(super) fn silence(network: &Network, node: NodeId, sites: &[usize], mut weights: &mut [f64]) {
    let links = || network.roster().users_of(node).iter().flat_map(|&m| network.beam_spans(m));
    for (site, span) in (0..network.timeline().subcarriers).take_while(|_| !sites.is_empty()).flat_map(|_| links()) {
        let of_link = weights.split_off_mut(..2 * span.len()).unwrap_or_default();
        if sites.binary_search(&network.site_index(site).unwrap_or(site)).is_ok() {
            of_link.fill(0.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_has_the_latest_design_that_was_ready_by_its_end() {
        let (mut in_place, ready) = (InPlace::default(), [1, 1, 5, 5, 6, 7, 7, 7, 8]);
        let held = (0..ready.len()).map(|slot| in_place.advance(slot, ready[slot], vec![10.0 + slot as f64])[0]);
        assert_eq!(Vec::from_iter(held), [0.0, 11.0, 11.0, 11.0, 11.0, 13.0, 14.0, 17.0, 18.0]);
    }
}
