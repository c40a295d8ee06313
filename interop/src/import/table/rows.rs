//! The lines and cells of a text table, whatever separates them.

use std::io::{self, Cursor, Read};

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
    let (mut rows, mut count) = (Vec::new(), 0);
    each_row(text, |line, cells| {
        count += cells.len();
        rows.push(Row::new(line, cells.iter().map(|&cell| cell.to_owned()).collect()));
        Invalid::unless_within("cells", count, 0..=limits::GAINS)
    })?;
    Ok(rows)
}

/// Gives `visit` the number and the trimmed cells of each line, whatever separates them. It holds one line at a time.
pub fn each_row(text: &str, mut visit: impl FnMut(u64, &[&str]) -> Result<(), Invalid>) -> Result<(), Invalid> {
    // Comments, Markdown's fences and Excel's `sep=` line become empty lines, so that line numbers stay true.
    // `#DIV/0!` is no comment.
    let is_remark = |line: &str| {
        let first_word = line.split_whitespace().next().unwrap_or_default();
        first_word.chars().all(|c| c == '#' || c == '%')
            || first_word.starts_with("```")
            || first_word.trim_start_matches('"').get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sep="))
    };
    let lines = || text.lines().map(|line| if is_remark(line) { "" } else { line });
    let with_digits = || lines().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
    let count = with_digits().count();
    let is_common = |&delimiter: &char| 2 * with_digits().filter(|line| line.contains(delimiter)).count() >= count;
    let delimiter = [';', '\t', '|', ','].into_iter().find(is_common).unwrap_or(' ');
    let plain = |line: &str| match delimiter {
        // The reader does not count empty lines, so each gets an empty cell.
        _ if line.is_empty() => "\"\"\n".to_owned(),
        ' ' => Vec::from_iter(line.split_whitespace()).join(" ") + "\n",
        _ => format!("{line}\n"),
    };
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter as u8)
        .from_reader(Joined { lines: lines().map(plain), line: Cursor::default() });
    let mut record = csv::StringRecord::new();
    while reader.read_record(&mut record).map_err(Invalid::new)? {
        Invalid::unless_within("cells of a line", record.len(), 0..=limits::GAINS)?;
        let cells = Vec::from_iter(record.iter().map(|text| text.trim().trim_matches('"').trim()));
        visit(record.position().map_or(0, csv::Position::line), &cells)?;
    }
    Ok(())
}

/// The bytes of `lines`, none of which is empty.
struct Joined<I> {
    lines: I,
    line: Cursor<String>,
}

impl<I: Iterator<Item = String>> Read for Joined<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.line.position() == self.line.get_ref().len() as u64 {
            self.line = Cursor::new(self.lines.next().unwrap_or_default());
        }
        self.line.read(buffer)
    }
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
