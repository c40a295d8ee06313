//! The tracking protocol: fresh beams in every slot, however old the peers' news is.
//!
//! Beams last a few milliseconds, but prices and leaks follow the large-scale gains, which last seconds. So a
//! [`Tracker`] climbs once per slot on its own fresh estimates and the peers' last *averaged* prices and leaks, and
//! sends its own averages now and then. The [`Cadence`] says when. `Trackers` runs all nodes in memory.

mod average;
mod handover;
mod in_memory;
mod means;
mod prior;
mod tracker;

pub(super) use in_memory::Trackers;
pub use tracker::Tracker;

use std::time::Duration;

use super::session::LARGEST;
use crate::network::{Contact, Network};
use crate::{Invalid, Settings};

/// What one node tells another.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct News {
    /// The mean c of the sender's users, in 1/W.
    pub prices: Vec<f64>,
    /// The mean interference that the sender causes to the receiver's users.
    pub leaks_w: Vec<f64>,
    /// If there are several plans: the user of each entry of those two lists, since the receiver may be under another.
    pub users: Option<[Vec<u32>; 2]>,
}

impl News {
    /// Refuses news that cannot have come `from` this peer.
    pub fn check(&self, from: &Contact) -> Result<(), Invalid> {
        let [heard, reached] =
            self.users.as_ref().map_or([from.heard.len(), from.reached.len()], |users| users.each_ref().map(Vec::len));
        [("prices", &self.prices, heard), ("leaks", &self.leaks_w, reached)].into_iter().try_for_each(
            |(field, values, users)| {
                Invalid::unless_length(field, values.len(), users, "user")?;
                values.iter().try_for_each(|&value| Invalid::unless_within(field, value, 0.0..=LARGEST))
            },
        )
    }
}

/// When news is sent, and when it is used in simulated time.
#[derive(Clone, Copy, Debug)]
pub struct Cadence {
    every: usize,
    /// In slots, and at least 1: news is made at the end of its slot.
    delay: usize,
}

impl Cadence {
    pub fn new(network: &Network, settings: &Settings, backhaul_delay: Duration) -> Self {
        Self {
            every: settings.exchange_every.max(1) as usize,
            delay: network.timeline().slots_in(backhaul_delay).max(1),
        }
    }

    /// Whether a node sends after `slot`.
    pub fn sends_after(&self, slot: usize) -> bool {
        slot.is_multiple_of(self.every)
    }

    /// The slot whose news is first used in `slot`, if there is one.
    pub fn due_in(&self, slot: usize) -> Option<usize> {
        slot.checked_sub(self.delay).filter(|&sent| self.sends_after(sent))
    }

    /// How often a node sends in so many `slots`.
    pub fn exchanges(&self, slots: usize) -> usize {
        slots.div_ceil(self.every)
    }

    /// How far a peer can be ahead: it cannot pass the slot in which this node's next news is due.
    pub fn longest_lead(&self) -> usize {
        self.delay.saturating_add(self.every)
    }
}
