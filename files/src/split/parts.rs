//! The files of a split, as their processes read them.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use hcran_common::network::{Air, GivenChannels, Network, NodeId, SiteChannels, SiteSource};
use hcran_common::pilots::Plan;
use hcran_common::{C64, Csi, Invalid, Key, training};

use super::fingerprint::{CHECKSUM, Fingerprint, checksum, network_hash};
use crate::drop::{self, NEIGHBOURS, NETWORK, NODE, SiteContent};
use crate::json::Object;
use crate::text;

/// Whose channels a node file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// A BBU pool or an MBS.
    Node(NodeId),
    /// The RRHs at the far end of the fronthaul. Their BBU pool's own file then has no channels.
    Rrhs,
}

impl Holder {
    /// The node whose sites these are. With several pools, only [`NodeFile::node`] can say that of RRHs.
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

/// What the coordinator knows. It has no place for a channel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetworkFile {
    /// The sites, users and gains.
    pub network: Network,
    /// The drop that it belongs to.
    pub fingerprint: Fingerprint,
    /// Fixes the random choices of the scheduler and of restarts.
    pub key: Key,
}

impl NetworkFile {
    /// Reads and checks the file.
    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    /// Checks the text of such a file.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        Self::from_object(drop::open(text, &[NETWORK])?.1)
    }

    pub(crate) fn from_object(object: Object<'_>) -> Result<Self, Invalid> {
        let key = drop::read_key(&object.required("key")?)?;
        let (network, fingerprint, given) = read_part(object, &["drop_id", "key", NEIGHBOURS])?;
        if let Some(node) = network.excerpt_holder() {
            return Err(Invalid::field(NEIGHBOURS, format_args!("the excerpt of {node}"), "the whole network"));
        }
        refuse_channels(&given, |_| true, "the coordinator never holds one")?;
        Ok(Self { network, fingerprint, key })
    }
}

/// What one node knows: the network, and the channels of its own active sites.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeFile {
    /// The sites, users and gains; with a threshold on the links, only the node's own and its neighbours.
    pub network: std::sync::Arc<Network>,
    /// The drop that it belongs to.
    pub fingerprint: Fingerprint,
    /// Whose file it is.
    pub holder: Holder,
    node: NodeId,
    /// In the order of the roster. `None` for a BBU pool that is fed over its fronthaul.
    channels: Option<Vec<SiteSource>>,
    /// Those of all its sites, ascending, if it has the idle ones' too.
    every_site: Option<Vec<SiteSource>>,
}

impl NodeFile {
    /// Reads and checks the file.
    pub fn read(path: &Path) -> Result<Self, Invalid> {
        text::parse_file(path, Self::parse)
    }

    /// Checks the text of such a file.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let (_, object) = drop::open(text, &[NODE])?;
        let name = object.required("node")?;
        let stated = object.optional(CHECKSUM).map(|hash| hash.word()).transpose()?;
        let (network, fingerprint, mut given) = read_part(object, &["drop_id", "node", CHECKSUM, NEIGHBOURS])?;
        let (roster, word) = (network.roster(), name.word()?);
        let rrhs = roster.nodes().take(roster.pools()).map(|pool| (pool, Holder::Rrhs, pool.rrhs_name()));
        let holders = roster.nodes().map(|node| (node, Holder::Node(node), node.to_string())).chain(rrhs);
        let mut holders = holders.filter(|(node, ..)| !network.is_sparse() || network.excerpt_holder() == Some(*node));
        let (node, holder, _) = holders.find(|(.., name)| *name == word).ok_or_else(|| {
            name.refuse("`bbu-pool`, `rrhs`, or `mbs-N` for an MBS of this network; `-N` follows for a further pool")
        })?;
        refuse_channels(&given, |site| roster.node_of(site) != node, "that site belongs to another node")?;

        let own = roster.sites_of(node);
        let bare = holder != Holder::Rrhs
            && node.pool().is_some()
            && !own.is_empty()
            && given.iter().all(|given| given.first.channel.is_none() && given.series.is_none());
        let all = roster.all_sites_of(node);
        let has_all = !bare && !network.is_sparse() && all.iter().all(|&site| given[site] != SiteContent::default());
        let mut every_site: Option<Vec<SiteSource>> =
            all.iter().map(|&site| has_all.then(|| source(&network, site, given[site].clone()).ok())?).collect();
        let take = |&site: &usize| source(&network, site, std::mem::take(&mut given[site]));
        let channels: Option<Vec<_>> = if bare { None } else { Some(own.iter().map(take).collect::<Result<_, _>>()?) };
        let is_stated = |sources: &Option<Vec<SiteSource>>| {
            stated
                .as_ref()
                .is_none_or(|hash| *hash == checksum(&fingerprint.drop_id, &network, sources.iter().flatten()))
        };
        if !is_stated(&every_site) {
            every_site = None;
        }
        if every_site.is_none() && !is_stated(&channels) {
            return Err(Invalid::new(format_args!(
                "its channels or pilot noise do not match its {CHECKSUM}, so it was edited; edit the drop and split it again"
            )));
        }
        Ok(Self { network: network.into(), fingerprint, holder, node, channels, every_site })
    }

    /// The node whose sites it holds.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// The name of its process, such as `mbs-3` or `rrhs-1`.
    pub fn name(&self) -> String {
        if self.holder == Holder::Rrhs { self.node.rrhs_name() } else { self.node.to_string() }
    }

    /// The index in the whole network of one of its own sites.
    #[doc(hidden)]
    pub fn index_of(&self, site: usize) -> usize {
        self.network.site_index(site).unwrap_or(site)
    }

    /// Whether the received pilots must come over the fronthaul.
    pub fn needs_fronthaul(&self) -> bool {
        self.channels.is_none()
    }

    /// What the node's active site number `index` receives under `plan`.
    pub fn observe(&self, index: usize, plan: &Plan, csi: Csi) -> Result<Vec<C64>, Invalid> {
        let site = self.network.roster().sites_of(self.node).get(index);
        match site.zip(self.channels.as_ref().and_then(|channels| channels.get(index))) {
            Some((&site, source)) => training::observe(&self.network, plan, csi, site, &source.first),
            None => Err(Invalid::new(format_args!("the file of {} holds no channel for that site", self.name()))),
        }
    }

    /// All the node's sites, slot after slot, for a run that plans anew.
    #[doc(hidden)]
    pub fn whole_air(&self) -> Result<Air, Invalid> {
        let refusal = || Invalid::new("its file lacks the channels of some sites; split the drop with ‹replan_every›");
        let sources = self.every_site.as_ref().filter(|_| !self.network.is_sparse()).ok_or_else(refusal)?;
        Air::new(&self.network, &self.network.roster().all_sites_of(self.node), sources.iter().cloned())
    }

    /// The node's active sites with these `indices`, slot after slot.
    #[doc(hidden)]
    pub fn air(&self, indices: Range<usize>) -> Result<Air, Invalid> {
        let sources = self.channels.as_ref().and_then(|channels| channels.get(indices.clone()));
        let sources =
            sources.ok_or_else(|| Invalid::new(format_args!("the file of {} holds no channels", self.name())))?;
        Air::new(&self.network, &self.network.roster().sites_of(self.node)[indices], sources.iter().cloned())
    }
}

/// Refuses a site that serves and lacks something.
fn source(network: &Network, site: usize, content: SiteContent) -> Result<SiteSource, Invalid> {
    content.first.check(network, site)?;
    let missing = |key| Invalid::field(format_args!("sites[{site}].{key}"), "nothing", "one for each site that serves");
    let SiteContent { first: GivenChannels { channel, pilot_noise }, series, key } = content;
    let channel = match &series {
        Some(series) => SiteSource::check_series(network, site, series)?.to_vec(),
        None => channel.ok_or_else(|| missing("channel"))?,
    };
    Ok(SiteSource {
        first: SiteChannels {
            channel: channel.into(),
            pilot_noise: pilot_noise.ok_or_else(|| missing("pilot_noise"))?.into(),
        },
        series: series.map(Into::into),
        // One slot draws nothing.
        key: key.or(network.timeline().is_single().then_some(Key(0))).ok_or_else(|| missing("key"))?,
    })
}

fn read_part(object: Object<'_>, own_keys: &[&str]) -> Result<(Network, Fingerprint, Vec<SiteContent>), Invalid> {
    let drop_id = object.required("drop_id")?.word()?;
    let (layout, given) = drop::read(object, own_keys)?;
    let network = Network::new(layout)?;
    let fingerprint = Fingerprint { drop_id, network_hash: network_hash(&network) };
    Ok((network, fingerprint, given))
}

fn refuse_channels(given: &[SiteContent], foreign: impl Fn(usize) -> bool, reason: &str) -> Result<(), Invalid> {
    match (0..given.len()).find(|&site| foreign(site) && given[site] != SiteContent::default()) {
        Some(site) => Err(Invalid::field(
            format_args!("sites[{site}]"),
            "a channel or pilot noise",
            format_args!("none: {reason}"),
        )),
        None => Ok(()),
    }
}
