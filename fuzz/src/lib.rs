//! What the fuzz targets share. `scripts/fuzz` runs them.

use std::path::PathBuf;

use hcran_interop::import::{Request, import};

/// A file of this process that holds `bytes`.
pub fn file(bytes: &[u8], extension: &str) -> PathBuf {
    let path = std::env::temp_dir().join(format!("hcran-fuzz-{}.{extension}", std::process::id()));
    std::fs::write(&path, bytes).expect("the temporary folder is writable");
    path
}

/// Reads `bytes` as weights, and imports them under each of the `layouts`. Any answer will do but a panic.
pub fn read(bytes: &[u8], extension: &str, layouts: &[&str]) {
    let source = file(bytes, extension).display().to_string();
    drop(hcran_interop::weights::read_weights(&source));
    for layout in layouts {
        let mut request = Request::default();
        (request.rrhs, request.axes) = (vec![source.clone()], layout.parse().ok());
        request.conjugate = layout.contains("antenna").then_some(false);
        drop(import(&request));
    }
}
