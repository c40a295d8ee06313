//! A table with a line per link.

use std::collections::{BTreeSet, HashMap};

use hcran_common::Invalid;
use hcran_common::network::limits;
use hcran_files::text::excerpt;

use super::key::{Key, identifier};
use super::rows::{Cell, Row};
use super::{Table, words};
use crate::import::axes::Axis;

/// The table, if `rows` are one of this kind. A link with no line has no path.
pub(super) fn table(rows: &[Row], wanted: Option<&str>) -> Result<Option<Table>, Invalid> {
    let rows = Vec::from_iter(rows.iter().filter(|row| row.width() > 0));
    let Some(first) = rows.iter().position(|row| row.has_numbers()) else { return Ok(None) };
    let header_at = (0..first).rfind(|&at| named_keys(rows[at]).is_some());
    let header_at = header_at.or(first.checked_sub(1).filter(|&at| rows[at].width() > 2));
    let (header, body) = (header_at.map(|at| rows[at]), &rows[header_at.map_or(first, |at| at + 1)..]);
    let named = header.and_then(named_keys);
    let Some(keys) = named.or_else(|| plain_keys(header, body)) else { return Ok(None) };
    let column = gain_column(header, body, keys, wanted)?;

    let name = |column: usize| header.map_or("", |header| header.text(column));
    let mut table =
        Table { is_long: true, is_named: named.is_some(), quantity: name(column).to_owned(), ..Table::default() };
    check_totals(body, keys)?;
    let [rows, columns] = keys.map(|key| Key::new(body, key, &mut table));
    let (rows, columns) = (rows?, columns?);
    Invalid::unless_within("sites × users", rows.labels.len() * columns.labels.len(), 0..=limits::GAINS)?;
    table.warnings.extend(rows.namesakes(&columns).into_iter().chain(columns.namesakes(&rows)));
    table.cells = vec![vec![None; columns.labels.len()]; rows.labels.len()];
    let mut lines = HashMap::new();
    for (row, (&i, &j)) in body.iter().zip(rows.places.iter().zip(&columns.places)) {
        if let Some(earlier) = lines.insert([i, j], row.line) {
            let (found, expected) = (
                format_args!("the link of line {earlier} again"),
                "a line per link; keep one, or their mean linear gain",
            );
            return Err(Invalid::field(format_args!("line {}", row.line), found, expected));
        }
        table.cells[i][j] = row.gain(column)?;
    }
    table.corner = if named.is_some() { "site".to_owned() } else { name(keys[0]).to_owned() };
    (table.row_labels, table.column_labels) = (rows.labels, columns.labels);
    table.notes.push(
        format!("a line per link, with the gain in column {} {}", column + 1, excerpt(name(column))).replace(" ``", ""),
    );
    Ok(Some(table))
}

/// The columns of the sites and of the users, if `header` names just one of each.
fn named_keys(header: &Row) -> Option<[usize; 2]> {
    let only = |axis: Axis| {
        let mut columns = (0..header.width()).filter(|&column| words::key_of(header.text(column)) == Some(axis));
        columns.next().filter(|_| columns.next().is_none())
    };
    Some([only(Axis::Site)?, only(Axis::User)?])
}

/// The first two columns after any index, if they hold names or indices of which some repeat.
fn plain_keys(header: Option<&Row>, body: &[&Row]) -> Option<[usize; 2]> {
    let is_link = |row: &&Row| !(0..3).any(|column| words::is_total(row.text(column)));
    let body = Vec::from_iter(body.iter().copied().filter(is_link));
    let first = usize::from(header.is_some_and(|header| header.text(0).is_empty()));
    let distinct = |column: usize| BTreeSet::from_iter(body.iter().map(|row| identifier(row, column))).len();
    let is_key = |column: usize| {
        let indices = || body.iter().map(|row| if let Cell::Number(x) = row.kind(column) { x } else { f64::NAN });
        let is_names = body.iter().all(|row| {
            row.kind(column) == Cell::Text && row.text(column).contains(|c: char| c.is_ascii_digit())
                || words::begins_with_axis(row.text(column))
        });
        is_names || (indices().all(|x| x >= 0.0 && x.fract() == 0.0) && indices().any(|x| x <= 1.0))
    };
    let is_narrow = body.iter().all(|row| (first + 2..=first + 3).contains(&row.width()))
        || header.is_some_and(|header| {
            (0..header.width())
                .any(|column| words::is_gain(header.text(column)) && words::axis_of(header.text(column)).is_none())
        });
    let counts = [distinct(first), distinct(first + 1)];
    let repeats = counts.iter().any(|&count| count < body.len()) && counts[0] * counts[1] >= body.len();
    let is_two_of_one = body.iter().any(|row| {
        words::axis_of(row.text(first)).is_some_and(|axis| Some(axis) == words::axis_of(row.text(first + 1)))
    });
    (is_key(first) && is_key(first + 1) && is_narrow && repeats && !is_two_of_one).then_some([first, first + 1])
}

fn gain_column(header: Option<&Row>, body: &[&Row], keys: [usize; 2], wanted: Option<&str>) -> Result<usize, Invalid> {
    let Some(header) = header else {
        return wanted.map_or(Ok(2), |name| Err(Invalid::new(format_args!("it has no header, so no column `{name}`"))));
    };
    if let Some(row) = body.iter().find(|row| row.width() > header.width()) {
        return Err(Invalid::field(
            format_args!("line {}", row.line),
            format_args!("{} cells", row.width()),
            "no more than the header has",
        ));
    }
    let is_numeric = |&column: &usize| body.iter().any(|row| matches!(row.kind(column), Cell::Number(_)));
    let others = (0..header.width()).filter(|column| !keys.contains(column) && !header.text(*column).is_empty());
    let numeric = Vec::from_iter(others.filter(is_numeric));
    if numeric.is_empty() {
        return Err(Invalid::new("found columns of sites and users, and no column of numbers for their gains"));
    }
    let those = |test: &dyn Fn(&str) -> bool| {
        Vec::from_iter(numeric.iter().copied().filter(|&column| test(header.text(column))))
    };
    if those(&words::is_gain).is_empty() && !those(&words::is_part).is_empty() {
        return Err(Invalid::new(
            "found real and imaginary parts in columns, expected gains. In Python, with t = pandas.read_csv(FILE) and its own \
             column names: np.save('H.npy', (t.re + 1j * t.im).set_axis(t.set_index(['site', 'antenna', 'user']).index).to_xarray().fillna(0))",
        ));
    }
    let matching = match wanted {
        Some(wanted) => those(&|name| name.eq_ignore_ascii_case(wanted)),
        None if those(&words::is_gain).is_empty() => {
            those(&|name| !words::is_note(name) || numeric.len() == 1 && !name.to_lowercase().contains("dist"))
        }
        None => those(&words::is_gain),
    };
    let [column] = matching[..] else {
        let names = Vec::from_iter(numeric.iter().map(|&column| excerpt(header.text(column))));
        return Err(Invalid::new(format_args!(
            "it is ambiguous which column has the gains; name one as FILE:COLUMN. It has {}",
            names.join(", ")
        )));
    };
    Ok(column)
}

/// Refuses a line that sums up others: by its words, or since it alone has no number in either of its names.
fn check_totals(body: &[&Row], keys: [usize; 2]) -> Result<(), Invalid> {
    let has_no_number = |row: &&&Row| keys.iter().all(|&key| !row.text(key).contains(|c: char| c.is_ascii_digit()));
    let is_alone = |row: &&Row| {
        let has_name = |key: usize, other: &Row| other.line != row.line && other.text(key) == row.text(key);
        body.len() > 2 && !body.iter().any(|other| keys.iter().any(|&key| has_name(key, other)))
    };
    let mut unnumbered = body.iter().filter(has_no_number);
    let odd = unnumbered.next().filter(|row| unnumbered.next().is_none() && is_alone(row));
    match body.iter().find(|row| keys.iter().any(|&key| words::is_total(row.text(key)))).or(odd) {
        None => Ok(()),
        Some(row) => Err(Invalid::field(
            format_args!("line {}", row.line),
            keys.map(|key| excerpt(row.text(key))).join(" and "),
            "a site and a user; remove the totals",
        )),
    }
}
