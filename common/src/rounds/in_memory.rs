//! All nodes in one process, joined through shared lists instead of messages.

use std::ops::Range;

use rayon::prelude::*;

use super::{Design, Node, Order, Referee, Report};
use crate::beamforming::add_sums;
use crate::network::{Network, NetworkDrop, NodeId, Roster};
use crate::pilots::Plan;
use crate::training::{self, Band, Heard};
use crate::{Invalid, Key, Settings, Watcher};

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
    /// Per node.
    seats: Vec<Seat>,
    /// By served user, as [`MatrixRows`](crate::network::MatrixRows) counts them.
    prices: Vec<f64>,
    /// Leaks by served user, or powers by active site.
    heard_w: Vec<f64>,
    reports: Vec<Report>,
}

/// Where a node's lists lie in the shared ones.
struct Seat {
    own: Range<usize>,
    /// Of a node that sees an excerpt: the place of each user that it hears, and their prices.
    heard: Option<(Vec<usize>, Vec<f64>)>,
}

impl<'a> Ensemble<'a> {
    /// Gives each node what its own sites observe.
    pub fn new(drop: &'a NetworkDrop, plan: &Plan, settings: &Settings, key: Key) -> Result<Self, Invalid> {
        let observed = training::observe_sites(drop, plan, settings.csi, drop.network().roster().sites())?;
        Self::knowing(drop.network(), plan, settings, key, Band::new(&[Heard::fresh(observed)]))
    }

    /// Gives each node its own part of what all active sites know.
    pub(super) fn knowing(
        network: &'a Network,
        plan: &Plan,
        settings: &Settings,
        key: Key,
        band: Band<'_>,
    ) -> Result<Self, Invalid> {
        let (roster, rows) = (network.roster(), network.matrix_rows());
        let node = |id: NodeId| {
            let view = network.seen_by(id)?;
            let heard = network.is_sparse().then(|| rows.of_view(network, &view));
            let heard = heard.map(|numbers| (numbers.clone(), vec![0.0; numbers.len()]));
            let node =
                Node::knowing(&view, &*plan.seen_in(&view)?, settings, key, id, band.at(roster.site_places(id)))?;
            Ok((node, Seat { own: rows.of(roster.user_places(id)), heard }))
        };
        let (nodes, seats) = roster.nodes().map(node).collect::<Result<_, Invalid>>()?;
        let sends_leaks = settings.sends_leaks_in(network);
        Ok(Self {
            roster,
            sends_leaks,
            nodes,
            seats,
            prices: vec![0.0; rows.numbers()],
            heard_w: vec![0.0; if sends_leaks { rows.numbers() } else { roster.sites().len() }],
            reports: vec![Report::default(); roster.nodes().len()],
        })
    }

    /// Runs every round that the `referee` orders. If the `watcher` stops the work, the nodes end the round at once
    /// on the beams that they have.
    #[doc(hidden)]
    pub fn run(mut self, network: &Network, mut referee: Referee, watcher: &dyn Watcher) -> Result<Design, Invalid> {
        referee.tell(watcher);
        while let Some(order) = referee.order() {
            self.open_watched(&order, watcher);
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
        self.open_watched(order, &());
    }

    fn open_watched(&mut self, order: &Order, watcher: &dyn Watcher) {
        if self.nodes.len() >= PARALLEL_NODES && order.round == 1 {
            self.nodes.par_iter_mut().for_each(|node| node.open_watched(order, watcher));
        } else {
            self.nodes.iter_mut().for_each(|node| node.open_watched(order, watcher));
        }
        for (seat, node) in self.seats.iter().zip(&self.nodes) {
            self.prices[seat.own.clone()].copy_from_slice(node.prices());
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
        let design = |(node, seat): (&mut Node, &mut Seat)| match &mut seat.heard {
            Some((places, prices)) => {
                prices.iter_mut().zip(places).for_each(|(price, place)| *price = self.prices[*place]);
                node.design_watched(prices, watcher);
            }
            None => node.design_watched(&self.prices, watcher),
        };
        if self.nodes.len() >= PARALLEL_NODES {
            self.nodes.par_iter_mut().zip(&mut self.seats).for_each(design);
        } else {
            self.nodes.iter_mut().zip(&mut self.seats).for_each(design);
        }
    }

    /// The second exchange, and the nodes' reports.
    pub fn assess(&mut self) -> &[Report] {
        self.exchange_sums();
        self.heard_w.fill(0.0);
        for ((id, node), Seat { own, heard }) in self.roster.nodes().zip(&self.nodes).zip(&self.seats) {
            if let Some((places, _)) = heard {
                let others = places.iter().zip(node.leaks_w()).filter(|(place, _)| !own.contains(place));
                others.for_each(|(&place, leak)| self.heard_w[place] += leak);
            } else if self.sends_leaks {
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
        let assess = |(index, (node, report)): (usize, (&mut Node, &mut Report))| {
            *report = if self.sends_leaks {
                node.assess_leaks(&self.heard_w[self.seats[index].own.clone()])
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
