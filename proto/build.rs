//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let v1 = ["backhaul", "control", "fronthaul", "tracking"].map(|name| format!("hcran/v1/{name}.proto"));
    let v2 = ["backhaul", "common", "control", "fronthaul"].map(|name| format!("hcran/v2/{name}.proto"));
    let descriptors = protox::compile(v1.into_iter().chain(v2), ["proto"])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(descriptors)?)
}
