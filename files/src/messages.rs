//! What the processes of a run said to each other.

use serde::{Deserialize, Serialize};

/// The messages of one kind from one process to another. `bytes` is encoded protobuf.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// `backhaul`, `fronthaul` or `control`.
    pub link: String,
    /// Such as `prices`.
    pub kind: String,
    /// The sending process.
    pub from: String,
    /// The receiving process.
    pub to: String,
    /// First sends, counted by the sender.
    pub count: u64,
    /// Of the first sends.
    pub bytes: u64,
    /// Further sends of the same messages.
    pub retries: u64,
    /// Of the further sends.
    pub retry_bytes: u64,
    /// First arrivals, counted by the receiver. `None` where it keeps no count: an RRH, or a node outside a run.
    pub received: Option<u64>,
    /// Of the first arrivals.
    pub received_bytes: Option<u64>,
}

/// One message of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LoggedMessage {
    /// Of encoded protobuf.
    pub bytes: u64,
    /// The sending process.
    pub from: String,
    /// Such as `prices`.
    pub kind: String,
    /// `backhaul`, `fronthaul` or `control`.
    pub link: String,
    /// Whether it had been sent before.
    pub retry: bool,
    /// 0 outside the rounds.
    pub round: u32,
    /// Since the first message, by the clock of the process that counted it.
    pub time_us: u64,
    /// The receiving process.
    pub to: String,
}
