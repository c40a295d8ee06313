//! What one node tells another.

use hcran_common::network::NodeId;
use hcran_common::rounds::{PeerMessage, tracking};
use hcran_common::{Invalid, Objective, Settings};
use prost::Message;

use super::header::Sender;
use super::{Balance, Beams, Equalisers, Header, Leaks, Level, News, Party, Prices, Signal, party, signal};
use crate::Kind;
use crate::convert::{pack, required, unpack};

/// A message between nodes, in either package.
#[derive(Clone, Debug, PartialEq)]
pub struct Letter {
    pub run_id: u64,
    pub round: u32,
    pub sender: NodeId,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Round(PeerMessage),
    News(tracking::News),
}

impl Content {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Round(PeerMessage::Equalisers(_)) => Kind::Equalisers,
            Self::Round(PeerMessage::Beams { .. }) => Kind::Beams,
            Self::Round(PeerMessage::Prices(_)) => Kind::Prices,
            Self::Round(PeerMessage::Leaks(_)) => Kind::Leaks,
            Self::News(_) => Kind::News,
        }
    }
}

impl Header {
    pub fn new(run_id: u64, round: u32, sender: NodeId) -> Self {
        let sender = match Party::from(sender).kind {
            Some(party::Kind::BbuPool(number)) => Some(Sender::BbuPool(number)),
            Some(party::Kind::Mbs(number)) => Some(Sender::Mbs(number)),
            _ => None,
        };
        Self { run_id, round, sender }
    }

    pub fn node(&self) -> Result<NodeId, Invalid> {
        let kind = self.sender.map(|sender| match sender {
            Sender::BbuPool(number) => party::Kind::BbuPool(number),
            Sender::Mbs(number) => party::Kind::Mbs(number),
        });
        Party::node("sender", Some(Party { kind }))
    }
}

/// Cuts max-min's sums off the end of a [`PeerMessage`]'s list.
fn cut<const N: usize>(list: &mut Vec<f64>, is_max_min: bool) -> Option<[Option<f64>; N]> {
    let start = list.len().checked_sub(N).filter(|_| is_max_min)?;
    Some(<[f64; N]>::try_from(list.split_off(start)).ok()?.map(Some))
}

/// The inverse of [`cut`].
fn join<const N: usize>(
    mut list: Vec<f64>,
    (field, sums): (&str, Option<[Option<f64>; N]>),
    is_max_min: bool,
) -> Result<Vec<f64>, Invalid> {
    match sums {
        Some(_) if !is_max_min => return Err(Invalid::field(field, "a value", "none, but under max-min")),
        None if !is_max_min => return Ok(list),
        _ => {}
    }
    required(field, sums)?.into_iter().try_for_each(|sum| required(field, sum).map(|sum| list.push(sum)))?;
    Ok(list)
}

impl Signal {
    pub fn new(letter: Letter, settings: &Settings) -> Self {
        let is_max_min = settings.objective == Objective::MaxMin;
        let header = Some(Header::new(letter.run_id, letter.round, letter.sender));
        let kind = match letter.content {
            Content::Round(PeerMessage::Equalisers(pairs)) => {
                let (f, u) = (pack(pairs.iter().map(|pair| &pair.0)), pairs.iter().map(|pair| pair.1).collect());
                signal::Kind::Equalisers(Equalisers { header, f_per_sqrt_w: f, u })
            }
            Content::Round(PeerMessage::Beams { weights, leaks_w }) => {
                signal::Kind::Beams(Beams { header, beams_sqrt_w: pack(&weights), leaks_w })
            }
            Content::Round(PeerMessage::Prices(mut prices_per_w)) => {
                let level = cut(&mut prices_per_w, is_max_min);
                let level = level.map(|[numerator, denominator]| Level { numerator, denominator });
                signal::Kind::Prices(Prices { header, prices_per_w, level })
            }
            Content::Round(PeerMessage::Leaks(mut leaks_w)) => {
                let balance = cut(&mut leaks_w, is_max_min).map(|[spent, budget, floor_budget, load, ceiling]| {
                    Balance { spent, budget, floor_budget, load, ceiling }
                });
                signal::Kind::Leaks(Leaks { header, leaks_w, balance })
            }
            Content::News(tracking::News { prices, leaks_w, users }) => {
                let [price_users, leak_users] = users.unwrap_or_default();
                signal::Kind::News(News { header, prices_per_w: prices, leaks_w, price_users, leak_users })
            }
        };
        Self { kind: Some(kind) }
    }

    /// What the ledger counts: the signal without its envelope.
    pub fn bytes(&self) -> usize {
        match &self.kind {
            Some(signal::Kind::Equalisers(signal)) => signal.encoded_len(),
            Some(signal::Kind::Beams(signal)) => signal.encoded_len(),
            Some(signal::Kind::Prices(signal)) => signal.encoded_len(),
            Some(signal::Kind::Leaks(signal)) => signal.encoded_len(),
            Some(signal::Kind::News(signal)) => signal.encoded_len(),
            None => 0,
        }
    }

    pub fn read(self, settings: &Settings) -> Result<Letter, Invalid> {
        let is_max_min = settings.objective == Objective::MaxMin;
        let (header, content) = match required("signal", self.kind)? {
            signal::Kind::Equalisers(Equalisers { header, f_per_sqrt_w, u }) => {
                let f = unpack("f_per_sqrt_w", &f_per_sqrt_w)?;
                Invalid::unless_length("u", u.len(), f.len(), "entry of f")?;
                (header, Content::Round(PeerMessage::Equalisers(f.into_iter().zip(u).collect())))
            }
            signal::Kind::Beams(Beams { header, beams_sqrt_w, leaks_w }) => (
                header,
                Content::Round(PeerMessage::Beams { weights: unpack("beams_sqrt_w", &beams_sqrt_w)?, leaks_w }),
            ),
            signal::Kind::Prices(Prices { header, prices_per_w, level }) => {
                let sums = level.map(|level| [level.numerator, level.denominator]);
                (header, Content::Round(PeerMessage::Prices(join(prices_per_w, ("level", sums), is_max_min)?)))
            }
            signal::Kind::Leaks(Leaks { header, leaks_w, balance }) => {
                let sums = balance.map(|of| [of.spent, of.budget, of.floor_budget, of.load, of.ceiling]);
                (header, Content::Round(PeerMessage::Leaks(join(leaks_w, ("balance", sums), is_max_min)?)))
            }
            signal::Kind::News(News { header, prices_per_w, leaks_w, price_users, leak_users }) => {
                let users = settings.replan_every.map(|_| [price_users, leak_users]);
                (header, Content::News(tracking::News { prices: prices_per_w, leaks_w, users }))
            }
        };
        let header = required("header", header)?;
        Ok(Letter { run_id: header.run_id, round: header.round, sender: header.node()?, content })
    }
}
