//! Writing that leaves either the whole new file or the old one.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::path::Path;

/// Writes `path` through a temporary file beside it, and makes its folder if need be. An error names the path.
pub fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    replace(path, File::options(), fill)
}

/// [`write_bytes`] for a file that only its owner may read.
pub fn write_secret(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    replace(path, options, |out| out.write_all(content.as_ref()))
}

fn replace(
    path: &Path,
    mut options: OpenOptions,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let attempt = || {
        // A pipe or a device cannot be replaced.
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            return fill_file(&File::options().write(true).open(path)?, fill);
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .make_in(folder, |path| options.write(true).create_new(true).open(path))?;
        fill_file(draft.as_file(), fill)?;
        draft.as_file().sync_data()?;
        draft.persist(&target).map(drop).map_err(|error| error.error)
    };
    attempt().map_err(|error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())))
}

/// [`write`] for content that is already in memory.
pub fn write_bytes(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    write(path, |out| out.write_all(content.as_ref()))
}

/// How the name of an unfinished file begins. Only a killed process leaves one behind.
const DRAFT_PREFIX: &str = ".hcran-draft";

fn fill_file(file: &File, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(file);
    fill(&mut out)?;
    out.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_keeps_the_old_file_and_leaves_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("result.json");
        write_bytes(&path, "old").unwrap();
        let error = write(&path, |out| out.write_all(b"new").and(Err(io::Error::other("disk full")))).unwrap_err();
        assert!(error.to_string().contains("result.json: disk full"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
