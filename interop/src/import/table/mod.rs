//! A table of numbers as people and spreadsheets save it: any delimiter, decimal commas, titles, labels, empty rows.

use hcran_common::Invalid;
use hcran_common::network::limits;
use hcran_files::text::excerpt;

/// A rectangle of numbers. `None` is a cell that says "no path".
pub(super) struct Table {
    pub row_labels: Vec<String>,
    pub column_labels: Vec<String>,
    pub cells: Vec<Vec<Option<f64>>>,
    /// What was skipped as padding, but might have been a site or a user with no path.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Cell {
    Blank,
    Number(f64),
    Text,
}

struct Row {
    line: u64,
    cells: Vec<(Cell, String)>,
}

impl Row {
    fn kinds(&self) -> impl Iterator<Item = Cell> + Clone {
        self.cells.iter().map(|cell| cell.0)
    }

    fn text(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &cell.1)
    }

    /// Up to its last cell that is not empty.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.1.is_empty()).map_or(0, |last| last + 1)
    }

    /// Names or running numbers over the columns, with perhaps a word in the corner.
    fn is_header(&self) -> bool {
        let filled = || self.kinds().filter(|&cell| cell != Cell::Blank);
        let numbers = filled().skip_while(|&cell| cell == Cell::Text);
        let named = filled().all(|cell| cell == Cell::Text) && self.width() > 1;
        named || (counts_up(numbers.clone()) && numbers.count() > 1)
    }
}

impl Table {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let mut rows = rows(text)?;
        let mut warnings = Vec::new();
        if let Some(row) = rows.iter().find(|row| row.width() == 0 && row.cells.len() > 1) {
            warnings
                .push(format!("skipped rows of empty cells, from line {}; give a site with no path a label", row.line));
        }
        rows.retain(|row| row.width() > 0);
        let has_gains = |row: &Row| !row.is_header() && row.kinds().any(|cell| matches!(cell, Cell::Number(_)));
        let first = rows
            .iter()
            .position(has_gains)
            .ok_or_else(|| Invalid::new("found no numbers, expected a table of gains, sites by users"))?;
        // Between the header and the first numbers there can only be sites with no path.
        let header_at = rows[..first].iter().rposition(Row::is_header);
        let body = rows.split_off(header_at.map_or(first, |at| at + 1));
        let header = header_at.and_then(|_| rows.pop());

        let all = || header.iter().chain(&body);
        let margin =
            (0..).take_while(|&column| header.is_some() && all().all(|row| row.text(column).is_empty())).count();
        let firsts = body.iter().map(|row| row.cells.get(margin).map_or(Cell::Blank, |cell| cell.0));
        let corner = header.as_ref().map(|header| header.text(margin));
        let labelled = corner.is_some_and(|corner| {
            corner.is_empty() || ["site", "rrh", "id", "name"].contains(&&*corner.to_lowercase())
        }) || 2 * firsts.clone().filter(|&cell| cell == Cell::Text).count() > body.len()
            || (body.len() > 1 && counts_up(firsts));
        let columns = margin + usize::from(labelled)
            ..header.as_ref().map_or_else(|| all().map(Row::width).max().unwrap_or(0), Row::width);
        if header.is_none() && body.iter().all(|row| row.cells.len() > columns.end) {
            warnings.push("skipped empty columns at the end; give a user with no path a header".to_owned());
        }
        let label =
            |(index, row): (usize, &Row)| if labelled { row.text(margin).to_owned() } else { index.to_string() };
        let table = Self {
            row_labels: body.iter().enumerate().map(label).collect(),
            column_labels: columns
                .clone()
                .map(|column| header.as_ref().map_or("", |header| header.text(column)).to_owned())
                .collect(),
            cells: body.iter().map(|row| numbers(row, columns.clone())).collect::<Result<_, _>>()?,
            warnings,
        };
        match table
            .row_labels
            .iter()
            .chain(&table.column_labels)
            .find(|label| begins_with(label, &["total", "sum", "mean", "average"]))
        {
            Some(label) => {
                Err(Invalid::field("labels", excerpt(label), "sites and users only; remove that row or column"))
            }
            None => Ok(table),
        }
    }

    pub fn transposed(self) -> Self {
        let cells =
            (0..self.column_labels.len()).map(|column| self.cells.iter().map(|row| row[column]).collect()).collect();
        Self { cells, row_labels: self.column_labels, column_labels: self.row_labels, warnings: self.warnings }
    }
}

/// Whether the first word of `label` is one of `names`, in any letter case.
pub(super) fn begins_with(label: &str, names: &[&str]) -> bool {
    let word: String = label.chars().take_while(|c| c.is_alphabetic()).collect();
    names.iter().any(|name| word.eq_ignore_ascii_case(name))
}

fn numbers(row: &Row, columns: std::ops::Range<usize>) -> Result<Vec<Option<f64>>, Invalid> {
    if row.cells.len() < columns.end || row.width() > columns.end {
        let found = format_args!("{} cells", row.cells.len());
        return Err(Invalid::field(
            format_args!("line {}", row.line),
            found,
            format_args!("{}, as in the rest of the table", columns.end),
        ));
    }
    let number = |column: usize| match &row.cells[column] {
        (Cell::Blank, _) => Ok(None),
        (Cell::Number(number), _) => Ok(Some(*number)),
        (Cell::Text, text) => Err(Invalid::field(
            format_args!("line {}, cell {}", row.line, column + 1),
            excerpt(text),
            "a gain, or nothing for no path",
        )),
    };
    columns.map(number).collect()
}

/// Whether the cells are 0, 1, 2, … or 1, 2, 3, …, which no gains are.
fn counts_up(cells: impl Iterator<Item = Cell> + Clone) -> bool {
    [0, 1].iter().any(|&first| cells.clone().zip(first..).all(|(cell, count)| cell == Cell::Number(f64::from(count))))
}

fn rows(text: &str) -> Result<Vec<Row>, Invalid> {
    let row = |(line, cells): (u64, Vec<String>)| Row {
        line,
        cells: cells.into_iter().map(|text| (cell(&text), text)).collect(),
    };
    Ok(delimited_rows(text)?.into_iter().map(row).collect())
}

/// The number and the trimmed cells of each line, whatever separates them.
pub(crate) fn delimited_rows(text: &str) -> Result<Vec<(u64, Vec<String>)>, Invalid> {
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
    number.ok().filter(|number| number.is_finite()).map_or(Cell::Text, Cell::Number)
}
