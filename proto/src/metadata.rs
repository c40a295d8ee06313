//! What `hcran.v1` sends beside a message, as gRPC metadata. Its messages can gain no field, since their Rust structs are
//! public.

use std::collections::BTreeMap;
use std::time::Duration;

use hcran_common::{Invalid, Settings};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tonic::metadata::MetadataMap;

/// On Start and on the reply to GetPilotPlan: all the settings, as JSON.
const SETTINGS: &str = "hcran-settings";
/// On Round: the microseconds until the node must stop computing. On the reply to ExchangeSlot, in real time: those
/// until the last slot ends.
const TIME_LEFT: &str = "hcran-time-left-us";
/// On the reply to Probe: a count that rises while the node computes.
const WORK: &str = "hcran-work";
/// On the reply to GetPilotPlan: the hash of the BBU pool's network.
const NETWORK_HASH: &str = "hcran-network-hash";
/// On the reply to Collect, if there are any: the silent RRHs as JSON, by the slot from which on they hold.
const SILENT_RRHS: &str = "hcran-silent-rrhs";

/// The sites of the RRHs that sent nothing in a slot of real time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SilentRrhs {
    /// The slot was designed without their pilots.
    pub no_pilots: Vec<usize>,
    /// Their pilots came, but they were gone when the weights were ready.
    pub no_weights: Vec<usize>,
}

impl SilentRrhs {
    pub fn sites(&self) -> impl Iterator<Item = usize> {
        self.no_pilots.iter().chain(&self.no_weights).copied()
    }
}

fn put(metadata: &mut MetadataMap, key: &'static str, text: &str) {
    if let Ok(value) = text.parse() {
        metadata.insert(key, value);
    }
}

fn get<'a>(metadata: &'a MetadataMap, key: &str) -> Option<&'a str> {
    metadata.get(key)?.to_str().ok()
}

pub fn put_settings(metadata: &mut MetadataMap, settings: &Settings) {
    put(metadata, SETTINGS, &serde_json::to_string(settings).unwrap_or_default());
}

/// Settings that every node refuses, if they reach it.
pub fn put_unreadable_settings(metadata: &mut MetadataMap) {
    put(metadata, SETTINGS, "?");
}

/// A setting that this version does not know is refused, since ignoring it would give a wrong answer.
pub fn settings(metadata: &MetadataMap) -> Result<Option<Settings>, Invalid> {
    let Some(text) = get(metadata, SETTINGS) else { return Ok(None) };
    let unreadable = |error: serde_json::Error| Invalid::new(error).within(SETTINGS);
    let sent: Map<String, Value> = serde_json::from_str(text).map_err(unreadable)?;
    let settings: Settings = serde_json::from_str(text).map_err(unreadable)?;
    let understood = serde_json::to_value(settings).map_err(unreadable)?;
    match sent.iter().find(|&(key, value)| understood.get(key).is_none() && *value != false) {
        Some((key, _)) => Err(Invalid::new(format_args!("this node does not know the setting `{key}`; upgrade it"))),
        None => settings.check().map(|()| Some(settings)),
    }
}

/// Rounded up, so that a node never stops before the coordinator's deadline.
pub fn put_time_left(metadata: &mut MetadataMap, time_left: Duration) {
    put(metadata, TIME_LEFT, &(time_left.as_micros() + 1).to_string());
}

pub fn time_left(metadata: &MetadataMap) -> Option<Duration> {
    get(metadata, TIME_LEFT)?.parse().ok().map(Duration::from_micros)
}

pub fn put_work(metadata: &mut MetadataMap, work: u64) {
    put(metadata, WORK, &work.to_string());
}

pub fn work(metadata: &MetadataMap) -> u64 {
    get(metadata, WORK).and_then(|work| work.parse().ok()).unwrap_or(0)
}

pub fn put_network_hash(metadata: &mut MetadataMap, hash: &str) {
    put(metadata, NETWORK_HASH, hash);
}

pub fn network_hash(metadata: &MetadataMap) -> Option<&str> {
    get(metadata, NETWORK_HASH)
}

/// Of `slots` in order. Only the changes travel.
pub fn put_silent_rrhs<'a>(metadata: &mut MetadataMap, slots: impl Iterator<Item = (u32, &'a SilentRrhs)>) {
    let none = SilentRrhs::default();
    let mut last = &none;
    let changes: BTreeMap<_, _> = slots.filter(|&(_, rrhs)| std::mem::replace(&mut last, rrhs) != rrhs).collect();
    if !changes.is_empty() {
        put(metadata, SILENT_RRHS, &serde_json::to_string(&changes).unwrap_or_default());
    }
}

/// By the slot from which on they hold.
pub fn silent_rrhs(metadata: &MetadataMap) -> Result<BTreeMap<u32, SilentRrhs>, Invalid> {
    let text = get(metadata, SILENT_RRHS).unwrap_or("{}");
    serde_json::from_str(text).map_err(|error| Invalid::new(error).within(SILENT_RRHS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_arrive_whole_or_are_refused() {
        let (mut metadata, mut sent) = (MetadataMap::new(), Settings::best());
        assert_eq!(settings(&metadata), Ok(None));
        (sent.rho, sent.restarts, sent.rho_is_absolute) = (0.1 + 0.2, 7, true);
        put_settings(&mut metadata, &sent);
        assert_eq!(settings(&metadata), Ok(Some(sent)));
        put(&mut metadata, SETTINGS, r#"{"model": "exact", "novelty": 2}"#);
        assert!(settings(&metadata).unwrap_err().to_string().contains("`novelty`"));
    }
}
