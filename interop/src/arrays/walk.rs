//! A walk through the groups, structs and cells of a file, which lists its arrays or reads one of them.
//!
//! An array is named by its path of fields. Cells on the way are not part of the name: they become its first axes.
//! So all `set{b}.user{u}.channel` together are the one array `set.user.channel`.

use hcran_common::{C64, Invalid};

use super::array::{Array, entries, product};
use super::names::{is_same, is_within};

/// How deep cells, structs and groups may be nested.
pub const MOST_NESTING: usize = 8;
/// The cells and fields that one walk may enter. Links can make a small file hold any number of them.
const MOST_STEPS: usize = 2_000_000;
/// Those that a listing may enter. It needs only one cell of each array.
const MOST_LISTING_STEPS: usize = 200_000;
/// The cells in which a listing looks for a field that was empty in the first.
const MOST_LISTED_CELLS: usize = 16;

/// What a file says of a variable, before it is read.
#[derive(Clone, Debug)]
pub(crate) struct Variable {
    pub name: String,
    pub shape: Vec<usize>,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Content {
    Real,
    Complex,
    Logical,
    /// What it is instead of numbers.
    Other(&'static str),
    /// Why it cannot be read, though it may be numbers.
    Unreadable(Invalid),
}

impl Variable {
    pub(super) fn entries(&self) -> usize {
        product(&self.shape)
    }

    pub(super) fn is_numeric(&self) -> bool {
        matches!(self.content, Content::Real | Content::Complex)
    }
}

/// One file format.
pub(super) trait Container {
    /// Shows its variables to `walk`.
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid>;
}

#[derive(Default)]
pub(super) struct Walk<'a> {
    /// The path of the array to read, or of the group to list.
    scope: &'a str,
    reads: bool,
    path: String,
    /// Along each axis of the cells that it is in, the index and the length.
    cells: (Vec<usize>, Vec<usize>),
    depth: usize,
    steps: usize,
    listed: Vec<Variable>,
    /// How many filled arrays a listing has met, and how many empty ones.
    met: [usize; 2],
    /// The lengths of the cells' axes, and the pieces read.
    read: (Vec<usize>, Vec<(Vec<usize>, Array)>),
}

impl<'a> Walk<'a> {
    /// The variables at or under `scope`. One that is damaged does not hide the others.
    pub fn list(container: &dyn Container, scope: &'a str) -> Result<Vec<Variable>, Invalid> {
        let mut walk = Self { scope, ..Self::default() };
        container.walk(&mut walk).map(|()| walk.listed)
    }

    pub fn read(container: &dyn Container, name: &'a str) -> Result<Array, Invalid> {
        let mut walk = Self { scope: name, reads: true, ..Self::default() };
        container.walk(&mut walk)?;
        Array::stack(&walk.read.0, walk.read.1)
    }

    pub fn reads(&self) -> bool {
        self.reads
    }

    /// The name of the one member that it wants here, if it is that plain.
    pub fn next_name(&self) -> Option<&'a str> {
        let rest = self.scope.trim_start_matches('/').get(self.path.len()..)?;
        rest.split(['.', '/']).find(|name| !name.is_empty())
    }

    /// Enters a variable, a field or a member of a group, if it is wanted.
    pub fn member(
        &mut self,
        name: &str,
        separator: char,
        visit: impl FnOnce(&mut Self) -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        let outer = self.path.len();
        self.path.extend((outer > 0).then_some(separator).into_iter().chain(name.chars()));
        let is_wanted = is_within(self.scope, &self.path) || (!self.reads && is_within(&self.path, self.scope));
        let mut result = if is_wanted { self.descend(visit) } else { Ok(()) };
        if let (Err(error), true) = (&result, !self.reads && self.steps <= MOST_LISTING_STEPS) {
            let content = Content::Unreadable(error.clone());
            self.listed.push(Variable { name: self.path.clone(), shape: Vec::new(), content });
            result = Ok(());
        }
        self.path.truncate(outer);
        result
    }

    /// Enters the cells of a MATLAB array of this `shape`, in their order in the file. A row or a column is one axis.
    pub fn cells(
        &mut self,
        shape: &[usize],
        mut visit: impl FnMut(&mut Self, usize) -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        let (count, outer, [filled, empty]) = (entries(shape)?, self.cells.0.len(), self.met);
        let axes = if shape.len() <= 2 && shape.contains(&1) { &[count] } else { shape };
        self.cells.1.extend(axes);
        let mut result = Ok(());
        for cell in 0..count {
            self.cells
                .0
                .extend(axes.iter().scan(cell, |rest, length| Some(std::mem::replace(rest, *rest / length) % length)));
            result = self.descend(|walk| visit(walk, cell));
            self.cells.0.truncate(outer);
            let is_listed = self.met[0] > filled && (self.met[1] == empty || cell >= MOST_LISTED_CELLS);
            if result.is_err() || is_listed {
                break;
            }
        }
        self.cells.1.truncate(outer);
        result
    }

    /// Enters the one of several files that is at `index` along axes of these `lengths`.
    pub fn file(&mut self, lengths: &[usize], index: &[usize], file: &dyn Container) -> Result<(), Invalid> {
        let pieces = self.read.1.len();
        self.cells = (index.to_vec(), lengths.to_vec());
        file.walk(self)?;
        if self.reads && self.read.1.len() == pieces {
            return Err(Invalid::new("it is empty or missing in this file"));
        }
        Ok(())
    }

    /// Whether the present path is the very one that was asked for.
    pub fn is_at_scope(&self) -> bool {
        is_same(&self.path, self.scope)
    }

    fn descend(&mut self, visit: impl FnOnce(&mut Self) -> Result<(), Invalid>) -> Result<(), Invalid> {
        self.steps += 1;
        let most = if self.reads { MOST_STEPS } else { MOST_LISTING_STEPS };
        if self.steps > most {
            return Err(Invalid::new(format_args!(
                "it has more than {most} variables, fields and cells to go through"
            )));
        }
        if self.depth > MOST_NESTING {
            return Err(Invalid::new(format_args!(
                "cells, structs and groups may be nested {MOST_NESTING} deep at most"
            )));
        }
        self.depth += 1;
        let result = visit(self);
        self.depth -= 1;
        result
    }

    /// Meets an array. `read` gives its entries in the order of the file, and is told how many they are.
    pub fn numbers(
        &mut self,
        (shape, column_major): (Vec<usize>, bool),
        content: Content,
        read: impl FnOnce(usize) -> Result<Vec<C64>, Invalid>,
    ) -> Result<(), Invalid> {
        self.described_numbers((shape, column_major), content, read, |array| array)
    }

    /// [`numbers`](Self::numbers) for a file that says more of an array, which `describe` adds once it is read.
    pub fn described_numbers(
        &mut self,
        (shape, column_major): (Vec<usize>, bool),
        content: Content,
        read: impl FnOnce(usize) -> Result<Vec<C64>, Invalid>,
        describe: impl FnOnce(Array) -> Array,
    ) -> Result<(), Invalid> {
        if !self.reads {
            self.note(&shape, content);
        } else if self.is_at_scope() && product(&shape) > 0 {
            entries(&[&self.cells.1[..], &shape].concat())?;
            if !self.read.1.is_empty() && self.read.0 != self.cells.1 {
                let (found, first) = (&self.cells.1, &self.read.0);
                return Err(Invalid::new(format_args!(
                    "found cells of {found:?} beside cells of {first:?}, expected one size"
                )));
            }
            let values = read(product(&shape))?;
            let piece = describe(Array::ordered(shape, column_major, values, content == Content::Complex)?);
            self.read.0.clone_from(&self.cells.1);
            self.read.1.push((self.cells.0.clone(), piece));
        }
        Ok(())
    }

    /// Meets something that is not numbers.
    pub fn other(&mut self, what: &'static str) -> Result<(), Invalid> {
        if self.reads && self.is_at_scope() {
            return Err(Invalid::new(format_args!(
                "found a cell array with {what} in it, expected numbers in every cell"
            )));
        }
        self.note(&[], Content::Other(what));
        Ok(())
    }

    /// Lists the present path. Of an array in cells, the first piece that is not empty stands for all.
    fn note(&mut self, shape: &[usize], content: Content) {
        if self.reads || !is_within(&self.path, self.scope) {
            return;
        }
        let variable = Variable { name: self.path.clone(), shape: [&self.cells.1[..], shape].concat(), content };
        self.met[usize::from(variable.entries() == 0)] += 1;
        if !self.cells.0.is_empty() {
            let stands_in = |known: &Variable| known.entries() == 0 && is_within(&self.path, &known.name);
            let recent = self.listed.len().saturating_sub(1_000);
            let kept: Vec<Variable> = self.listed.drain(recent..).filter(|known| !stands_in(known)).collect();
            let is_known = kept.iter().any(|known| known.name == self.path);
            self.listed.extend(kept);
            if is_known {
                return;
            }
        }
        self.listed.push(variable);
    }
}
