//! The hashes that tie the parts of a split to each other.

use std::borrow::Borrow;

use hcran_common::network::{Network, NetworkDrop, SiteChannels};
use sha2::{Digest, Sha256};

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

/// Covers the network and the channels of its active sites.
pub(super) fn drop_id(drop: &NetworkDrop) -> String {
    let mut hash = Sha256::new_with_prefix(network_hash(drop.network()));
    for &site in drop.network().roster().sites() {
        let air = drop.site_channels(site, drop.most_pilots());
        feed(&mut hash, air.channel.iter().chain(&*air.pilot_noise).flat_map(|entry| [entry.re, entry.im]));
    }
    hex(hash)
}

/// Covers all that a node's numbers depend on. Positions and fixed pilots are not among that.
pub(super) fn network_hash(network: &Network) -> String {
    let (mut hash, layout) = (Sha256::new(), network.layout());
    let counts = [layout.coherence, layout.pilots, layout.sites.len(), layout.users.len()].map(|count| count as f64);
    feed(&mut hash, counts.into_iter().chain([layout.noise_dbm, layout.rue_pilot_dbm, layout.bue_pilot_dbm]));
    for site in &layout.sites {
        feed(&mut hash, [f64::from(site.kind as u8), site.antennas as f64, site.max_power_dbm].into_iter());
        feed(&mut hash, site.gain_db.iter().copied());
    }
    for user in &layout.users {
        feed(
            &mut hash,
            [user.weight, user.serving.len() as f64].into_iter().chain(user.serving.iter().map(|&k| k as f64)),
        );
    }
    hex(hash)
}

/// Ties one node's channels and pilot noise to their drop. −0 counts as 0, since some JSON tools write it so.
pub(super) fn checksum<'a>(drop_id: &str, channels: impl Iterator<Item = impl Borrow<SiteChannels<'a>>>) -> String {
    let mut hash = Sha256::new_with_prefix(drop_id);
    for air in channels {
        let entries = air.borrow().channel.iter().chain(&*air.borrow().pilot_noise);
        feed(&mut hash, entries.flat_map(|entry| [entry.re + 0.0, entry.im + 0.0]));
    }
    hex(hash)
}

fn feed(hash: &mut Sha256, numbers: impl Iterator<Item = f64>) {
    numbers.for_each(|number| hash.update(number.to_le_bytes()));
}

fn hex(hash: Sha256) -> String {
    hash.finalize()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}
