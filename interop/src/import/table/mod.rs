//! A table of gains as people and spreadsheets save it: wide or a line per link, with titles, labels and notes.

pub(super) mod complex;
mod long;
mod rows;
mod wide;
pub(super) mod words;
pub(super) mod workbook;

pub(crate) use rows::delimited_rows;
pub(super) use rows::text_rows;

use hcran_common::Invalid;

use super::axes::Axis;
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
    pub notes: Vec<String>,
    /// What was skipped, but might have been a site or a user.
    pub warnings: Vec<String>,
}

impl Table {
    /// `column` names that of the gains, in a table with a line per link.
    pub fn new(mut rows: Vec<Row>, column: Option<&str>) -> Result<Self, Invalid> {
        let is_units = |row: &Row| row.width() > 0 && row.cells.iter().all(|cell| words::is_unit(&cell.1));
        let head = rows.iter().take_while(|row| !row.has_numbers()).count();
        let units = (1..head).find(|&at| rows[at - 1].width() > 1 && is_units(&rows[at])).map(|at| rows.remove(at));
        let mut table = match (long::table(&rows, column)?, column) {
            (Some(table), _) => table,
            (None, None) => wide::table(rows)?,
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
        let (row_labels, columns) =
            ((0..cells.len()).map(|row| row.to_string()).collect(), cells.first().map_or(0, Vec::len));
        Self {
            row_labels,
            column_labels: vec![String::new(); columns],
            cells,
            quantity: quantity.to_owned(),
            ..Self::default()
        }
    }

    pub fn numbers(&self) -> impl Iterator<Item = f64> {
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
