//! Writing that leaves either the whole new file or the old one.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Write};
use std::path::{Component, Path, PathBuf};

/// The mode of a secret, and of a draft until it has the mode of the file that it replaces.
#[cfg(unix)]
const OWNER_ONLY: u32 = 0o600;

/// Writes `path` through a temporary file beside it, and makes its folder if need be. A file that it replaces passes
/// on its mode, and its owner where that is allowed. An error names the path.
pub fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    replace(path, false, fill)
}

/// [`write_bytes`] for a file that only its owner may read.
pub fn write_secret(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    replace(path, true, |out| out.write_all(content.as_ref()))
}

/// The file that writing `path` would reach: links are followed, and a `..` leaves even a folder that is yet to be made.
#[doc(hidden)]
pub fn destination(path: &Path) -> PathBuf {
    /// Linux gives up after as many.
    const MOST_LINKS: u32 = 40;
    fn follow(mut reached: PathBuf, path: &Path, links: &mut u32) -> PathBuf {
        for component in path.components().filter(|&component| component != Component::CurDir) {
            if component == Component::ParentDir {
                reached.pop();
                continue;
            }
            reached.push(component);
            if let Some(target) = fs::read_link(&reached).ok().filter(|_| *links < MOST_LINKS) {
                *links += 1;
                reached.pop();
                reached = follow(reached, &target, links);
            }
        }
        fs::canonicalize(&reached).unwrap_or(reached)
    }
    follow(std::env::current_dir().unwrap_or_default(), path, &mut 0)
}

fn inherit(draft: &File, old: &Metadata) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only root may give a file away, but anyone may keep its group.
        drop(fchown(draft, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(draft, None, Some(old.gid()))));
    }
    // Some file systems have no modes to set, and then both files have the same.
    draft.set_permissions(old.permissions()).or_else(|error| match draft.metadata() {
        Ok(new) if new.permissions() == old.permissions() => Ok(()),
        _ => Err(error),
    })
}

fn replace(path: &Path, is_secret: bool, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let attempt = || {
        // A pipe or a device cannot be replaced.
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            return fill_file(&File::options().write(true).open(path)?, fill);
        }
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let target = destination(path);
        let (old, mut options) = (fs::metadata(&target).ok(), File::options());
        #[cfg(unix)]
        if is_secret || old.is_some() {
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, OWNER_ONLY);
        }
        let draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .make_in(target.parent().unwrap_or(&target), |path| options.write(true).create_new(true).open(path))?;
        old.filter(|_| !is_secret).map_or(Ok(()), |old| inherit(draft.as_file(), &old))?;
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

    #[cfg(unix)]
    #[test]
    fn a_replaced_file_keeps_its_mode_and_a_link_stays_a_link() {
        use std::os::unix::fs::{PermissionsExt, symlink};
        let folder = tempfile::tempdir().unwrap();
        let [path, link] = ["result.json", "link"].map(|name| folder.path().join(name));
        symlink("result.json", &link).unwrap();
        write_bytes(&link, "first").unwrap();
        for mode in [0o600, 0o664, 0o750] {
            fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
            write_bytes(&link, mode.to_string()).unwrap();
            assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, mode);
            assert!(link.is_symlink() && fs::read_to_string(&path).unwrap() == mode.to_string());
        }
    }
}
