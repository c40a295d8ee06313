//! Numeric arrays from NumPy, MATLAB, HDF5 and netCDF files.

mod array;
mod choice;
mod conventions;
mod element;
mod hdf5;
mod mat5;
pub(crate) mod names;
mod netcdf3;
mod numbered;
mod numpy;
pub(crate) mod unread;
mod walk;

pub use array::{Array, MOST_ENTRIES};
pub(crate) use array::{entries, reverse_axes};
pub(crate) use choice::Taken;
pub(crate) use numbered::Numbered;
pub use walk::MOST_NESTING;
pub(crate) use walk::{Content, Variable};

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use hcran_common::Invalid;

use walk::{Container, Walk};

/// An open `.npy`, `.npz`, `.mat`, HDF5 or netCDF file. Its first bytes say which, not its name.
///
/// A field of a struct is named `a.b`, and a dataset in a group `a/b`. Only the variable asked for is read.
pub struct ArrayFile {
    container: Box<dyn Container>,
    matlab: bool,
    /// The names of the axes that run over several files.
    first_axes: Vec<String>,
}

/// Named arrays in memory, which stand for a file.
#[doc(hidden)]
pub type Held = Arc<[(String, Array)]>;

impl ArrayFile {
    /// Finds the file's format.
    pub fn open(path: &Path) -> Result<Self, Invalid> {
        let open = || File::open(path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")));
        let mut head = Vec::new();
        open()?
            .take(128)
            .read_to_end(&mut head)
            .map_err(|error| Invalid::new(format_args!("cannot read it: {error}")))?;
        let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
        let hdf5 = has(0, hdf5::MAGIC) || hdf5::follows_user_block(open()?);
        let mat5 = has(124, b"\0\x01IM") || has(124, b"\x01\0MI");
        let matlab =
            has(0, b"MATLAB") || mat5 || (hdf5 && path.extension().is_some_and(|end| end.eq_ignore_ascii_case("mat")));
        guarded(|| {
            let container: Box<dyn Container> = match () {
                () if has(0, numpy::MAGIC) => Box::new(numpy::Npy::open(open()?)?),
                () if has(0, b"PK") => Box::new(numpy::Npz::open(open()?)?),
                () if hdf5 => Box::new(hdf5::Hdf5::open(open()?, matlab)?),
                () if mat5 => Box::new(mat5::Mat5::open(open()?)?),
                () if has(0, netcdf3::MAGIC) => Box::new(netcdf3::Netcdf3::open(path)?),
                () => return Err(unread::refusal(&head)),
            };
            Ok(Self { container, matlab, first_axes: Vec::new() })
        })
    }

    pub(crate) fn holding(arrays: Held) -> Self {
        Self { container: Box::new(arrays), matlab: false, first_axes: Vec::new() }
    }

    /// Whether MATLAB's rule holds, that trailing axes of length 1 are dropped.
    pub fn is_matlab(&self) -> bool {
        self.matlab
    }

    /// Whether the file has a variable of this name.
    pub fn has(&self, name: &str) -> bool {
        self.variables(name).is_ok_and(|variables| !variables.is_empty())
    }

    /// Reads the variable `name`. Without one, reads the only complex variable, or else the only numeric one.
    pub fn read(&mut self, name: Option<&str>) -> Result<Array, Invalid> {
        match name.and_then(|name| self.variable(name)) {
            Some(variable) => self.numeric(&variable),
            None => self.take(name, false).map(|taken| taken.array),
        }
    }

    /// Those at or under the path `scope`.
    pub(crate) fn variables(&self, scope: &str) -> Result<Vec<Variable>, Invalid> {
        guarded(|| Walk::list(&*self.container, scope))
    }

    pub(crate) fn variable(&self, name: &str) -> Option<Variable> {
        self.variables(name).ok()?.into_iter().find(|variable| names::is_same(&variable.name, name))
    }

    /// The first of `names` that stands beside the variable `of` or at the top of the file, and its array.
    pub(crate) fn beside(&self, of: &str, names: &[&str]) -> Option<(String, Result<Array, Invalid>)> {
        let group = &of[..of.rfind(['.', '/']).map_or(0, |at| at + 1)];
        let paths = [group, ""].into_iter().flat_map(|group| names.iter().map(move |name| format!("{group}{name}")));
        let variable = paths.filter(|path| path != of).find_map(|path| self.variable(&path))?;
        let array =
            if variable.content == Content::Logical { self.array(&variable.name) } else { self.numeric(&variable) };
        Some((variable.name, array))
    }

    fn numeric(&self, Variable { name, content, .. }: &Variable) -> Result<Array, Invalid> {
        let field = format_args!("variable `{name}`");
        match content {
            Content::Real | Content::Complex => self.array(name),
            Content::Logical => Err(Invalid::field(field, "a logical array", "a numeric array")),
            Content::Other(what) => Err(Invalid::field(field, what, "a numeric array")),
            Content::Unreadable(error) => Err(error.clone().within(field)),
        }
    }

    pub(crate) fn array(&self, name: &str) -> Result<Array, Invalid> {
        let array = guarded(|| Walk::read(&*self.container, name));
        Ok(array.map_err(|error| error.within(format_args!("variable `{name}`")))?.named(self.first_axes.clone()))
    }
}

impl Container for Held {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        self.iter().try_for_each(|(name, array)| {
            let (shape, content) =
                (array.shape().to_vec(), if array.is_complex { Content::Complex } else { Content::Real });
            let (read, describe) = (|_| Ok(array.values.clone()), |own: Array| own.named(array.axis_names.clone()));
            walk.member(name, '.', |walk| walk.described_numbers((shape, false), content, read, describe))
        })
    }
}

pub(crate) fn damaged(error: impl fmt::Display) -> Invalid {
    let cause: String = error.to_string().chars().take(200).collect();
    Invalid::new(format_args!("the file is damaged or cut short ({cause})"))
}

/// Some parsers are other people's, and a damaged file may make one panic.
pub(crate) fn guarded<T>(parse: impl FnOnce() -> Result<T, Invalid>) -> Result<T, Invalid> {
    catch_unwind(AssertUnwindSafe(parse)).unwrap_or_else(|_| Err(damaged("its parser gave up")))
}
