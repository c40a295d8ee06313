//! NumPy, MATLAB and HDF5 files.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hcran_fuzz::read(bytes, "bin", &["", "site,antenna,user", "sionna", "deepmimo", "cell-free"]);
});
