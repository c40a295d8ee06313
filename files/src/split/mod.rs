//! A drop split into what each process may know.

mod fingerprint;
mod parts;

pub use fingerprint::Fingerprint;
pub use parts::{Holder, NetworkFile, NodeFile};

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use hcran_common::network::{NetworkDrop, NodeId};
use hcran_common::{Invalid, Key, Settings};

use crate::drop::{self, NETWORK, NODE};
use crate::{atomic, text};
use fingerprint::{CHECKSUM, checksum, drop_id};

/// Writes the parts of one drop.
pub struct Split<'a> {
    drop: &'a NetworkDrop,
    drop_id: String,
    key: Key,
    fronthaul: bool,
    has_idle_sites: bool,
    pilots: usize,
}

impl<'a> Split<'a> {
    /// With `fronthaul`, the RRHs' channels go to [`Holder::Rrhs`] instead of their BBU pool.
    pub fn new(drop: &'a NetworkDrop, key: Key, fronthaul: bool) -> Self {
        Self { drop, drop_id: drop_id(drop), key, fronthaul, has_idle_sites: false, pilots: drop.most_pilots() }
    }

    /// For a run with these `settings`. If they plan anew, a node holds the channels of its idle sites too.
    pub fn under(self, settings: &Settings) -> Result<Self, Invalid> {
        let (has_idle_sites, roster) = (settings.replan_every.is_some(), self.drop.network().roster());
        if has_idle_sites && self.fronthaul {
            return Err(Invalid::new(
                "‹replan_every› makes no sense with ‹fronthaul›, which carries only the pilots of RRHs that serve, and no measurement",
            ));
        }
        for node in roster.nodes().filter(|_| has_idle_sites) {
            drop::check_text_entries(self.drop, roster.all_sites_of(node).into_iter())
                .map_err(|error| error.within(node))?;
        }
        Ok(Self { has_idle_sites, ..self })
    }

    /// One for each file besides `network.json`, but for the RRHs of further pools, which
    /// [`write_rrhs`](Self::write_rrhs) writes.
    pub fn holders(&self) -> impl Iterator<Item = Holder> + use<> {
        self.drop.network().roster().nodes().map(Holder::Node).chain(self.fronthaul.then_some(Holder::Rrhs))
    }

    /// The pools whose RRHs have a file of their own.
    pub fn fronthauls(&self) -> impl Iterator<Item = NodeId> + use<> {
        let roster = self.drop.network().roster();
        roster.nodes().take(if self.fronthaul { roster.pools() } else { 0 })
    }

    /// Refuses a drop whose parts would be too large to be read again.
    #[doc(hidden)]
    pub fn check_fits(drop: &NetworkDrop) -> Result<(), Invalid> {
        let roster = drop.network().roster();
        roster.nodes().try_for_each(|node| {
            drop::check_text_entries(drop, roster.sites_of(node).iter().copied()).map_err(|error| error.within(node))
        })
    }

    /// The coordinator's file: no channels, no noise and no seed.
    pub fn write_network(&self, out: &mut dyn Write) -> io::Result<()> {
        let header = [("format", NETWORK), ("drop_id", &self.drop_id), ("key", &format!("{:016x}", self.key.0))];
        drop::write(out, &header, self.drop.network(), |_| None, false)
    }

    /// The network as the holder sees it, with the channels of its active sites alone.
    pub fn write_node(&self, holder: Holder, out: &mut dyn Write) -> io::Result<()> {
        match holder {
            Holder::Node(node) => self.write(node, &node.to_string(), !self.fronthaul || node.pool().is_none(), out),
            Holder::Rrhs => self.write_rrhs(NodeId::BBU_POOL, out),
        }
    }

    /// The same for the RRHs of any `pool`.
    pub fn write_rrhs(&self, pool: NodeId, out: &mut dyn Write) -> io::Result<()> {
        self.write(pool, &pool.rrhs_name(), true, out)
    }

    fn write(&self, node: NodeId, name: &str, has_channels: bool, out: &mut dyn Write) -> io::Result<()> {
        let view = self.drop.network().seen_by(node).map_err(io::Error::other)?;
        let all = self.has_idle_sites.then(|| view.roster().all_sites_of(node));
        let own = if has_channels { all.as_deref().unwrap_or(view.roster().sites_of(node)) } else { &[] };
        let air = |site: usize| {
            let index = own.binary_search(&site).ok().and_then(|_| view.site_index(site));
            index.map(|index| self.drop.source(index, self.pilots))
        };
        let hash = checksum(&self.drop_id, &view, own.iter().filter_map(|&site| air(site)));
        let header = [("format", NODE), ("drop_id", &self.drop_id), ("node", name), (CHECKSUM, &hash)];
        drop::write(out, &header, &view, air, !view.timeline().is_single())
    }

    /// The files that [`write_folder`](Self::write_folder) writes, `network.json` first.
    pub fn paths(&self, folder: &Path) -> Vec<PathBuf> {
        let nodes = self.drop.network().roster().nodes().map(|node| node.to_string());
        let names = std::iter::once("network".to_owned()).chain(nodes).chain(self.fronthauls().map(NodeId::rrhs_name));
        names.map(|name| folder.join(name + ".json")).collect()
    }

    /// Writes every part, then removes the parts of an earlier split that this one does not have. Returns those.
    pub fn write_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let (paths, nodes) = (self.paths(folder), self.drop.network().roster().nodes());
        Self::check_fits(self.drop).map_err(io::Error::other)?;
        atomic::write(&paths[0], |out| self.write_network(out))?;
        for (pool, path) in self.fronthauls().zip(&paths[1 + nodes.len()..]) {
            atomic::write(path, |out| self.write_rrhs(pool, out))?;
        }
        for (node, path) in nodes.zip(&paths[1..]) {
            atomic::write(path, |out| self.write_node(Holder::Node(node), out))?;
        }
        let present = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
        let mut stale: Vec<PathBuf> = present.filter(|path| !paths.contains(path) && is_part(path)).collect();
        stale.sort_unstable();
        stale.iter().try_for_each(fs::remove_file).map(|()| stale)
    }
}

/// Whether `path` is a node file under the name that a split gave it. A user's copy has another name.
fn is_part(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json")).unwrap_or_default();
    let holder = || text::parse_file(path, |text| drop::open(text, &[NODE])?.1.required("node")?.word());
    ["rrhs", "mbs-", "bbu-pool-"].iter().any(|start| name.starts_with(start))
        && path.is_file()
        && holder().is_ok_and(|holder| holder == name)
}
