//! All trackers in one process, in simulated time.

use rayon::prelude::*;

use super::{Cadence, Tracker, prior};
use crate::network::{Network, NodeId, Roster, limits};
use crate::pilots::Plan;
use crate::rounds::in_memory::PARALLEL_NODES;
use crate::{C64, Invalid, Settings, Watcher};

/// The nodes of one network. A slot is one [`design`](Self::design) per subcarrier, then [`end_slot`](Self::end_slot).
pub struct Trackers<'a> {
    roster: &'a Roster,
    cadence: Cadence,
    nodes: Vec<Tracker>,
    slot: usize,
    /// The exchanges on their way, as a ring.
    in_flight: Vec<Exchange>,
}

/// All that the nodes sent after one slot.
#[derive(Clone)]
struct Exchange {
    /// Per served user.
    prices: Vec<f64>,
    /// `[sender][served user]`.
    leaks_w: Vec<f64>,
}

impl<'a> Trackers<'a> {
    pub fn new(network: &'a Network, plan: &Plan, settings: &Settings, cadence: Cadence) -> Result<Self, Invalid> {
        let (roster, served) = (network.roster(), network.roster().users().len());
        let exchanges = cadence.exchanges(cadence.delay.min(network.timeline().slots));
        let entries = exchanges * served * roster.nodes().len();
        Invalid::unless_within("leaks on their way during the ‹backhaul_delay›", entries, 0..=limits::MATRIX_ENTRIES)?;
        let exchange = Exchange { prices: vec![0.0; served], leaks_w: vec![0.0; served * roster.nodes().len()] };
        let prices = prior::prices(network);
        let nodes = roster
            .nodes()
            .map(|id| Tracker::with_prices(network, plan, settings, id, prices.clone()))
            .collect::<Result<_, _>>()?;
        Ok(Self { roster, cadence, nodes, slot: 0, in_flight: vec![exchange; exchanges] })
    }

    /// In node order.
    pub fn nodes(&self) -> &[Tracker] {
        &self.nodes
    }

    /// Designs one subcarrier, giving each node its own part of what all active sites have `observed`.
    pub fn design(&mut self, observed: &[Vec<C64>], watcher: &dyn Watcher) {
        let design =
            |(id, node): (usize, &mut Tracker)| node.design(&observed[self.roster.site_places(NodeId(id))], watcher);
        if self.nodes.len() >= PARALLEL_NODES {
            self.nodes.par_iter_mut().enumerate().for_each(design);
        } else {
            self.nodes.iter_mut().enumerate().for_each(design);
        }
    }

    /// Sends this slot's news, if it has any, and delivers the news that is due in the next.
    pub fn end_slot(&mut self) {
        let (roster, served, ring) = (self.roster, self.roster.users().len(), self.in_flight.len());
        self.nodes.iter_mut().for_each(Tracker::end_slot);
        if self.cadence.sends_after(self.slot) {
            let exchange = &mut self.in_flight[self.cadence.exchanges(self.slot) % ring];
            for (id, (prices, leaks_w)) in roster.nodes().zip(self.nodes.iter().map(Tracker::averages)) {
                exchange.prices[roster.user_places(id)].copy_from_slice(prices);
                exchange.leaks_w[id.0 * served..][..served].copy_from_slice(leaks_w);
            }
        }
        self.slot += 1;
        let Some(sent) = self.cadence.due_in(self.slot) else { return };
        let Exchange { prices, leaks_w } = &self.in_flight[self.cadence.exchanges(sent) % ring];
        for (to, node) in roster.nodes().zip(&mut self.nodes) {
            for from in roster.peers_of(to) {
                node.hear(from, &prices[roster.user_places(from)], &leaks_w[from.0 * served..][roster.user_places(to)]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::network::{Air, Scenario};
    use crate::{Csi, Key, Model, Objective, Protocol, pilots};

    #[test]
    fn a_slot_allocates_nothing() {
        let tracking = Settings { protocol: Protocol::Tracking, exchange_every: 3, ..Settings::best() };
        for (cells, settings) in [
            (1, tracking),
            (3, Settings { model: Model::Paper, objective: Objective::ProportionalFair, ..tracking }),
            (1, Settings { csi: Csi::Perfect, ..tracking }),
        ] {
            let drop = Scenario { cells, slots: 50, speed_kmh: 120.0, ..Scenario::default() }.draw(1).unwrap();
            let (network, plan) = (drop.network(), pilots::schedule(drop.network(), &settings, Key(0)).unwrap());
            let cadence = Cadence::new(network, &settings, Duration::from_millis(5));
            let (mut air, mut trackers) = (Air::of_drop(&drop, &plan).unwrap(), None);
            let setting_up = allocation_counter::measure(|| {
                air.listen(network, &plan, settings.csi).unwrap();
                trackers = Trackers::new(network, &plan, &settings, cadence).ok();
            });
            let mut trackers = trackers.unwrap();
            let slots = allocation_counter::measure(|| {
                for slot in 0..50 {
                    air.tune(network, slot, 0);
                    air.listen(network, &plan, settings.csi).unwrap();
                    trackers.design(air.observed(), &());
                    trackers.end_slot();
                }
            });
            assert!(setting_up.count_total > 0 && trackers.nodes()[0].signals_w().sum::<f64>() > 0.0);
            assert_eq!(slots.count_total, 0);
        }
    }
}
