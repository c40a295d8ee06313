//! The hashes that tie the parts of a split to each other.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use hcran_common::network::{Layout, Network, NetworkDrop, SiteSource, Timeline};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::drop::timeline_values;

/// The key of a node file that vouches for its channels. The files of 0.1.0 do not have it.
pub(super) const CHECKSUM: &str = "checksum";

/// Says which drop a file belongs to. No channel follows from it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fingerprint {
    /// A hash of the whole drop, written into every part when it is split.
    pub drop_id: String,
    /// A hash of the network as this file states it, which catches an edit to one part alone.
    pub network_hash: String,
}

impl Fingerprint {
    /// That of a node's `view` of this network.
    #[doc(hidden)]
    #[must_use]
    pub fn of_view(&self, view: &Network) -> Self {
        let network_hash = if view.is_sparse() { network_hash(view) } else { self.network_hash.clone() };
        Self { drop_id: self.drop_id.clone(), network_hash }
    }

    /// The hash of its `network` as `docs/implementing.md` states it, in which no number is text.
    #[doc(hidden)]
    pub fn digest(&self, network: &Network) -> String {
        let Some(neighbours) = &network.layout().neighbours else { return self.network_hash.clone() };
        let mut hash = without_neighbours(network);
        feed_numbers(&mut hash, &serde_json::to_value(neighbours).unwrap_or_default());
        hex(hash)
    }
}

/// Covers the network and the channels of its active sites.
pub(super) fn drop_id(drop: &NetworkDrop) -> String {
    let (mut hash, pilots) = (Sha256::new_with_prefix(network_hash(drop.network())), drop.most_pilots());
    feed_motion(&mut hash, drop.network());
    for &site in drop.network().roster().sites() {
        feed_source(&mut hash, drop.network(), &drop.source(site, pilots), |part| part);
    }
    hex(hash)
}

/// Covers all that a node's numbers depend on. Positions and fixed pilots are not among that.
pub(super) fn network_hash(network: &Network) -> String {
    let (mut hash, neighbours) = (without_neighbours(network), network.layout().neighbours.iter());
    neighbours.for_each(|neighbours| hash.update(serde_json::to_vec(neighbours).unwrap_or_default()));
    hex(hash)
}

fn without_neighbours(network: &Network) -> Sha256 {
    let (mut hash, layout) = (Sha256::new(), network.layout());
    let counts = [layout.coherence, layout.pilots, layout.sites.len(), layout.users.len()].map(|count| count as f64);
    feed(&mut hash, counts.into_iter().chain([layout.noise_dbm, layout.rue_pilot_dbm, layout.bue_pilot_dbm]));
    if layout.timeline != Timeline::default() {
        // The last two count only where they are set, which keeps the hashes of stored files.
        let keys = if layout.timeline.is_always_fresh() { 5 } else { 7 };
        feed(&mut hash, timeline_values(&layout.timeline).into_iter().take(keys));
    }
    feed(&mut hash, layout.shared_pilots.then_some(1.0).into_iter());
    for site in &layout.sites {
        feed(&mut hash, [f64::from(site.kind as u8), site.antennas as f64, site.max_power_dbm].into_iter());
        feed(&mut hash, Some(site.pool as f64).filter(|&pool| pool > 0.0).into_iter());
        feed(&mut hash, site.gain_db.iter().copied());
        feed(&mut hash, site.covariance.iter().flatten().flat_map(|entry| [entry.re + 0.0, entry.im + 0.0]));
    }
    for user in &layout.users {
        feed(
            &mut hash,
            [user.weight, user.serving.len() as f64].into_iter().chain(user.serving.iter().map(|&k| k as f64)),
        );
    }
    feed(&mut hash, layout.users.iter().filter(|_| network.has_streams()).map(|user| user.antennas as f64));
    hash
}

/// A list has its length first, and an object goes by its keys, ascending.
fn feed_numbers(hash: &mut Sha256, value: &Value) {
    match value {
        Value::Array(list) => {
            feed(hash, [list.len() as f64].into_iter());
            list.iter().for_each(|value| feed_numbers(hash, value));
        }
        Value::Object(object) => BTreeMap::from_iter(object).into_values().for_each(|value| feed_numbers(hash, value)),
        other => feed(hash, other.as_f64().into_iter()),
    }
}

/// Ties one node's channels and pilot noise to their drop. −0 counts as 0, since some JSON tools write it so.
pub(super) fn checksum(
    drop_id: &str,
    network: &Network,
    sources: impl Iterator<Item = impl Borrow<SiteSource>>,
) -> String {
    let mut hash = Sha256::new_with_prefix(drop_id);
    feed_motion(&mut hash, network);
    sources.for_each(|source| feed_source(&mut hash, network, source.borrow(), |part| part + 0.0));
    hex(hash)
}

/// Where users travel, their channels follow from the positions too.
fn feed_motion(hash: &mut Sha256, network: &Network) {
    let Layout { motion: Some(motion), sites, users, .. } = network.layout() else { return };
    let places = sites.iter().map(|site| site.position_m).chain(users.iter().map(|user| user.position_m));
    let numbers = places.flatten().flatten().chain(users.iter().filter_map(|user| user.heading_deg));
    feed(hash, numbers.chain(motion.entries().map(|(_, value)| value)).map(|number| number + 0.0));
}

fn feed_source(hash: &mut Sha256, network: &Network, source: &SiteSource, tidy: fn(f64) -> f64) {
    let entries = source.series.as_deref().unwrap_or(&source.first.channel).iter().chain(&*source.first.pilot_noise);
    feed(hash, entries.flat_map(|entry| [entry.re, entry.im]).map(tidy));
    if !network.timeline().is_single() {
        hash.update(source.key.0.to_le_bytes());
    }
}

fn feed(hash: &mut Sha256, numbers: impl Iterator<Item = f64>) {
    numbers.for_each(|number| hash.update(number.to_le_bytes()));
}

fn hex(hash: Sha256) -> String {
    hash.finalize()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}
