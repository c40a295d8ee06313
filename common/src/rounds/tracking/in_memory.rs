//! All trackers in one process, in simulated time.

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use super::{Cadence, News, Tracker, prior};
use crate::network::{Contact, Network, NodeId, limits};
use crate::pilots::Plan;
use crate::rounds::Ending;
use crate::rounds::in_memory::PARALLEL_NODES;
use crate::spans::joined;
use crate::training::Band;
use crate::{C64, Invalid, Settings, Watcher};

/// The nodes of one network. A slot is [`design`](Self::design), then [`end_slot`](Self::end_slot).
pub(crate) struct Trackers {
    cadence: Cadence,
    network: Arc<Network>,
    nodes: Vec<Tracker>,
    slot: usize,
    /// The exchanges on their way, as a ring. Each piece of news has its sender, and its receiver's index.
    in_flight: Vec<Vec<(NodeId, usize, News)>>,
}

impl Trackers {
    /// For at most so many `slots`.
    pub fn new(
        network: &Arc<Network>,
        plan: &Arc<Plan>,
        settings: &Settings,
        cadence: Cadence,
        slots: usize,
    ) -> Result<Self, Invalid> {
        let mut trackers =
            Self { cadence, network: network.clone(), nodes: Vec::new(), slot: 0, in_flight: Vec::new() };
        trackers.enter(network, plan, settings)?;
        let (contacts, exchanges) =
            (|| trackers.nodes.iter().flat_map(Tracker::contacts), cadence.exchanges(cadence.delay.min(slots)));
        let entries = exchanges * contacts().map(|peer| 1 + peer.reached.len() + peer.heard.len()).sum::<usize>();
        Invalid::unless_within("leaks on their way during the ‹backhaul_delay›", entries, 0..=limits::MATRIX_ENTRIES)?;
        let blank = |peer: &Contact| {
            (
                peer.node,
                0,
                News { prices: vec![0.0; peer.reached.len()], leaks_w: vec![0.0; peer.heard.len()], users: None },
            )
        };
        trackers.in_flight = vec![contacts().map(blank).collect(); exchanges];
        Ok(trackers)
    }

    /// Goes on in a `network` of the same nodes, whose users may have other gains and sites.
    pub fn enter(&mut self, network: &Arc<Network>, plan: &Arc<Plan>, settings: &Settings) -> Result<(), Invalid> {
        let prices = std::cell::LazyCell::new(|| prior::prices(network));
        let node = |id: NodeId| match network.seen_by(id)? {
            Cow::Borrowed(_) => Tracker::with_prices(network.clone(), plan.clone(), settings, id, prices.clone()),
            Cow::Owned(view) => {
                let plan = plan.seen_in(&view)?;
                Tracker::new(view.into(), &plan, settings, id)
            }
        };
        let mut nodes: Vec<Tracker> = network.roster().nodes().map(node).collect::<Result<_, _>>()?;
        nodes.iter_mut().zip(&self.nodes).for_each(|(node, earlier)| node.inherit(earlier));
        (self.nodes, self.network) = (nodes, network.clone());
        Ok(())
    }

    /// See [`Tracker::replan`].
    pub fn replan(&mut self, plan: &Plan, settings: &Settings) -> Result<(), Invalid> {
        self.nodes.iter_mut().try_for_each(|node| node.replan(plan, settings))
    }

    /// Takes the users' weights from `network`.
    pub fn reweigh(&mut self, network: &Network) {
        self.nodes.iter_mut().for_each(|node| node.reweigh(network));
    }

    /// Designs a slot, giving each node its own part of what all active sites know.
    pub fn design(&mut self, slot: Band<'_>, watcher: &dyn Watcher) {
        let design = |node: &mut Tracker| node.design(slot.at(self.network.roster().site_places(node.id)), watcher);
        if self.nodes.len() >= PARALLEL_NODES {
            self.nodes.par_iter_mut().for_each(design);
        } else {
            self.nodes.iter_mut().for_each(design);
        }
    }

    /// Takes one `bundle` of that slot: its beams, node after node, and how its design ended.
    pub fn take(&mut self, bundle: usize) -> (Vec<C64>, Ending) {
        let is_inaccurate = self.nodes.iter_mut().any(|node| node.bundles()[bundle].is_inaccurate);
        let beams = joined(self.nodes.iter_mut().map(|node| std::mem::take(&mut node.bundles()[bundle].beams)));
        (beams, if is_inaccurate { Ending::Inaccurate } else { Ending::Converged })
    }

    /// Sends this slot's news, and delivers the news that is due in the next. Returns whether it sent any.
    pub fn end_slot(&mut self) -> bool {
        let (ring, sends) = (self.in_flight.len(), self.cadence.sends_after(self.slot));
        self.nodes.iter_mut().for_each(Tracker::end_slot);
        if sends {
            let contacts = self.nodes.iter().flat_map(|node| node.contacts().iter().map(move |peer| (node, peer)));
            let exchange = &mut self.in_flight[self.cadence.exchanges(self.slot) % ring];
            exchange.resize(contacts.clone().count(), (NodeId::BBU_POOL, 0, News::default()));
            for ((node, peer), (from, to, news)) in contacts.zip(exchange) {
                (*from, *to) = (node.id, self.network.roster().index_of(peer.node).unwrap_or_default());
                node.tell(peer, news);
            }
        }
        self.slot += 1;
        let Some(sent) = self.cadence.due_in(self.slot) else { return sends };
        for (from, to, news) in &self.in_flight[self.cadence.exchanges(sent) % ring] {
            self.nodes[*to].hear(*from, news);
        }
        sends
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::network::{Air, Scenario};
    use crate::training::Heard;
    use crate::{Csi, Key, Model, Objective, Protocol, pilots};

    #[test]
    fn a_slot_allocates_nothing() {
        let tracking = Settings { protocol: Protocol::Tracking, exchange_every: 3, ..Settings::best() };
        for (cells, settings) in [
            (1, tracking),
            (3, Settings { model: Model::Paper, objective: Objective::ProportionalFair, ..tracking }),
            (1, Settings { csi: Csi::Perfect, ..tracking }),
            (3, Settings { neighbour_db: Some(10.0), ..tracking }),
        ] {
            let drop = Scenario { cells, slots: 50, speed_kmh: 120.0, ..Scenario::default() }.draw(1).unwrap();
            let drop = drop.network().reclustered(&settings).unwrap().map_or(drop.clone(), |sparse| drop.under(sparse));
            let (network, plan) = (drop.network(), pilots::schedule(drop.network(), &settings, Key(0)).unwrap());
            let cadence = Cadence::new(network, &settings, Duration::from_millis(5));
            let (mut air, mut made) = (Air::of_drop(&drop, &plan).unwrap(), None);
            let setting_up = allocation_counter::measure(|| {
                air.listen(network, &plan, settings.csi).unwrap();
                let trackers = Trackers::new(&network.clone().into(), &plan.clone().into(), &settings, cadence, 50);
                let (mut trackers, known) = (trackers.unwrap(), [Heard::fresh(air.observed().to_vec())]);
                trackers.design(Band::new(&known), &());
                made = Some((trackers, known));
            });
            let (mut trackers, mut known) = made.unwrap();
            let slots = allocation_counter::measure(|| {
                for slot in 0..50 {
                    air.tune(network, slot, 0);
                    air.listen(network, &plan, settings.csi).unwrap();
                    known[0].iter_mut().zip(air.observed()).for_each(|(known, z)| known.rows.copy_from_slice(z));
                    trackers.design(Band::new(&known), &());
                    trackers.end_slot();
                }
            });
            assert!(setting_up.count_total > 0 && trackers.nodes[0].signals().sum::<f64>() > 0.0);
            assert_eq!(slots.count_total, 0);
        }
    }
}
