//! All nodes in one process, joined through shared lists instead of messages.

use rayon::prelude::*;

use super::{Design, Node, Order, Referee, Report};
use crate::beamforming::add_sums;
use crate::network::{Network, NetworkDrop, NodeId, Roster};
use crate::pilots::Plan;
use crate::{C64, Invalid, Key, Settings, Watcher, training};

/// Fewer nodes than this are done before another thread wakes.
pub(super) const PARALLEL_NODES: usize = 24;

/// Trains every node and runs Stage II. `out_of_time` is asked before each round.
pub fn solve(
    drop: &NetworkDrop,
    plan: &Plan,
    settings: &Settings,
    key: Key,
    mut out_of_time: impl FnMut() -> bool,
) -> Result<Design, Invalid> {
    let mut ensemble = Ensemble::new(drop, plan, settings, key)?;
    let mut referee = Referee::new(drop.network(), plan, settings);
    while let Some(order) = referee.order().filter(|_| !out_of_time()) {
        ensemble.open(&order);
        ensemble.design();
        referee.judge(ensemble.assess());
    }
    ensemble.conclude(drop.network(), referee)
}

/// The nodes of one network, with the three steps of a round open to a caller that wants to watch them.
pub struct Ensemble<'a> {
    roster: &'a Roster,
    sends_leaks: bool,
    nodes: Vec<Node>,
    /// By served user.
    prices: Vec<f64>,
    /// Leaks by served user, or powers by active site.
    heard_w: Vec<f64>,
    reports: Vec<Report>,
}

impl<'a> Ensemble<'a> {
    /// Gives each node what its own sites observe.
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, settings: &Settings, key: Key) -> Result<Self, Invalid> {
        let (network, roster) = (drop.network(), drop.network().roster());
        Self::build(network, plan, settings, key, |id| {
            training::observe_sites(drop, plan, settings.csi, roster.sites_of(id))
        })
    }

    /// Gives each node its own part of what all active sites have `observed`.
    #[doc(hidden)]
    pub fn observing(
        network: &'a Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        observed: &[Vec<C64>],
    ) -> Result<Self, Invalid> {
        Self::build(network, plan, settings, key, |id| Ok(observed[network.roster().site_places(id)].to_vec()))
    }

    fn build(
        network: &'a Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        observe: impl Fn(NodeId) -> Result<Vec<Vec<C64>>, Invalid>,
    ) -> Result<Self, Invalid> {
        let roster = network.roster();
        let node = |id: NodeId| Node::new(network, plan, settings, key, id, observe(id)?);
        let sends_leaks = settings.sends_leaks_in(network);
        Ok(Self {
            roster,
            sends_leaks,
            nodes: roster.nodes().map(node).collect::<Result<_, _>>()?,
            prices: vec![0.0; roster.users().len()],
            heard_w: vec![0.0; if sends_leaks { roster.users().len() } else { roster.sites().len() }],
            reports: vec![Report::default(); roster.nodes().len()],
        })
    }

    /// Runs every round that the `referee` orders. If the `watcher` stops the work, the nodes end the round at once
    /// on the beams that they have.
    #[doc(hidden)]
    pub fn run(mut self, network: &Network, mut referee: Referee, watcher: &dyn Watcher) -> Result<Design, Invalid> {
        referee.tell(watcher);
        while let Some(order) = referee.order() {
            self.open(&order);
            self.design_watched(watcher);
            referee.judge_watched(self.assess(), watcher);
        }
        self.conclude(network, referee)
    }

    fn conclude(&self, network: &Network, referee: Referee) -> Result<Design, Invalid> {
        let best_round = referee.best_round();
        referee.conclude(network, self.nodes.iter().filter_map(|node| node.share(best_round)))
    }

    /// In node order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The first exchange.
    pub fn open(&mut self, order: &Order) {
        for (id, node) in self.roster.nodes().zip(&mut self.nodes) {
            node.open(order);
            self.prices[self.roster.user_places(id)].copy_from_slice(node.prices());
        }
        self.exchange_sums();
    }

    fn exchange_sums(&mut self) {
        let mut totals = vec![0.0; self.nodes[0].sums().len()];
        self.nodes.iter().for_each(|node| add_sums(&mut totals, node.sums()));
        self.nodes.iter_mut().for_each(|node| node.hear_totals(&totals));
    }

    /// Every node's QCQP step.
    pub fn design(&mut self) {
        self.design_watched(&());
    }

    fn design_watched(&mut self, watcher: &dyn Watcher) {
        if self.nodes.len() >= PARALLEL_NODES {
            self.nodes.par_iter_mut().for_each(|node| node.design_watched(&self.prices, watcher));
        } else {
            self.nodes.iter_mut().for_each(|node| node.design_watched(&self.prices, watcher));
        }
    }

    /// The second exchange, and the nodes' reports.
    pub fn assess(&mut self) -> &[Report] {
        self.exchange_sums();
        self.heard_w.fill(0.0);
        for (id, node) in self.roster.nodes().zip(&self.nodes) {
            if self.sends_leaks {
                let own = self.roster.user_places(id);
                for others in [0..own.start, own.end..self.heard_w.len()] {
                    self.heard_w[others.clone()]
                        .iter_mut()
                        .zip(&node.leaks_w()[others])
                        .for_each(|(sum, leak)| *sum += leak);
                }
            } else {
                self.heard_w[self.roster.site_places(id)].copy_from_slice(node.power_w());
            }
        }
        let assess = |(id, (node, report)): (usize, (&mut Node, &mut Report))| {
            *report = if self.sends_leaks {
                node.assess_leaks(&self.heard_w[self.roster.user_places(NodeId(id))])
            } else {
                node.assess_powers(&self.heard_w)
            };
        };
        if self.nodes.len() >= PARALLEL_NODES {
            self.nodes.par_iter_mut().zip(&mut self.reports).enumerate().for_each(assess);
        } else {
            self.nodes.iter_mut().zip(&mut self.reports).enumerate().for_each(assess);
        }
        &self.reports
    }
}
