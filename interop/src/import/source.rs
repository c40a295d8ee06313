//! One file that is given to the import, and the sites that it has.

use std::path::Path;

use hcran_common::network::{Scenario, SiteKind};
use hcran_common::{C64, Invalid};
use hcran_files::text;

use super::axes::{Axes, Axis};
use super::radio_map::{self, Coverage};
use super::table::{self, Table};
use super::{Request, channels, covariances, doubts, gains, paths};
use crate::arrays::{Array, ArrayFile, Numbered, Taken};

/// One site as a file gives it.
pub(super) struct FoundSite {
    pub kind: SiteKind,
    pub antennas: usize,
    /// Only a table has one.
    pub label: String,
    pub gain_db: Vec<f64>,
    /// `[slot][subcarrier][user][antenna]`.
    pub channel: Option<Vec<C64>>,
    /// `[user][antenna][antenna]`.
    pub covariance: Option<Vec<C64>>,
    /// Per user, if the file has clusters.
    pub serves: Option<Vec<bool>>,
    pub position_m: Option<[f64; 2]>,
}

impl FoundSite {
    pub fn new(kind: SiteKind, antennas: usize, gain_db: Vec<f64>) -> Self {
        Self {
            kind,
            antennas,
            label: String::new(),
            gain_db,
            channel: None,
            covariance: None,
            serves: None,
            position_m: None,
        }
    }
}

/// The sites of one file, for the chosen users.
#[derive(Default)]
pub(super) struct Found {
    pub sites: Vec<FoundSite>,
    /// How many users the file has, chosen or not.
    pub users: usize,
    /// The antennas taken of each, if it has channels.
    pub user_antennas: Option<usize>,
    /// The slots and subcarriers taken, if it has channels.
    pub extent: Option<[usize; 2]>,
    pub user_positions_m: Option<Vec<[f64; 2]>>,
    /// Each user's pilot, if the file has a plan.
    pub pilots: Option<Vec<usize>>,
    /// Of a radio map whose users are yet to be drawn.
    pub coverage: Option<Coverage>,
    /// The scenario keys that the file sets.
    pub keys: Vec<(&'static str, f64)>,
    /// The options that had an effect.
    pub used: Vec<&'static str>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// What every reader is told.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    pub request: &'a Request,
    pub scenario: &'a Scenario,
    pub kind: SiteKind,
    /// How many sites the files before this one have.
    pub first_site: usize,
    /// The users' cells on a radio map, once they are drawn.
    pub cells: Option<&'a [usize]>,
}

impl Reading<'_> {
    /// Where this file's `site` stands in the list of the sites to take, if it does.
    pub fn rank(&self, site: usize, label: &str) -> Option<usize> {
        self.request.sites.as_ref().map_or(Some(0), |sites| sites.rank(self.first_site + site, label))
    }

    /// The scenario key for the antennas of a site, and its value.
    pub fn antennas(&self) -> (&'static str, usize) {
        match self.kind {
            SiteKind::Rrh => ("rrh_antennas", self.scenario.rrh_antennas),
            SiteKind::Mbs => ("mbs_antennas", self.scenario.mbs_antennas),
        }
    }

    pub fn source(self, source: &str) -> Result<Found, Invalid> {
        if let Some((_, held)) = self.request.held.iter().find(|(name, _)| name == source) {
            let name = held.iter().map(|(name, _)| name.as_str()).find(|&name| name == "array");
            return self.arrays(&ArrayFile::holding(held.clone()), name).map_err(|error| error.within(source));
        }
        if let Some((_, text)) = self.request.held_tables.iter().find(|(name, _)| name == source) {
            return self.text(text, None).map_err(|error| error.within(source));
        }
        let (path, variable) = split_source(source);
        if Numbered::is_pattern(path) {
            return self.numbered(path, variable).map_err(|error| error.within(path.display()));
        }
        if is_table(path) {
            return text::parse_file(path, |text| self.text(text, variable));
        }
        let found = match is_workbook(path) {
            true => table::workbook::read(path, variable, self.request).and_then(|table| self.table(table)),
            false => ArrayFile::open(path).and_then(|file| self.arrays(&file, variable)),
        };
        found.map_err(|error| error.within(path.display()))
    }

    fn text(self, text: &str, column: Option<&str>) -> Result<Found, Invalid> {
        let rows = table::text_rows(text)?;
        match table::complex::array(&rows)? {
            Some(array) if column.is_none() => self.arrays(&holding(array), None),
            _ => self.table(Table::new(rows, column, self.request)?),
        }
    }

    fn table(self, table: Table) -> Result<Found, Invalid> {
        if self.request.axes.as_ref().is_some_and(Axes::is_map) {
            return self.arrays(&holding(table.into_array()?), None);
        }
        gains::from_table(table, self)
    }

    /// A file per user, site or link.
    fn numbered(self, pattern: &Path, variable: Option<&str>) -> Result<Found, Invalid> {
        let files = Numbered::find(pattern, open_piece)?;
        let (count, places) =
            (files.paths().len(), files.lengths.iter().fold(1_usize, |all, n| all.saturating_mul(*n)));
        let ends =
            [files.paths().next(), files.paths().last()].map(|path| path.unwrap_or(pattern).display().to_string());
        let note =
            format!("stacked {count} files by their numbers as {:?}, from {} to {}", files.lengths, ends[0], ends[1]);
        let mut found = self.arrays(&files.into_file()?, variable)?;
        found.notes.insert(0, note);
        if count < places && found.extent.is_none() {
            // In a stack a missing piece is 0, which in dB is no lack of a path.
            return Err(Invalid::new(format_args!(
                "{} of the {places} files are missing; save NaN in those that have no path",
                places - count
            )));
        }
        found.warnings.extend(
            (count < places)
                .then(|| format!("{} of the {places} files are missing, and count as no path", places - count)),
        );
        Ok(found)
    }

    fn arrays(self, file: &ArrayFile, name: Option<&str>) -> Result<Found, Invalid> {
        let layout = self.request.axes.as_ref();
        let names_gains =
            self.request.unit.is_some() || layout.is_some_and(|layout| layout.is_table() || layout.is_map());
        let name =
            name.or(Some("H").filter(|name| layout.is_some_and(|layout| layout.is_over_noise()) && file.has(name)));
        let (origin, found) = if name.is_none() && paths::quadriga::has_links(file) {
            let (taken, delays) = paths::quadriga::read(file)?;
            (taken.origin.clone(), channels::read_quadriga(file, taken, delays, self))
        } else {
            let taken = file.take(name, names_gains)?;
            (taken.origin.clone(), self.named_array(file, taken))
        };
        // A file of one array has no name for it.
        if origin == "variable `array`" {
            return found;
        }
        let mut found = found.map_err(|error| error.within(&origin))?;
        found.notes.insert(0, format!("took {origin}"));
        Ok(found)
    }

    /// The file's own names for the axes stand in for a layout, and question one that is given.
    fn named_array(self, file: &ArrayFile, taken: Taken) -> Result<Found, Invalid> {
        let names = &taken.array.axis_names;
        if let Some(layout) = &self.request.axes {
            let doubt = doubts::of_names(&taken.array, layout);
            let mut found = self.array(file, taken).map_err(|error| doubted(error, doubt.as_ref()))?;
            found.warnings.splice(..0, doubt);
            return Ok(found);
        }
        let Some(layout) = Axes::called(names, taken.array.is_complex) else { return self.array(file, taken) };
        Reading { request: &Request { axes: Some(layout), ..self.request.clone() }, ..self }.array(file, taken)
    }

    fn array(self, file: &ArrayFile, taken: Taken) -> Result<Found, Invalid> {
        let (request, array) = (self.request, &taken.array);
        let layout = request.axes.as_ref();
        if let Some(layout) = layout.filter(|layout| layout.is_map()) {
            return radio_map::read(file, &taken, layout, self);
        }
        if let Some(layout) = layout.and_then(|layout| layout.of_covariances(&taken)) {
            return covariances::read(file, &taken, &layout, self);
        }
        // Real numbers are gains if an option says so, or if nothing says that they have antennas or a phase.
        let is_flat = array.shape().len() <= 2;
        let has_antennas = layout.is_some_and(|layout| layout.has(Axis::Antenna) || layout.has(Axis::SiteAntenna));
        let is_misfit = layout.is_some_and(|layout| is_flat && layout.axes.len() > 2 && !file.is_matlab());
        let is_gains = match request.unit {
            Some(_) => is_flat || !has_antennas,
            None => is_misfit || (!has_antennas && request.conjugate.is_none() && (is_flat || layout.is_some())),
        };
        if is_gains && !array.is_complex && !layout.is_some_and(|layout| layout.has(Axis::Part)) {
            return gains::from_array(file, &taken, self);
        }
        channels::read(file, taken, self)
    }
}

/// What looked wrong in a file is most likely why no drop comes of it.
pub(super) fn doubted(error: Invalid, doubt: Option<&String>) -> Invalid {
    match doubt {
        Some(doubt) => error.within(format_args!("{doubt}. As it is read")),
        None => error,
    }
}

fn holding(array: Array) -> ArrayFile {
    ArrayFile::holding([("array".to_owned(), array)].into())
}

/// One of several numbered files. A table among them must be bare numbers, since nothing matches up their labels.
fn open_piece(path: &Path) -> Result<ArrayFile, Invalid> {
    let bare = |table: Table| {
        if table.row_labels.iter().any(|label| !label.is_empty()) || table.rows_are().is_some() {
            return Err(Invalid::new("found a table with labels, expected bare numbers; join such tables into one"));
        }
        table.into_array()
    };
    let of_text = |text: &str| {
        let rows = table::text_rows(text)?;
        table::complex::array(&rows)?.map_or_else(|| bare(Table::new(rows, None, &Request::default())?), Ok)
    };
    let array = match () {
        () if is_table(path) => text::parse_file(path, |text| Ok(of_text(text)))??,
        () if is_workbook(path) => bare(table::workbook::read(path, None, &Request::default())?)?,
        () => return ArrayFile::open(path),
    };
    // A row or a column of text is a vector.
    let is_vector = array.shape().contains(&1);
    Ok(holding(if is_vector { Array::new(vec![array.values.len()], array.values, array.is_complex)? } else { array }))
}

fn is_workbook(path: &Path) -> bool {
    has_extension(path, &["xlsx", "xlsm"])
}

fn has_extension(path: &Path, known: &[&str]) -> bool {
    path.extension().is_some_and(|end| known.iter().any(|known| end.eq_ignore_ascii_case(known)))
}

pub(crate) fn is_table(path: &Path) -> bool {
    has_extension(path, &["csv", "tsv", "txt"])
}

/// `FILE:VAR`, unless the whole of it names a file. A `/` after the colon is part of VAR only if FILE is there
/// or is a pattern.
pub(crate) fn split_source(source: &str) -> (&Path, Option<&str>) {
    match source.rsplit_once(':').filter(|_| !Path::new(source).exists()) {
        Some((file, variable))
            if !variable.contains(['/', '\\']) || file.contains('*') || Path::new(file).is_file() =>
        {
            (Path::new(file), Some(variable))
        }
        _ => (Path::new(source), None),
    }
}
