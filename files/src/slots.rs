//! The parts of a result that only slots have.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The slots of a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RecordedTimeline {
    /// How many were asked for. A run that was stopped has fewer rows.
    pub slots: usize,
    /// Every figure is a mean over them.
    pub subcarriers: usize,
    /// The length of a slot.
    pub slot_ms: f64,
    /// The backhaul delay, rounded up.
    pub delay_slots: usize,
    /// The slots from one sounding to the next, unless every slot has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sound_every: Option<usize>,
    /// The slots until a sounding is used, unless that is at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub csi_delay: Option<usize>,
    /// Whether the slots followed the clock.
    pub realtime: bool,
}

/// One slot, as a mean over its subcarriers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SlotOutcome {
    /// Of Theorem 1's bounds. `None` if the beams were ready only after the drop's last channel.
    pub sum_se_bound: Option<f64>,
    /// Of the rates on the true channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sum_se_realised: Option<f64>,
    /// In a protocol with rounds: the slot in which this one's beams were ready, and on whose channels they are scored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_slot: Option<usize>,
    /// In real time: whether some node finished it late, or missed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late: Option<bool>,
    /// In real time: the RRHs that were silent in it, since their pilots or their weights did not arrive.
    #[serde(skip_serializing_if = "is_zero")]
    pub silent_rrhs: usize,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

/// How one node of a run kept up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeOutcome {
    /// `bbu-pool` or `mbs-N`.
    pub node: String,
    /// The slots that it designed.
    pub slots: usize,
    /// Those of them that it finished after their end. They are scored on the weights that it had ready by then.
    pub late_slots: usize,
    /// The slots in which it was dead, frozen or too far behind, and so sent nothing.
    pub missed_slots: usize,
    /// By an RRH's site, if there are any: the slots that the pool designed without its pilots.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub missed_pilots: BTreeMap<usize, usize>,
    /// Likewise, the slots whose pilots came and whose weights never reached it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub undelivered_weights: BTreeMap<usize, usize>,
    /// The time that it worked on a slot, in µs.
    pub slot_us: Spread,
    /// By peer.
    pub news: Vec<NewsAge>,
}

/// How old one peer's latest news was, over the slots that had any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NewsAge {
    /// `bbu-pool` or `mbs-N`.
    pub peer: String,
    /// In slots since it was made.
    pub age_slots: Spread,
    /// The slots that were designed more than 250 ms after fresher news should have come.
    #[serde(skip_serializing_if = "is_zero")]
    pub overdue_slots: usize,
}

/// A figure over many slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Spread {
    /// How many slots have it.
    pub count: usize,
    /// Its mean.
    pub mean: f64,
    /// Its largest value.
    pub max: f64,
}

impl Spread {
    #[doc(hidden)]
    pub fn add(&mut self, value: f64) {
        self.count += 1;
        self.mean += (value - self.mean) / self.count as f64;
        self.max = self.max.max(value);
    }
}
