//! A drop split into what each process may know.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use hcran_common::network::{GivenChannels, Network, NetworkDrop, NodeId, SiteChannels};
use hcran_common::pilots::Plan;
use hcran_common::{C64, Csi, Invalid, Key, training};
use sha2::{Digest, Sha256};

use crate::drop::{self, NETWORK, NODE};
use crate::json::Object;
use crate::text;

/// Says which drop a file belongs to. No channel follows from it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fingerprint {
    /// A hash of the whole drop, written into every part when it is split.
    pub drop_id: String,
    /// A hash of the network as this file states it, which catches an edit to one part alone.
    pub network_hash: String,
}

/// Whose channels a node file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Node(NodeId),
    /// The RRHs at the far end of the fronthaul. The BBU pool's own file then has no channels.
    Rrhs,
}

impl Holder {
    /// The node whose sites these are.
    pub fn node(self) -> NodeId {
        if let Self::Node(node) = self { node } else { NodeId::BBU_POOL }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(node) => node.fmt(f),
            Self::Rrhs => f.write_str("rrhs"),
        }
    }
}

/// Writes the parts of one drop.
pub struct Split<'a> {
    drop: &'a NetworkDrop,
    drop_id: String,
    key: Key,
    fronthaul: bool,
}

impl<'a> Split<'a> {
    /// With `fronthaul`, the RRHs' channels go to [`Holder::Rrhs`] instead of the BBU pool.
    pub fn new(drop: &'a NetworkDrop, key: Key, fronthaul: bool) -> Self {
        let mut hash = Sha256::new_with_prefix(network_hash(drop.network()));
        for &site in drop.network().roster().sites() {
            let air = drop.site_channels(site, drop.most_pilots());
            feed(&mut hash, air.channel.iter().chain(&*air.pilot_noise).flat_map(|entry| [entry.re, entry.im]));
        }
        Self { drop, drop_id: hex(hash), key, fronthaul }
    }

    /// One for each file besides `network.json`.
    pub fn holders(&self) -> impl Iterator<Item = Holder> + use<> {
        self.drop.network().roster().nodes().map(Holder::Node).chain(self.fronthaul.then_some(Holder::Rrhs))
    }

    /// The coordinator's file: no channels, no noise and no seed.
    pub fn write_network(&self, out: &mut dyn Write) -> io::Result<()> {
        let header = [("format", NETWORK), ("drop_id", &self.drop_id), ("key", &format!("{:016x}", self.key.0))];
        drop::write(out, &header, self.drop.network(), |_| None)
    }

    /// The network, with the channels of the holder's active sites alone.
    pub fn write_node(&self, holder: Holder, out: &mut dyn Write) -> io::Result<()> {
        let network = self.drop.network();
        let bare = self.fronthaul && holder == Holder::Node(NodeId::BBU_POOL);
        let own = if bare { &[] } else { network.roster().sites_of(holder.node()) };
        let channels =
            |site: usize| own.binary_search(&site).ok().map(|_| self.drop.site_channels(site, self.drop.most_pilots()));
        drop::write(
            out,
            &[("format", NODE), ("drop_id", &self.drop_id), ("node", &holder.to_string())],
            network,
            channels,
        )
    }
}

/// What the coordinator knows. It has no place for a channel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetworkFile {
    pub network: Network,
    pub fingerprint: Fingerprint,
    pub key: Key,
}

impl NetworkFile {
    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let (_, object) = drop::open(text, &[NETWORK])?;
        let key = object.required("key")?;
        let key = Key(u64::from_str_radix(&key.word()?, 16).map_err(|_| key.refuse("16 hexadecimal digits"))?);
        let (network, fingerprint, given) = read_part(object, "key")?;
        refuse_channels(&given, |_| true, "the coordinator never holds one")?;
        Ok(Self { network, fingerprint, key })
    }
}

/// What one node knows: the network, and the channels of its own active sites.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeFile {
    pub network: std::sync::Arc<Network>,
    pub fingerprint: Fingerprint,
    pub holder: Holder,
    /// In the order of the roster. `None` for a BBU pool that is fed over its fronthaul.
    channels: Option<Vec<SiteChannels<'static>>>,
}

impl NodeFile {
    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let (_, object) = drop::open(text, &[NODE])?;
        let name = object.required("node")?;
        let (network, fingerprint, mut given) = read_part(object, "node")?;
        let (roster, word) = (network.roster(), name.word()?);
        let holder = roster.nodes().map(Holder::Node).chain([Holder::Rrhs]).find(|holder| holder.to_string() == word);
        let holder = holder.ok_or_else(|| name.refuse("`bbu-pool`, `rrhs`, or `mbs-N` for an MBS of this network"))?;
        refuse_channels(&given, |site| roster.node_of(site) != holder.node(), "that site belongs to another node")?;

        let own = roster.sites_of(holder.node());
        let bare = holder == Holder::Node(NodeId::BBU_POOL)
            && !own.is_empty()
            && given.iter().all(|given| given.channel.is_none());
        let take = |&site: &usize| {
            given[site].check(&network, site)?;
            let missing =
                |key| Invalid::field(format_args!("sites[{site}].{key}"), "nothing", "one for each site that serves");
            let GivenChannels { channel, pilot_noise } = std::mem::take(&mut given[site]);
            let channel = channel.ok_or_else(|| missing("channel"))?.into();
            Ok(SiteChannels { channel, pilot_noise: pilot_noise.ok_or_else(|| missing("pilot_noise"))?.into() })
        };
        let channels = if bare { None } else { Some(own.iter().map(take).collect::<Result<_, Invalid>>()?) };
        Ok(Self { network: network.into(), fingerprint, holder, channels })
    }

    /// Whether the received pilots must come over the fronthaul.
    pub fn needs_fronthaul(&self) -> bool {
        self.channels.is_none()
    }

    /// What the node's active site number `index` receives under `plan`.
    pub fn observe(&self, index: usize, plan: &Plan, csi: Csi) -> Result<Vec<C64>, Invalid> {
        let site = self.network.roster().sites_of(self.holder.node()).get(index);
        match site.zip(self.channels.as_ref().and_then(|channels| channels.get(index))) {
            Some((&site, air)) => training::observe(&self.network, plan, csi, site, air),
            None => Err(Invalid::new(format_args!("the file of {} holds no channel for that site", self.holder))),
        }
    }
}

fn read_part(object: Object<'_>, own_key: &str) -> Result<(Network, Fingerprint, Vec<GivenChannels>), Invalid> {
    let drop_id = object.required("drop_id")?.word()?;
    let (layout, given) = drop::read(object, &["drop_id", own_key])?;
    let network = Network::new(layout)?;
    let fingerprint = Fingerprint { drop_id, network_hash: network_hash(&network) };
    Ok((network, fingerprint, given))
}

fn refuse_channels(given: &[GivenChannels], foreign: impl Fn(usize) -> bool, reason: &str) -> Result<(), Invalid> {
    match (0..given.len()).find(|&site| foreign(site) && given[site] != GivenChannels::default()) {
        Some(site) => Err(Invalid::field(
            format_args!("sites[{site}]"),
            "a channel or pilot noise",
            format_args!("none: {reason}"),
        )),
        None => Ok(()),
    }
}

/// Covers all that a node's numbers depend on. Positions and fixed pilots are not among that.
fn network_hash(network: &Network) -> String {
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

fn feed(hash: &mut Sha256, numbers: impl Iterator<Item = f64>) {
    numbers.for_each(|number| hash.update(number.to_le_bytes()));
}

fn hex(hash: Sha256) -> String {
    hash.finalize()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}
