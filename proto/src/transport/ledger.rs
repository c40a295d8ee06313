//! The count of one process's messages in one run. Empty acknowledgements are not counted.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;
use std::time::SystemTime;

use hcran_common::network::NodeId;

use crate::{lock, v1};

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    /// The coordinator.
    Coordinator,
    /// The BBU pool or an MBS.
    Node(NodeId),
    /// By its site index.
    Rrh(usize),
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Coordinator => f.write_str("coordinator"),
            Self::Node(node) => node.fmt(f),
            Self::Rrh(site) => write!(f, "rrh-{site}"),
        }
    }
}

impl Party {
    /// The inverse of its `Display`.
    #[doc(hidden)]
    pub fn named(name: &str) -> Option<Self> {
        let number = |prefix: &str| name.strip_prefix(prefix)?.parse::<u32>().ok().map(|number| number as usize);
        let pool = (name == "bbu-pool").then_some(0).or(number("bbu-pool-")).map(NodeId::of_pool);
        let node = pool.or(number("mbs-").map(|number| NodeId(number + 1))).map(Self::Node);
        node.or(number("rrh-").map(Self::Rrh)).or((name == "coordinator").then_some(Self::Coordinator))
    }
}

macro_rules! kinds {
    ($($kind:ident = $number:literal $link:literal $name:literal,)+) => {
        /// The kinds of message, in the order in which a run first sends them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Kind {
            $(#[doc = concat!("`", $name, "`, on the ", $link, " link.")] $kind = $number,)+
        }

        impl Kind {
            /// Every name, in that order.
            pub const NAMES: &[&str] = &[$($name),+];

            /// The link that carries it: `backhaul`, `fronthaul` or `control`.
            pub fn link(self) -> &'static str {
                match self { $(Self::$kind => $link,)+ }
            }

            /// Its name in a result.
            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)+ }
            }
        }
    };
}

// The numbers are the released discriminants.
kinds! {
    Describe = 0 "control" "describe",
    Description = 1 "control" "description",
    Start = 2 "control" "start",
    PlanRequest = 3 "fronthaul" "plan-request",
    PilotPlan = 4 "fronthaul" "pilot-plan",
    Pilots = 5 "fronthaul" "pilots",
    Round = 6 "control" "round",
    Equalisers = 7 "backhaul" "equalisers",
    Beams = 8 "backhaul" "beams",
    Prices = 9 "backhaul" "prices",
    Leaks = 10 "backhaul" "leaks",
    Report = 11 "control" "report",
    Collect = 18 "control" "collect",
    SlotPilots = 19 "fronthaul" "slot-pilots",
    SlotWeights = 20 "fronthaul" "slot-weights",
    News = 21 "backhaul" "news",
    SlotReports = 22 "control" "slot-reports",
    Measure = 23 "control" "measure",
    Measurements = 24 "control" "measurements",
    Replan = 25 "control" "replan",
    Finish = 12 "control" "finish",
    WeightsRequest = 13 "fronthaul" "weights-request",
    Weights = 14 "fronthaul" "weights",
    Outcome = 15 "control" "outcome",
    Probe = 16 "control" "probe",
    ProbeReply = 17 "control" "probe-reply",
}

/// A process's ledger. Its rows join with those of the others by addition.
#[derive(Debug)]
pub struct Ledger {
    owner: Party,
    rows: Mutex<BTreeMap<(Kind, Party, Party), v1::Tally>>,
    trace: Option<Mutex<Vec<v1::Event>>>,
}

impl Ledger {
    /// The most messages that one process's trace keeps.
    pub const LONGEST_TRACE: usize = 1_000_000;

    /// With `trace`, it also logs each message.
    pub fn new(owner: Party, trace: bool) -> Self {
        Self { owner, rows: Mutex::default(), trace: trace.then(Mutex::default) }
    }

    /// Counts a message as it is sent.
    pub fn sent(&self, kind: Kind, to: Party, round: u32, bytes: usize, retry: bool) {
        self.count((kind, self.owner, to), round, bytes as u64, retry);
    }

    /// Counts the first arrival of a message.
    pub fn received(&self, kind: Kind, from: Party, bytes: usize) {
        let mut rows = lock(&self.rows);
        let row = rows.entry((kind, from, self.owner)).or_default();
        row.received += 1;
        row.received_bytes += bytes as u64;
    }

    /// Counts for both ends a message whose sender cannot: an RRH, or a node outside a run.
    pub fn arrived(&self, kind: Kind, from: Party, bytes: usize, repeat: bool) {
        self.count((kind, from, self.owner), 0, bytes as u64, repeat);
        if !repeat {
            self.received(kind, from, bytes);
        }
    }

    fn count(&self, route: (Kind, Party, Party), round: u32, bytes: u64, retry: bool) {
        let mut rows = lock(&self.rows);
        let row = rows.entry(route).or_default();
        let (count, total) =
            if retry { (&mut row.retries, &mut row.retry_bytes) } else { (&mut row.count, &mut row.bytes) };
        *count += 1;
        *total += bytes;
        if let Some(mut trace) = self.trace.as_ref().map(lock).filter(|trace| trace.len() < Self::LONGEST_TRACE) {
            let unix_time_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            let [link, kind, from, to] = names(route);
            trace.push(v1::Event { unix_time_us, round, link, kind, from, to, bytes, retry });
        }
    }

    /// The counts so far, a row per kind and direction.
    pub fn rows(&self) -> Vec<v1::Tally> {
        let named = |(&route, counts): (&_, &v1::Tally)| {
            let [link, kind, from, to] = names(route);
            v1::Tally { link, kind, from, to, ..*counts }
        };
        lock(&self.rows).iter().map(named).collect()
    }

    /// The messages logged so far, which the ledger then forgets.
    pub fn take_trace(&self) -> Vec<v1::Event> {
        self.trace.as_ref().map(|trace| std::mem::take(&mut *lock(trace))).unwrap_or_default()
    }
}

fn names((kind, from, to): (Kind, Party, Party)) -> [String; 4] {
    [kind.link().to_owned(), kind.name().to_owned(), from.to_string(), to.to_string()]
}
