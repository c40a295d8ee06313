//! A table of gains as people and spreadsheets save it: wide or a line per link, with titles, labels and notes.

pub(super) mod complex;
mod key;
mod long;
mod rows;
mod wide;
pub(super) mod words;
pub(super) mod workbook;

pub(crate) use rows::each_row;
pub(super) use rows::text_rows;

use hcran_common::Invalid;

use super::Request;
use super::axes::Axis;
use crate::arrays::Array;
use rows::{Cell, Row};

/// A rectangle of numbers. `None` is a cell that says "no path".
#[derive(Default)]
pub(super) struct Table {
    pub row_labels: Vec<String>,
    pub column_labels: Vec<String>,
    /// The header's word over the row labels.
    corner: String,
    /// The title, or the name of the column or the variable.
    pub quantity: String,
    pub cells: Vec<Vec<Option<f64>>>,
    /// Whether the file had a line per link.
    pub is_long: bool,
    /// Whether its header names the column of the sites and that of the users.
    pub is_named: bool,
    /// The number and the header of each column that is not named like the others.
    pub odd_columns: Vec<(usize, String)>,
    pub notes: Vec<String>,
    /// What was skipped, but might have been a site or a user.
    pub warnings: Vec<String>,
}

impl Table {
    /// `column` names that of the gains, in a table with a line per link.
    pub fn new(mut rows: Vec<Row>, column: Option<&str>, request: &Request) -> Result<Self, Invalid> {
        let is_units = |row: &Row| row.width() > 0 && row.cells.iter().all(|cell| words::is_unit(&cell.1));
        let head = rows.iter().take_while(|row| !row.has_numbers()).count();
        let units = (1..head).find(|&at| rows[at - 1].width() > 1 && is_units(&rows[at])).map(|at| rows.remove(at));
        let mut table = match (long::table(&rows, column)?, column) {
            (Some(table), _) => table,
            (None, None) => wide::table(rows, request)?,
            (None, Some(name)) => {
                return Err(Invalid::new(format_args!(
                    "`:{name}` has nothing to choose: only a table with a line per link and a header has a column of gains"
                )));
            }
        };
        match units {
            Some(row) if row.kinds().all(|cell| cell == Cell::Blank) => {
                table.warnings.push(format!("took line {} for units; give a site with no path a label", row.line));
            }
            Some(row) => table.quantity.extend(row.cells.iter().flat_map(|cell| [" ", &cell.1])),
            None => {}
        }
        Ok(table)
    }

    pub fn of_numbers(cells: Vec<Vec<Option<f64>>>, quantity: &str) -> Self {
        Self {
            row_labels: vec![String::new(); cells.len()],
            column_labels: vec![String::new(); cells.first().map_or(0, Vec::len)],
            cells,
            quantity: quantity.to_owned(),
            ..Self::default()
        }
    }

    /// With NaN for no path.
    pub fn into_array(self) -> Result<Array, Invalid> {
        let values = self.cells.iter().flatten().map(|cell| cell.unwrap_or(f64::NAN).into()).collect();
        Array::new(vec![self.cells.len(), self.column_labels.len()], values, false)
    }

    pub fn numbers(&self) -> impl Iterator<Item = f64> + Clone {
        self.cells.iter().flatten().flatten().copied()
    }

    /// What its labels show the rows to be, unless they disagree.
    pub fn rows_are(&self) -> Option<Axis> {
        let shown = |labels: &[String], axis: Axis| labels.iter().any(|label| words::axis_of(label) == Some(axis));
        let [sites, users] = [(Axis::Site, Axis::User), (Axis::User, Axis::Site)]
            .map(|(rows, columns)| shown(&self.row_labels, rows) || shown(&self.column_labels, columns));
        match (sites, users) {
            (true, false) => Some(Axis::Site),
            (false, true) => Some(Axis::User),
            _ => words::axis_of(&self.corner),
        }
    }

    pub fn transposed(self) -> Self {
        let cells =
            (0..self.column_labels.len()).map(|column| self.cells.iter().map(|row| row[column]).collect()).collect();
        Self { cells, row_labels: self.column_labels, column_labels: self.row_labels, ..self }
    }
}
