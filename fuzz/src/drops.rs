//! Drops in JSON and `.npz`, the parts of a split, and results.

#![no_main]

use hcran_files::{Input, NetworkFile, NodeFile, Outcome, Overrides};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = hcran_fuzz::file(bytes, if bytes.starts_with(b"PK") { "npz" } else { "json" });
    drop(Input::load(Some(&path), &Overrides::default(), 0));
    drop(Outcome::read(&path));
    drop(NodeFile::read(&path).map(|file| file.network.contacts(file.node())));
    if let Ok(NetworkFile { network, .. }) = NetworkFile::read(&path) {
        network.roster().nodes().for_each(|node| drop(network.seen_by(node).map(|view| view.contacts(node))));
    }
});
