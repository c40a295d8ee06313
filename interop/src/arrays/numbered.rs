//! Files whose names differ in their numbers, read as one file whose arrays have more axes in front.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use hcran_common::Invalid;

use super::names::{numbers_in, places, words_before_numbers};
use super::{ArrayFile, Container, Walk};

/// The files of a pattern in which each `*` is a number.
pub(crate) struct Numbered {
    /// Each with its index along the new axes.
    files: Vec<(PathBuf, Vec<usize>)>,
    pub lengths: Vec<usize>,
    open: fn(&Path) -> Result<ArrayFile, Invalid>,
    pattern: String,
}

impl Numbered {
    /// Whether `path` is a pattern, and not the name of a file.
    pub fn is_pattern(path: &Path) -> bool {
        path.to_string_lossy().contains('*') && !path.exists()
    }

    /// The files that match `pattern`, each with its numbers. A folder's name may have a `*` too.
    pub fn matches(pattern: &Path) -> Vec<(Vec<usize>, PathBuf)> {
        let mut found = vec![(Vec::new(), PathBuf::new())];
        for part in pattern {
            let Some(part) = part.to_str().filter(|part| part.contains('*')) else {
                found.iter_mut().for_each(|(_, path)| path.push(part));
                continue;
            };
            let inside = |(numbers, folder): (Vec<usize>, PathBuf)| {
                let entries = Path::new(".").join(&folder).read_dir().into_iter().flatten().flatten();
                entries.filter_map(move |entry| {
                    let own = numbers_in(entry.file_name().to_str()?, part)?;
                    Some(([&numbers[..], &own].concat(), folder.join(entry.file_name())))
                })
            };
            found = found.into_iter().flat_map(inside).collect();
        }
        found.retain(|(_, path)| path.is_file());
        found.sort();
        found
    }

    /// `open` is called for one file at a time, so that any number of them can be read.
    pub fn find(pattern: &Path, open: fn(&Path) -> Result<ArrayFile, Invalid>) -> Result<Self, Invalid> {
        let (found, mut seen) = (Self::matches(pattern), HashMap::new());
        if found.is_empty() {
            return Err(Invalid::new("no file has this name, with a number for each `*`"));
        }
        if let Some([a, b]) = found.iter().find_map(|(numbers, path)| Some([seen.insert(numbers, path)?, path])) {
            return Err(Invalid::new(format_args!("{} and {} have the same numbers", a.display(), b.display())));
        }
        let (lengths, indices) = places(&Vec::from_iter(found.iter().map(|(numbers, _)| &numbers[..])));
        let files = found.into_iter().map(|(_, path)| path).zip(indices).collect();
        Ok(Self { files, lengths, open, pattern: pattern.to_string_lossy().into_owned() })
    }

    pub fn paths(&self) -> impl ExactSizeIterator<Item = &Path> {
        self.files.iter().map(|(path, _)| &**path)
    }

    pub fn into_file(self) -> Result<ArrayFile, Invalid> {
        let first = &self.files[0].0;
        let matlab = (self.open)(first).map_err(|error| error.within(first.display()))?.matlab;
        Ok(ArrayFile { first_axes: words_before_numbers(&self.pattern), container: Box::new(self), matlab })
    }
}

impl Container for Numbered {
    /// In a listing, the first file stands for all.
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        self.files.iter().take(if walk.reads() { usize::MAX } else { 1 }).try_for_each(|(path, index)| {
            let visited = (self.open)(path).and_then(|file| walk.file(&self.lengths, index, &*file.container));
            visited.map_err(|error| error.within(path.display()))
        })
    }
}
