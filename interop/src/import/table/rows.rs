//! The lines and cells of a text table, whatever separates them.

use hcran_common::Invalid;
use hcran_common::network::limits;

use crate::arrays::unread;

#[derive(Clone, Copy, PartialEq)]
pub enum Cell {
    Blank,
    Number(f64),
    Text,
}

#[derive(Clone)]
pub struct Row {
    pub line: u64,
    pub cells: Vec<(Cell, String)>,
}

impl Row {
    pub fn new(line: u64, cells: Vec<String>) -> Self {
        Self { line, cells: cells.into_iter().map(|text| (cell(&text), text)).collect() }
    }

    pub fn kinds(&self) -> impl Iterator<Item = Cell> + Clone {
        self.cells.iter().map(|cell| cell.0)
    }

    pub fn kind(&self, column: usize) -> Cell {
        self.cells.get(column).map_or(Cell::Blank, |cell| cell.0)
    }

    pub fn text(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &cell.1)
    }

    /// Up to its last cell that is not empty.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.1.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn has_numbers(&self) -> bool {
        self.kinds().any(|cell| matches!(cell, Cell::Number(_)))
    }

    /// The gain in a cell. `None` says "no path".
    pub fn gain(&self, column: usize) -> Result<Option<f64>, Invalid> {
        match self.kind(column) {
            Cell::Blank => Ok(None),
            Cell::Number(number) => Ok(Some(number)),
            Cell::Text => Err(Invalid::field(
                format_args!("line {}, cell {}", self.line, column + 1),
                hcran_files::text::excerpt(self.text(column)),
                "a gain, or nothing for no path",
            )),
        }
    }
}

pub fn text_rows(text: &str) -> Result<Vec<Row>, Invalid> {
    // One real matrix in Octave's text format is a table with comments.
    let count = |start: &str| text.lines().filter(|line| line.starts_with(start)).count();
    if count("# name: ") > 0 && (count("# name: ") > 1 || count("# type: matrix") != 1 || count("# ndims: ") > 0) {
        return Err(unread::found(unread::OCTAVE));
    }
    Ok(delimited_rows(text)?.into_iter().map(|(line, cells)| Row::new(line, cells)).collect())
}

/// The number and the trimmed cells of each line, whatever separates them.
pub fn delimited_rows(text: &str) -> Result<Vec<(u64, Vec<String>)>, Invalid> {
    // Comments and Excel's `sep=` line become empty lines, so that line numbers stay true. `#DIV/0!` is no comment.
    let is_remark = |line: &str| {
        let first_word = line.split_whitespace().next().unwrap_or_default();
        first_word.chars().all(|c| c == '#' || c == '%')
            || first_word.trim_start_matches('"').to_lowercase().starts_with("sep=")
    };
    let mut lines: Vec<String> =
        text.lines().map(|line| if is_remark(line) { String::new() } else { line.to_owned() }).collect();
    let with_digits = || lines.iter().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
    let is_common =
        |&delimiter: &char| 2 * with_digits().filter(|line| line.contains(delimiter)).count() >= with_digits().count();
    let delimiter = [';', '\t', '|', ','].into_iter().find(is_common).unwrap_or_else(|| {
        lines.iter_mut().for_each(|line| *line = line.split_whitespace().collect::<Vec<_>>().join(" "));
        ' '
    });
    // The reader does not count empty lines, so each gets an empty cell.
    let text: String = lines.iter().flat_map(|line| [if line.is_empty() { "\"\"" } else { line }, "\n"]).collect();
    Invalid::unless_within("cells", text.matches([delimiter, '\n']).count(), 0..=limits::GAINS)?;
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter as u8)
        .from_reader(text.as_bytes());
    let row = |record: csv::Result<csv::StringRecord>| {
        let record = record.map_err(Invalid::new)?;
        let cells = record.iter().map(|text| text.trim().trim_matches('"').trim().to_owned());
        Ok((record.position().map_or(0, csv::Position::line), cells.collect()))
    };
    reader.records().map(row).collect()
}

fn cell(text: &str) -> Cell {
    let lower = text.to_lowercase();
    if ["", "-", "-inf", "-infinity", "nan", "null", "none", "na", "n/a", "#n/a"].contains(&lower.as_str()) {
        return Cell::Blank;
    }
    // No gain is large enough for a thousands separator, so a comma is a decimal one.
    let number = lower.trim_end_matches("db").trim_end().replace(',', ".").parse::<f64>();
    number.ok().filter(|number| number > &f64::NEG_INFINITY).map_or(Cell::Text, Cell::Number)
}
