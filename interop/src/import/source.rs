//! One file that is given to the import, and the sites that it has.

use std::path::Path;

use hcran_common::network::{Scenario, SiteKind};
use hcran_common::{C64, Invalid};
use hcran_files::text;

use super::axes::Axis;
use super::table::{self, Table};
use super::{Request, channels, covariances, gains, paths};
use crate::arrays::{ArrayFile, Taken};

/// One site as a file gives it.
pub(super) struct FoundSite {
    pub kind: SiteKind,
    pub antennas: usize,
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
        Self { kind, antennas, gain_db, channel: None, covariance: None, serves: None, position_m: None }
    }
}

/// The sites of one file, for the chosen users.
#[derive(Default)]
pub(super) struct Found {
    pub sites: Vec<FoundSite>,
    /// How many users the file has, chosen or not.
    pub users: usize,
    /// The slots and subcarriers taken, if it has channels.
    pub extent: Option<[usize; 2]>,
    pub user_positions_m: Option<Vec<[f64; 2]>>,
    /// Each user's pilot, if the file has a plan.
    pub pilots: Option<Vec<usize>>,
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
}

impl Reading<'_> {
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
        if is_table(path) {
            return text::parse_file(path, |text| self.text(text, variable));
        }
        let found = match has_extension(path, &["xlsx", "xlsm"]) {
            true => table::workbook::read(path, variable).and_then(|table| gains::from_table(table, self)),
            false => ArrayFile::open(path).and_then(|file| self.arrays(&file, variable)),
        };
        found.map_err(|error| error.within(path.display()))
    }

    fn text(self, text: &str, column: Option<&str>) -> Result<Found, Invalid> {
        let rows = table::text_rows(text)?;
        match table::complex::array(&rows)? {
            Some(array) if column.is_none() => {
                self.arrays(&ArrayFile::holding([("array".to_owned(), array)].into()), None)
            }
            _ => gains::from_table(Table::new(rows, column)?, self),
        }
    }

    fn arrays(self, file: &ArrayFile, name: Option<&str>) -> Result<Found, Invalid> {
        let layout = self.request.axes.as_ref();
        let names_gains = self.request.unit.is_some() || layout.is_some_and(|layout| layout.is_table());
        let name =
            name.or(Some("H").filter(|name| layout.is_some_and(|layout| layout.is_over_noise()) && file.has(name)));
        let (origin, found) = if name.is_none() && paths::quadriga::has_links(file) {
            let (taken, delays) = paths::quadriga::read(file)?;
            (taken.origin.clone(), channels::read_quadriga(file, taken, delays, self))
        } else {
            let taken = file.take(name, names_gains)?;
            (taken.origin.clone(), self.array(file, taken))
        };
        // A file of one array has no name for it.
        if origin == "variable `array`" {
            return found;
        }
        let mut found = found.map_err(|error| error.within(&origin))?;
        found.notes.insert(0, format!("took {origin}"));
        Ok(found)
    }

    fn array(self, file: &ArrayFile, taken: Taken) -> Result<Found, Invalid> {
        let (request, array) = (self.request, &taken.array);
        let layout = request.axes.as_ref();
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

fn has_extension(path: &Path, known: &[&str]) -> bool {
    path.extension().is_some_and(|end| known.iter().any(|known| end.eq_ignore_ascii_case(known)))
}

pub(crate) fn is_table(path: &Path) -> bool {
    has_extension(path, &["csv", "tsv", "txt"])
}

/// `FILE:VAR`, unless the whole of it names a file. A `/` after the colon is part of VAR only if FILE is there.
pub(crate) fn split_source(source: &str) -> (&Path, Option<&str>) {
    match source.rsplit_once(':').filter(|_| !Path::new(source).exists()) {
        Some((file, variable)) if !variable.contains(['/', '\\']) || Path::new(file).is_file() => {
            (Path::new(file), Some(variable))
        }
        _ => (Path::new(source), None),
    }
}
