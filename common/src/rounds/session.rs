//! One node driven by messages that may come late, early, twice or out of order.

use std::ops::Range;
use std::sync::Arc;

use super::{Action, Node, Order, Report, Share};
use crate::beamforming::streams::add_prices;
use crate::beamforming::{SUMS, add_sums, energy, price};
use crate::network::{Contact, Network, NodeId};
use crate::spans::consecutive;
use crate::{C64, Invalid, Objective, Protocol, Settings, Watcher, dense};

/// No price, leak or power that a real run produces comes near this, and no sum of them overflows.
pub(super) const LARGEST: f64 = 1e100;

/// Refuses a packed matrix that is no price and no leak: one with an entry that is too large, or a negative eigenvalue.
fn check_matrix(field: &str, numbers: &[f64]) -> Result<(), Invalid> {
    /// What rounding may leave of an eigenvalue of 0, as a share of the largest.
    const ROUNDING: f64 = 1e-9;
    if let [number] = *numbers {
        return Invalid::unless_within(field, number, 0.0..=LARGEST);
    }
    numbers.iter().try_for_each(|&number| Invalid::unless_within(field, number, -LARGEST..=LARGEST))?;
    let (values, _) = dense::eigen(dense::unpack(numbers), numbers.len().isqrt());
    let least = values[values.len() - 1];
    if least < -ROUNDING * values[0].max(1e-140) {
        return Err(Invalid::field(
            field,
            format_args!("a matrix with the eigenvalue {least:e}"),
            "a semidefinite one",
        ));
    }
    Ok(())
}

/// What one node tells another. Lists run over the users of one node, ascending: in a sparse network, over those
/// that the other has a link to. A user with N antennas has N² entries in each, as in a [`Node`].
#[derive(Clone, Debug, PartialEq)]
pub enum PeerMessage {
    /// (f, u) of the sender's users.
    Equalisers(Vec<(C64, f64)>),
    /// The sender's beams. Under the exact model, also its leaks to the receiver's users.
    Beams {
        /// In √W: user after user, and within a user site after site. Empty in a sparse network.
        weights: Vec<C64>,
        /// Empty unless the settings send leaks.
        leaks_w: Vec<f64>,
    },
    /// c of the sender's users. Under max-min, two sums follow.
    Prices(Vec<f64>),
    /// The interference that the sender causes to the receiver's users. Under max-min, five sums follow.
    Leaks(Vec<f64>),
}

/// Why a message was not applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Its content is wrong.
    Malformed(Invalid),
    /// It belongs to a round that is over, or that cannot have begun.
    OutOfTurn {
        /// The message's round.
        round: u32,
        /// The node's round.
        current: u32,
    },
}

impl From<Invalid> for Refusal {
    fn from(error: Invalid) -> Self {
        Self::Malformed(error)
    }
}

/// Whether an accepted message was new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It was applied.
    First,
    /// It had come before.
    Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Ordered, and nothing is sent yet.
    Opening(Order),
    AwaitingPrices,
    AwaitingEffects,
    Done(Report),
}

/// What the peers said in one round, per exchange and peer: prices, then powers or leaks.
type Inbox = [Vec<Option<Vec<f64>>>; 2];

/// A [`Node`] as a state machine: orders and messages go in, messages and a report come out.
pub struct Session {
    network: Arc<Network>,
    settings: Settings,
    sends_leaks: bool,
    id: NodeId,
    contacts: Vec<Contact>,
    node: Node,
    round: u32,
    phase: Phase,
    /// This round's, and the next one's: a peer may get its order first.
    inboxes: [Inbox; 2],
}

impl Session {
    /// `node` is node `id` of `network` as it sees that, before its first round.
    pub fn new(network: Arc<Network>, settings: Settings, id: NodeId, node: Node) -> Self {
        let contacts = network.contacts_in_rounds(id);
        let inbox = || [(); 2].map(|()| vec![None; contacts.len()]);
        Self {
            inboxes: [inbox(), inbox()],
            sends_leaks: settings.sends_leaks_in(&network),
            settings: settings.in_units_of(&network),
            network,
            id,
            contacts,
            node,
            round: 0,
            phase: Phase::Done(Report::default()),
        }
    }

    /// The last round ordered.
    pub fn round(&self) -> u32 {
        self.round
    }

    /// The one check of round numbers: 0 for the current round, 1 for the next.
    fn lead(&self, round: u32) -> Result<usize, Refusal> {
        match round.checked_sub(self.round) {
            Some(lead @ (0 | 1)) if round > 0 => Ok(lead as usize),
            _ => Err(Refusal::OutOfTurn { round, current: self.round }),
        }
    }

    /// Takes the coordinator's order.
    pub fn order(&mut self, order: Order) -> Result<Arrival, Refusal> {
        if self.lead(order.round)? == 0 {
            return Ok(Arrival::Repeat);
        }
        if self.report().is_none() {
            return Err(Refusal::OutOfTurn { round: order.round, current: self.round });
        }
        let possible = match order.action {
            Action::Start(_) => true,
            Action::Continue => order.round > 1,
            Action::Retreat => order.round > 1 && self.settings.protocol == Protocol::Priced,
        };
        if !possible || self.node.share(order.best_round).is_none() {
            return Err(
                Invalid::field("order", format_args!("{order:?}"), "one that follows from the last round").into()
            );
        }
        self.inboxes.swap(0, 1);
        self.inboxes[1].iter_mut().for_each(|exchange| exchange.fill(None));
        (self.round, self.phase) = (order.round, Phase::Opening(order));
        Ok(Arrival::First)
    }

    /// Takes a peer's message.
    pub fn deliver(&mut self, from: NodeId, round: u32, message: PeerMessage) -> Result<Arrival, Refusal> {
        let peer = Contact::find(&self.contacts, from)?;
        let (exchange, values) = self.digest(&self.contacts[peer], message)?;
        let heard = &mut self.inboxes[self.lead(round)?][exchange][peer];
        let arrival = if heard.is_some() { Arrival::Repeat } else { Arrival::First };
        heard.get_or_insert(values);
        Ok(arrival)
    }

    /// Checks a message and reduces it to the numbers that the node needs.
    fn digest(&self, from: &Contact, message: PeerMessage) -> Result<(usize, Vec<f64>), Invalid> {
        let (heard, reached) = (from.heard.len(), from.reached.len());
        let sums = if self.settings.objective == Objective::MaxMin { SUMS } else { [0; 2] };
        let checked = |field: &str, values: Vec<f64>, length: usize| {
            Invalid::unless_length(field, values.len(), length, "user")?;
            let mut matrices = self.matrices(from, field == "leaks", length).into_iter();
            matrices.try_for_each(|matrix| check_matrix(field, &values[matrix])).map(|()| values)
        };
        match (self.settings.protocol, message) {
            (Protocol::Paper, PeerMessage::Equalisers(equalisers)) => {
                equalisers.iter().try_for_each(|&(_, u)| Invalid::unless_within("u", u, -1e3..=1e3))?;
                Invalid::unless_length("exp(u − 1)·|f|²", equalisers.len(), heard, "user")?;
                let mut prices = vec![0.0; heard];
                for matrix in self.matrices(from, false, heard) {
                    match equalisers[matrix.clone()] {
                        [(f, u)] => prices[matrix.start] = price(f, u),
                        ref streams => add_prices(streams, &mut prices[matrix]),
                    }
                }
                Ok((0, checked("exp(u − 1)·|f|²", prices, heard)?))
            }
            (Protocol::Paper, PeerMessage::Beams { weights, leaks_w }) => {
                let power_w = self.site_powers(from.node, &weights)?;
                let leaks_w = checked("leaks", leaks_w, if self.sends_leaks { reached } else { 0 })?;
                Ok((1, if self.sends_leaks { leaks_w } else { power_w }))
            }
            (Protocol::Priced, PeerMessage::Prices(prices)) => Ok((0, checked("prices", prices, heard + sums[0])?)),
            (Protocol::Priced, PeerMessage::Leaks(leaks_w)) => Ok((1, checked("leaks", leaks_w, reached + sums[1])?)),
            (protocol, _) => Err(Invalid::new(format_args!("the {protocol} protocol has no such message"))),
        }
    }

    /// The entries of each user in a list of this `length`, which is of the peer's users or of the `own` that it reaches.
    fn matrices(&self, from: &Contact, own: bool, length: usize) -> Vec<Range<usize>> {
        let (network, node) = (&*self.network, if own { self.id } else { from.node });
        if !network.has_streams() || length == 0 {
            return consecutive(std::iter::repeat_n(1, length)).collect();
        }
        let all =
            consecutive(network.grouped(network.roster().users_of(node)).into_iter().map(|user| user.len().pow(2)));
        let listed = all.filter(|matrix| !own || from.reached.binary_search(&matrix.start).is_ok());
        consecutive(listed.map(|matrix| matrix.len())).collect()
    }

    /// Σᵢ‖wₖᵢ‖² for each site of a peer, which is all that the paper's model needs of its beams.
    fn site_powers(&self, from: NodeId, weights: &[C64]) -> Result<Vec<f64>, Invalid> {
        if self.network.is_sparse() {
            return Invalid::unless_length("beams", weights.len(), 0, "known antenna").map(|()| Vec::new());
        }
        let (users, sites) = (self.network.roster().users_of(from), self.network.roster().sites_of(from));
        Invalid::unless_length("beams", weights.len(), self.network.node_beam_length(from), "serving antenna")?;
        let (mut power_w, mut rest) = (vec![0.0; sites.len()], weights);
        for (k, span) in users.iter().flat_map(|&m| self.network.beam_spans(m)) {
            let (beam, later) = rest.split_at(span.len());
            power_w[sites.partition_point(|&other| other < k)] += energy(beam);
            rest = later;
        }
        for (&k, &power_w) in sites.iter().zip(&power_w) {
            Invalid::unless_within(
                format_args!("power of site {k}"),
                power_w,
                0.0..=1.000_001 * self.network.max_power_w(k),
            )?;
        }
        Ok(power_w)
    }

    /// Whether [`advance`](Self::advance) has work to do.
    pub fn is_ready(&self) -> bool {
        self.report().is_none() && self.awaited().next().is_none()
    }

    /// The peers whose message holds up the round.
    pub fn awaited(&self) -> impl Iterator<Item = NodeId> {
        let is_awaited = |&(peer, contact): &(usize, &Contact)| match self.phase {
            Phase::AwaitingPrices => contact.is_heard && self.inboxes[0][0][peer].is_none(),
            Phase::AwaitingEffects => contact.is_reaching && self.inboxes[0][1][peer].is_none(),
            Phase::Opening(_) | Phase::Done(_) => false,
        };
        self.contacts.iter().enumerate().filter(is_awaited).map(|(_, contact)| contact.node)
    }

    /// Takes the round one step further, if it is ready, and returns the messages to send.
    pub fn advance(&mut self) -> Vec<(NodeId, PeerMessage)> {
        self.advance_watched(&())
    }

    /// [`advance`](Self::advance), with the last feasible beams if the `watcher` stops the work.
    #[doc(hidden)]
    pub fn advance_watched(&mut self, watcher: &dyn Watcher) -> Vec<(NodeId, PeerMessage)> {
        match self.phase {
            _ if !self.is_ready() => Vec::new(),
            Phase::Opening(order) if self.settings.is_baseline() => {
                self.node.open(&order);
                self.design(watcher)
            }
            Phase::Opening(order) => self.open(&order, watcher),
            Phase::AwaitingPrices => self.design(watcher),
            Phase::AwaitingEffects | Phase::Done(_) => {
                self.phase = Phase::Done(self.assess());
                Vec::new()
            }
        }
    }

    fn open(&mut self, order: &Order, watcher: &dyn Watcher) -> Vec<(NodeId, PeerMessage)> {
        self.node.open_watched(order, watcher);
        self.phase = Phase::AwaitingPrices;
        let message = |reached: &[usize]| match self.settings.protocol {
            Protocol::Paper => PeerMessage::Equalisers(reached.iter().map(|&m| self.node.equalisers()[m]).collect()),
            Protocol::Priced | Protocol::Tracking => {
                let prices = reached.iter().map(|&m| &self.node.prices()[m]);
                PeerMessage::Prices(prices.chain(self.node.sums()).copied().collect())
            }
        };
        self.contacts.iter().filter(|peer| peer.is_reaching).map(|peer| (peer.node, message(&peer.reached))).collect()
    }

    fn design(&mut self, watcher: &dyn Watcher) -> Vec<(NodeId, PeerMessage)> {
        self.take_sums(0);
        self.node.design_watched(&self.joined(0, self.node.prices()), watcher);
        self.phase = Phase::AwaitingEffects;
        let message = |peer: &Contact| {
            let places = if self.sends_leaks { peer.heard.clone() } else { 0..0 };
            let leaks_w = [&self.node.leaks_w()[places], self.node.sums()].concat();
            match self.settings.protocol {
                Protocol::Paper if self.network.is_sparse() => PeerMessage::Beams { weights: Vec::new(), leaks_w },
                Protocol::Paper => PeerMessage::Beams { weights: self.node.beams().to_vec(), leaks_w },
                Protocol::Priced | Protocol::Tracking => PeerMessage::Leaks(leaks_w),
            }
        };
        self.contacts.iter().filter(|peer| peer.is_heard).map(|peer| (peer.node, message(peer))).collect()
    }

    fn assess(&mut self) -> Report {
        if !self.sends_leaks {
            return self.node.assess_powers(&self.joined(1, self.node.power_w()));
        }
        self.take_sums(1);
        // In node order, not in order of arrival, so that the rounding is always the same.
        let mut sum_w = vec![0.0; self.node.prices().len()];
        for (peer, leaks_w) in self.contacts.iter().zip(&self.inboxes[0][1]) {
            peer.reached.iter().zip(leaks_w.iter().flatten()).for_each(|(&user, leak)| sum_w[user] += leak);
        }
        self.node.assess_leaks(&sum_w)
    }

    /// Cuts the sums off the peers' lists of one exchange, and gives the node their totals.
    fn take_sums(&mut self, exchange: usize) {
        let own = self.node.sums().to_vec();
        let cut = |heard: &mut Option<Vec<f64>>| heard.as_mut().map(|list| list.split_off(list.len() - own.len()));
        let sums: Vec<_> = self.inboxes[0][exchange].iter_mut().map(cut).collect();
        let mut totals = vec![0.0; own.len()];
        self.in_node_order(&sums, &own).for_each(|sums| add_sums(&mut totals, sums));
        self.node.hear_totals(&totals);
    }

    /// The lists of one exchange as one.
    fn joined(&self, exchange: usize, own: &[f64]) -> Vec<f64> {
        self.in_node_order(&self.inboxes[0][exchange], own).flatten().copied().collect()
    }

    /// The peers' `lists`, with the node's `own` in its place.
    fn in_node_order<'a>(&self, lists: &'a [Option<Vec<f64>>], own: &'a [f64]) -> impl Iterator<Item = &'a [f64]> {
        let (before, after) = lists.split_at(self.contacts.partition_point(|peer| peer.node.rank() < self.id.rank()));
        let heard = |lists: &'a [Option<Vec<f64>>]| lists.iter().filter_map(Option::as_deref);
        heard(before).chain([own]).chain(heard(after))
    }

    /// The current round's report, once it is over.
    pub fn report(&self) -> Option<Report> {
        if let Phase::Done(report) = self.phase { Some(report) } else { None }
    }

    /// See [`Node::share`].
    pub fn share(&self, round: u32) -> Result<&Share, Refusal> {
        self.node.share(round).ok_or(Refusal::OutOfTurn { round, current: self.round })
    }
}
