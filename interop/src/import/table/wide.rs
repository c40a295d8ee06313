//! A table with a row per site and a column per user, or the other way round.

use hcran_common::Invalid;
use hcran_files::text::excerpt;

use super::rows::{Cell, Row};
use super::{Table, words};
use crate::import::Request;
use crate::import::axes::Axis;

pub(super) fn table(mut rows: Vec<Row>, request: &Request) -> Result<Table, Invalid> {
    let mut table = Table::default();
    if let Some(row) = rows.iter().find(|row| row.width() == 0 && row.cells.len() > 1) {
        table
            .warnings
            .push(format!("skipped rows of empty cells, from line {}; give a site with no path a label", row.line));
    }
    rows.retain(|row| row.width() > 0);
    let is_identifiers = rows.iter().position(Row::has_numbers).filter(|&first| {
        let below = rows[first + 1..].iter().flat_map(|row| row.kinds().skip(1));
        let corner = usize::from(!matches!(rows[first].kind(0), Cell::Number(_)));
        (corner == 0 || words::is_corner(rows[first].text(0)))
            && are_identifiers(rows[first].kinds().skip(corner), below)
    });
    let is_header = |at: &usize| is_header(&rows[*at]) || Some(*at) == is_identifiers;
    let first = (0..rows.len()).find(|at| !is_header(at) && rows[*at].has_numbers());
    let first = first.ok_or_else(|| Invalid::new("found no numbers, expected a table of gains, sites by users"))?;
    // Between the header and the first numbers there can only be sites with no path.
    let filled = |at: &usize| rows[*at].kinds().filter(|&cell| cell != Cell::Blank).count();
    let header_at = (0..first).filter(is_header).max_by_key(filled);
    let mut body = rows.split_off(header_at.map_or(first, |at| at + 1));
    let mut header = header_at.and_then(|_| rows.pop());
    // Under a header of several lines, pandas gives the name of the rows a line of its own.
    let names_rows = |row: &Row| row.width() == 1 && !row.text(0).contains(|c: char| c.is_ascii_digit());
    if let Some(header) = header.as_mut().filter(|_| names_rows(&body[0]) && rows.iter().any(|row| row.width() > 1)) {
        header.cells[0] = body.remove(0).cells.swap_remove(0);
    }
    table.quantity =
        Vec::from_iter(rows.iter().chain(&header).flat_map(|row| &row.cells).map(|cell| &*cell.1)).join(" ");

    let (labels, columns) = columns(header.as_ref(), &body, request, &mut table)?;
    let name = |column: usize| header.as_ref().map_or("", |header| header.text(column)).to_owned();
    table.row_labels = body.iter().map(|row| labels.map_or("", |column| row.text(column)).to_owned()).collect();
    if table.corner.is_empty() {
        table.corner = labels.map(name).unwrap_or_default();
    }
    table.column_labels = columns.iter().map(|&column| name(column)).collect();
    table.cells =
        body.iter().map(|row| columns.iter().map(|&column| row.gain(column)).collect()).collect::<Result<_, _>>()?;
    let rows = body.iter().zip(&table.row_labels).map(|(row, label)| ("line", row.line as usize, label));
    let columns = columns.iter().zip(&table.column_labels).map(|(column, label)| ("column", column + 1, label));
    match rows.chain(columns).find(|(.., label)| words::is_total(label)) {
        Some((what, number, label)) => {
            Err(Invalid::field(format_args!("{what} {number}"), excerpt(label), "a site or a user; remove the totals"))
        }
        None => Ok(table),
    }
}

/// The column of the row labels, and those of the gains. The others hold notes.
fn columns(
    header: Option<&Row>,
    body: &[Row],
    request: &Request,
    table: &mut Table,
) -> Result<(Option<usize>, Vec<usize>), Invalid> {
    let all = || header.into_iter().chain(body);
    let (name, kinds) = (
        |column| header.map_or("", |header| header.text(column)),
        |column| body.iter().map(move |row| row.kind(column)),
    );
    let widest = all().map(Row::width).max().unwrap_or(0);
    let margin =
        (0..widest).take_while(|&column| header.is_some() && all().all(|row| row.text(column).is_empty())).count();
    let others = body.iter().flat_map(|row| row.kinds().skip(margin + 1));
    let is_labelled = header
        .is_some_and(|_| words::is_corner(name(margin)) && (name(margin).is_empty() || !is_gains(kinds(margin))))
        || 2 * kinds(margin).filter(|&cell| cell == Cell::Text).count() > body.len()
        || (body.len() > 1 && (counts_up(kinds(margin)) || are_identifiers(kinds(margin), others)));
    let mut labels = is_labelled.then_some(margin);
    let (mut columns, rest) = (Vec::new(), margin + usize::from(is_labelled)..widest);
    // Where the sites are chosen by their headers, the other columns may hold anything.
    let is_chosen = |label: &str| request.sites.as_ref().and_then(|sites| sites.takes_label(label)) == Some(true);
    let are_chosen = rest.clone().any(|column| is_chosen(name(column)))
        && !(is_labelled && body.iter().any(|row| is_chosen(row.text(margin))))
        && request.axes.as_ref().is_none_or(|layout| layout.axes[0] != Axis::Site);
    if are_chosen {
        columns.extend(rest.clone().filter(|&column| is_chosen(name(column))));
        table.corner = Axis::User.to_string();
        table.notes.push(format!("‹sites› chose {} of its {} columns", columns.len(), rest.len()));
    }
    for column in rest.filter(|_| !are_chosen) {
        let texts = || body.iter().filter(|row| row.kind(column) == Cell::Text).map(|row| row.text(column));
        let has_numbers = kinds(column).any(|cell| matches!(cell, Cell::Number(_)));
        // A spreadsheet's error, or a number that was not understood, is a fault and no note.
        let is_prose = texts().next().is_some()
            && texts().any(|text| text.starts_with(|c: char| c.is_alphabetic() || "(?*'".contains(c)));
        let names_one = words::axis_of(name(column)).is_some() && name(column).contains(|c: char| c.is_ascii_digit());
        if !words::is_note(name(column)) && (has_numbers || !is_prose || names_one) {
            columns.push(column);
        } else if telling(body, column) > labels.map_or(0, |labels| telling(body, labels)) {
            labels = Some(column);
        } else if name(column).is_empty() {
            table.warnings.push(format!("left out column {}, which has only text", column + 1));
        } else {
            table.notes.push(format!("left out the column {}", excerpt(name(column))));
        }
    }
    let end = header.map_or(widest, Row::width);
    let needed = columns.iter().rfind(|&&column| column < end).map_or(0, |last| last + 1);
    let is_ragged = |row: &&Row| {
        row.cells.len() < needed || columns.iter().any(|&column| column >= end && !row.text(column).is_empty())
    };
    if let Some(row) = body.iter().find(is_ragged) {
        let (found, expected) =
            (format_args!("{} cells", row.cells.len()), format_args!("{end}, as in the rest of the table"));
        return Err(Invalid::field(format_args!("line {}", row.line), found, expected));
    }
    if header.is_none() && body.iter().all(|row| row.cells.len() > end) {
        table.warnings.push("skipped empty columns at the end; give a user with no path a header".to_owned());
    }
    columns.retain(|&column| column < end);
    let named = columns.iter().filter(|&&column| words::axis_of(name(column)).is_some()).count();
    let odd = columns.iter().filter(|&&column| 2 * named > columns.len() && words::axis_of(name(column)).is_none());
    table.odd_columns = odd.filter(|_| !are_chosen).map(|&column| (column + 1, name(column).to_owned())).collect();
    Ok((labels, columns))
}

/// How much `column` tells as labels: 0 unless each row names a site or a user, and most if one names an MBS.
fn telling(body: &[Row], column: usize) -> usize {
    let labels = || body.iter().map(|row| row.text(column));
    let are_names = labels().all(words::begins_with_axis);
    usize::from(are_names) + usize::from(are_names && labels().any(words::is_mbs))
}

/// Names or running numbers over the columns, with perhaps a word at either end.
fn is_header(row: &Row) -> bool {
    let mut filled =
        Vec::from_iter(row.kinds().filter(|&cell| cell != Cell::Blank).skip_while(|&cell| cell == Cell::Text));
    filled.truncate(filled.iter().rposition(|&cell| cell != Cell::Text).map_or(0, |last| last + 1));
    if filled.is_empty() { row.width() > 1 } else { filled.len() > 1 && counts_up(filled.into_iter()) }
}

/// Whether the cells are 0, 1, 2, … or 1, 2, 3, …, which no gains are.
fn counts_up(cells: impl Iterator<Item = Cell> + Clone) -> bool {
    [0, 1].iter().any(|&first| cells.clone().zip(first..).all(|(cell, count)| cell == Cell::Number(f64::from(count))))
}

/// Whether `cells` are distinct whole numbers above 0 beside `others` that are plainly gains.
fn are_identifiers(cells: impl Iterator<Item = Cell>, others: impl Iterator<Item = Cell> + Clone) -> bool {
    let whole = |cell: Cell| matches!(cell, Cell::Number(x) if x >= 0.0 && x.fract() == 0.0).then_some(cell);
    let Some(cells) = cells.map(whole).collect::<Option<Vec<_>>>() else { return false };
    let distinct: std::collections::BTreeSet<u64> =
        cells.iter().filter_map(|cell| if let Cell::Number(x) = cell { Some(x.to_bits()) } else { None }).collect();
    cells.len() > 1 && distinct.len() == cells.len() && is_gains(others)
}

/// Whether there are numbers among `cells`, and all are negative or tiny and not 0.
fn is_gains(cells: impl Iterator<Item = Cell> + Clone) -> bool {
    let numbers = cells.filter_map(|cell| if let Cell::Number(number) = cell { Some(number) } else { None });
    numbers.clone().any(|number| number != 0.0) && numbers.clone().all(|number| number <= 0.01)
}
