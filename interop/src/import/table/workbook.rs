//! A sheet of an `.xlsx` workbook.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use calamine::{DataRef, Reader, Xlsx};
use hcran_common::Invalid;
use hcran_common::network::limits;

use super::Table;
use super::rows::Row;
use crate::arrays::{damaged, guarded};

type Workbook = Xlsx<BufReader<File>>;

/// `name` is that of a sheet, or else of a column of gains. Without a sheet's name, only one may have numbers.
pub fn read(path: &Path, name: Option<&str>) -> Result<Table, Invalid> {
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
            let rows = rows(&mut workbook, sheet)?;
            filled.extend((sheets.len() == 1 || rows.iter().any(Row::has_numbers)).then_some((sheet, rows)));
        }
        if filled.len() != 1 {
            let names = sheets.join("`, `");
            return Err(Invalid::new(format_args!(
                "it is ambiguous which sheet is meant; name one as FILE:SHEET. It has `{names}`"
            )));
        }
        let (sheet, rows) = filled.swap_remove(0);
        let mut table = Table::new(rows, column).map_err(|error| error.within(format_args!("sheet `{sheet}`")))?;
        table.notes.insert(0, format!("took sheet `{sheet}`"));
        Ok(table)
    })
}

/// The rectangle that has the sheet's filled cells. It is read cell by cell, since a stray one may lie very far out.
fn rows(workbook: &mut Workbook, sheet: &str) -> Result<Vec<Row>, Invalid> {
    let Ok(mut reader) = workbook.worksheet_cells_reader(sheet) else { return Ok(Vec::new()) };
    let (mut cells, mut count) = (BTreeMap::<u32, BTreeMap<u32, String>>::new(), 0);
    while let Some(cell) = reader.next_cell().map_err(damaged)? {
        let text = match cell.get_value() {
            DataRef::Empty => continue,
            DataRef::DateTime(_) => "a date".to_owned(),
            value => calamine::Data::from(value.clone()).to_string(),
        };
        let (row, column) = cell.get_position();
        cells.entry(row).or_default().insert(column, text.trim().replace('\u{2212}', "-"));
        count += 1;
        Invalid::unless_within("cells", count, 0..=limits::GAINS / 10)?;
    }
    let columns = || cells.values().flat_map(BTreeMap::keys).copied();
    let columns = columns().min().unwrap_or(0)..=columns().max().unwrap_or(0);
    Invalid::unless_within(
        "cells",
        cells.len() * ((columns.end() - columns.start()) as usize + 1),
        0..=limits::GAINS / 10,
    )?;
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
