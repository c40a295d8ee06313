//! Drops in JSON and `.npz`, and results.

#![no_main]

use hcran_files::{Input, Outcome, Overrides};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = hcran_fuzz::file(bytes, if bytes.starts_with(b"PK") { "npz" } else { "json" });
    drop(Input::load(Some(&path), &Overrides::default(), 0));
    drop(Outcome::read(&path));
});
