//! `src/generated/` holds the `.proto` files as Rust, so that a user's build needs no compiler for them.

use std::fs;
use std::path::Path;

use prost::Message;

/// It writes a stale file anew, so the next run passes.
#[test]
fn the_generated_code_is_that_of_the_proto_files() {
    let (root, fresh) = (Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir().unwrap());
    let v1 = ["backhaul", "control", "fronthaul", "tracking"].map(|name| format!("hcran/v1/{name}.proto"));
    let v2 = ["backhaul", "common", "control", "fronthaul"].map(|name| format!("hcran/v2/{name}.proto"));
    let descriptors = protox::compile(v1.into_iter().chain(v2), [root.join("proto")]).unwrap();
    fs::write(fresh.path().join("descriptors.bin"), descriptors.encode_to_vec()).unwrap();
    let generator = tonic_prost_build::configure().build_transport(false).emit_rerun_if_changed(false);
    generator.out_dir(fresh.path()).compile_fds(descriptors).unwrap();

    let mut stale = Vec::new();
    for file in fs::read_dir(fresh.path()).unwrap().map(Result::unwrap) {
        let (kept, wanted) = (root.join("src/generated").join(file.file_name()), fs::read(file.path()).unwrap());
        if fs::read(&kept).ok().as_ref() != Some(&wanted) {
            fs::write(&kept, wanted).unwrap();
            stale.push(kept);
        }
    }
    assert!(stale.is_empty(), "{stale:?} did not match the .proto files; commit them as they are now");
}
