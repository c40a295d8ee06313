//! A sheet of an `.xlsx` workbook.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use calamine::{DataRef, Dimensions, Reader, Xlsx};
use hcran_common::Invalid;
use hcran_common::network::limits;

use super::Table;
use super::rows::Row;
use crate::arrays::{damaged, guarded};
use crate::import::Request;

const MOST_CELLS: usize = limits::GAINS / 10;

type Workbook = Xlsx<BufReader<File>>;
/// The text of the filled cells, by row and column.
type Cells = BTreeMap<u32, BTreeMap<u32, String>>;

/// The cells of a sheet that have a formula, by the value that is stored with it.
#[derive(Default)]
struct Formulas {
    without_value: Vec<(u32, u32)>,
    with_zero: Vec<(u32, u32)>,
    has_others: bool,
}

/// `name` is that of a sheet, or else of a column of gains. Without a sheet's name, only one may have numbers.
pub fn read(path: &Path, name: Option<&str>, request: &Request) -> Result<Table, Invalid> {
    let file = File::open(path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")))?;
    guarded(|| {
        let mut workbook = Xlsx::new(BufReader::new(file)).map_err(damaged)?;
        let (mut sheets, mut column) = (workbook.sheet_names(), name);
        let (sheet, rest) = name.map(|name| name.split_once('/').unzip()).unwrap_or_default();
        for (sheet, rest) in [(sheet, rest), (name, None)] {
            if let Some(sheet) = sheet.filter(|sheet| sheets.iter().any(|known| known == sheet)) {
                (sheets, column) = (vec![sheet.to_owned()], rest);
            }
        }
        let mut filled = Vec::new();
        for sheet in &sheets {
            let (cells, formulas) = cells(&mut workbook, sheet)?;
            let rows = rows(cells, &workbook.merge_cells_by_sheet_name(sheet).unwrap_or_default())?;
            filled.push((sheet, rows, formulas));
        }
        if filled.iter().any(|(_, rows, _)| rows.iter().any(Row::has_numbers)) {
            filled.retain(|(_, rows, _)| rows.iter().any(Row::has_numbers));
        } else if filled.len() > 1 {
            filled.retain(|(.., formulas)| !formulas.without_value.is_empty());
        }
        if filled.len() != 1 {
            let names = sheets.join("`, `");
            return Err(Invalid::new(format_args!(
                "it is ambiguous which sheet is meant; name one as FILE:SHEET. It has `{names}`"
            )));
        }
        let (sheet, rows, formulas) = filled.swap_remove(0);
        let table = formulas.check().and_then(|()| Table::new(rows, column, request));
        let mut table = table.map_err(|error| error.within(format_args!("sheet `{sheet}`")))?;
        table.warnings.splice(..0, formulas.doubt());
        table.notes.insert(0, format!("took sheet `{sheet}`"));
        Ok(table)
    })
}

/// Libraries that write workbooks compute nothing: they store no value with a formula, or 0 with every one.
impl Formulas {
    fn check(&self) -> Result<(), Invalid> {
        Self::describe(&self.without_value, "no stored value").map_or(Ok(()), |fault| Err(Invalid::new(fault)))
    }

    fn doubt(&self) -> Option<String> {
        Self::describe(&self.with_zero, "the stored value 0, as if never computed").filter(|_| !self.has_others)
    }

    fn describe(cells: &[(u32, u32)], stored: &str) -> Option<String> {
        const MOST_SHOWN: usize = 10;
        let more = (cells.len() > MOST_SHOWN).then(|| format!("and {} more", cells.len() - MOST_SHOWN));
        let names = Vec::from_iter(cells.iter().take(MOST_SHOWN).map(|&cell| name_of(cell)).chain(more)).join(", ");
        (!cells.is_empty()).then(|| {
            format!("the formulas in {names} have {stored}; let a spreadsheet program compute and save them, or write their values")
        })
    }
}

/// As in `D2`.
fn name_of((row, column): (u32, u32)) -> String {
    let places = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    places
        .fold((u64::from(row) + 1).to_string(), |name, rest| format!("{}{name}", char::from(b'A' + (rest % 26) as u8)))
}

/// A sheet is read cell by cell, since a stray one may lie very far out.
fn cells(workbook: &mut Workbook, sheet: &str) -> Result<(Cells, Formulas), Invalid> {
    let (mut cells, mut formulas, mut count) = (Cells::new(), Formulas::default(), 0);
    let Ok(mut reader) = workbook.worksheet_cells_reader(sheet) else { return Ok((cells, formulas)) };
    while let Some(cell) = reader.next_cell_with_formula_metadata().map_err(damaged)? {
        match (&cell.formula, &cell.value) {
            (None, DataRef::Empty) => continue,
            (None, _) => {}
            (Some(_), DataRef::Empty) => formulas.without_value.push(cell.pos),
            (Some(_), DataRef::Float(0.0) | DataRef::Int(0)) => formulas.with_zero.push(cell.pos),
            (Some(_), _) => formulas.has_others = true,
        }
        let text = match cell.value {
            DataRef::DateTime(_) => "a date".to_owned(),
            value => calamine::Data::from(value).to_string(),
        };
        cells.entry(cell.pos.0).or_default().insert(cell.pos.1, text.trim().replace('\u{2212}', "-"));
        count += 1;
        Invalid::unless_within("cells", count, 0..=MOST_CELLS)?;
    }
    Ok((cells, formulas))
}

/// The rectangle that has the filled `cells`. A merged cell stands in each of its rows, and a number in each of its
/// columns too; a title does not.
fn rows(mut cells: Cells, merged: &[Dimensions]) -> Result<Vec<Row>, Invalid> {
    let filled = BTreeSet::from_iter(cells.values().flat_map(BTreeMap::keys).copied());
    let span = filled.first().copied().unwrap_or(0)..=filled.last().copied().unwrap_or(0);
    Invalid::unless_within("cells", cells.len() * ((span.end() - span.start()) as usize + 1), 0..=MOST_CELLS)?;
    let (mut widenings, mut count) = (BTreeMap::<u32, usize>::new(), 0);
    for &Dimensions { start, end } in merged.iter().filter(|area| area.start.0 <= area.end.0) {
        let Some(text) = cells.get(&start.0).and_then(|row| row.get(&start.1)).cloned() else { continue };
        let is_number = text.parse::<f64>().is_ok();
        for (_, row) in cells.range_mut(start.0..=end.0) {
            for column in start.1..=end.1.min(*span.end()) {
                count += 1;
                Invalid::unless_within("merged cells", count, 0..=MOST_CELLS)?;
                *widenings.entry(column).or_default() += 1;
                if column == start.1 || is_number {
                    row.insert(column, text.clone());
                }
            }
        }
    }
    // A column that only widens the cells to its left is none.
    let columns = span.filter(|column| filled.contains(column) || widenings.get(column).is_none_or(|&rows| rows < 2));
    let mut rows: Vec<Row> = Vec::new();
    for (number, mut row) in cells {
        let line = u64::from(number) + 1;
        // A row with nothing in it between two with numbers may be a site with no path.
        let skipped = rows.last().filter(|last| last.line + 1 < line && last.has_numbers()).map(|last| last.line + 1);
        rows.extend(skipped.map(|line| Row::new(line, vec![String::new(); 2])));
        rows.push(Row::new(line, columns.clone().map(|column| row.remove(&column).unwrap_or_default()).collect()));
    }
    Ok(rows)
}
