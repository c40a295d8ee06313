//! A drop split into what each process may know.

mod fingerprint;
mod parts;

pub use fingerprint::Fingerprint;
pub use parts::{Holder, NetworkFile, NodeFile};

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use hcran_common::Key;
use hcran_common::network::{NetworkDrop, NodeId};

use crate::drop::{self, NETWORK, NODE};
use crate::{atomic, text};
use fingerprint::{CHECKSUM, checksum, drop_id};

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
        Self { drop, drop_id: drop_id(drop), key, fronthaul }
    }

    /// One for each file besides `network.json`.
    pub fn holders(&self) -> impl Iterator<Item = Holder> + use<> {
        self.drop.network().roster().nodes().map(Holder::Node).chain(self.fronthaul.then_some(Holder::Rrhs))
    }

    /// The coordinator's file: no channels, no noise and no seed.
    pub fn write_network(&self, out: &mut dyn Write) -> io::Result<()> {
        let header = [("format", NETWORK), ("drop_id", &self.drop_id), ("key", &format!("{:016x}", self.key.0))];
        drop::write(out, &header, self.drop.network(), |_| None, false)
    }

    /// The network, with the channels of the holder's active sites alone.
    pub fn write_node(&self, holder: Holder, out: &mut dyn Write) -> io::Result<()> {
        let network = self.drop.network();
        let bare = self.fronthaul && holder == Holder::Node(NodeId::BBU_POOL);
        let own = if bare { &[] } else { network.roster().sites_of(holder.node()) };
        let air = |site: usize| self.drop.source(site, self.drop.most_pilots());
        let (name, hash) = (holder.to_string(), checksum(&self.drop_id, network, own.iter().map(|&site| air(site))));
        let header = [("format", NODE), ("drop_id", &self.drop_id), ("node", &name), (CHECKSUM, &hash)];
        drop::write(
            out,
            &header,
            network,
            |site| own.binary_search(&site).ok().map(|_| air(site)),
            !network.timeline().is_single(),
        )
    }

    /// The files that [`write_folder`](Self::write_folder) writes, `network.json` first.
    pub fn paths(&self, folder: &Path) -> Vec<PathBuf> {
        let names = std::iter::once("network".to_owned()).chain(self.holders().map(|holder| holder.to_string()));
        names.map(|name| folder.join(name + ".json")).collect()
    }

    /// Writes every part, then removes the parts of an earlier split that this one does not have. Returns those.
    pub fn write_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let paths = self.paths(folder);
        atomic::write(&paths[0], |out| self.write_network(out))?;
        for (holder, path) in self.holders().zip(&paths[1..]) {
            atomic::write(path, |out| self.write_node(holder, out))?;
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
    (name == "rrhs" || name.starts_with("mbs-")) && path.is_file() && holder().is_ok_and(|holder| holder == name)
}
