//! Text tables.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| hcran_fuzz::read(bytes, "csv", &["", "antenna,user"]));
