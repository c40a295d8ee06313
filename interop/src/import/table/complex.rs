//! A matrix of complex numbers as text, as NumPy's `savetxt` and MATLAB's `writematrix` save it.

use hcran_common::{C64, Invalid};
use hcran_files::text::excerpt;

use super::rows::{Cell, Row};
use crate::arrays::Array;

/// The matrix, if `rows` have a number with an imaginary part. A header and row labels are left out.
pub fn array(rows: &[Row]) -> Result<Option<Array>, Invalid> {
    let is_complex = |row: &Row| {
        row.cells.iter().any(|(kind, text)| *kind == Cell::Text && text.contains(['i', 'j']) && number(text).is_some())
    };
    let rows = Vec::from_iter(rows.iter().filter(|row| row.width() > 0));
    let Some(first) = rows.iter().position(|row| is_complex(row)) else { return Ok(None) };
    // pandas numbers its columns under an empty corner. Any other row of numbers is data.
    let is_header = |row: &Row| {
        !row.has_numbers()
            || row.text(0).is_empty()
            || (row.width() > 1 && (0..row.width()).all(|at| row.text(at) == at.to_string()))
    };
    let (header, body) = rows.split_at(rows[..first].iter().take_while(|row| is_header(row)).count());
    let is_labelled = header.last().is_some_and(|header| super::words::is_corner(header.text(0)))
        || body.iter().all(|row| number(row.text(0)).is_none());
    let (columns, mut values) = (usize::from(is_labelled)..body[0].width(), Vec::new());
    for row in body {
        if row.width() != columns.end {
            let (found, expected) =
                (format_args!("{} cells", row.width()), format_args!("{}, as in the first row", columns.end));
            return Err(Invalid::field(format_args!("line {}", row.line), found, expected));
        }
        for column in columns.clone() {
            let refuse = || {
                Invalid::field(
                    format_args!("line {}, cell {}", row.line, column + 1),
                    excerpt(row.text(column)),
                    "a complex number",
                )
            };
            values.push(number(row.text(column)).ok_or_else(refuse)?);
        }
    }
    Array::new(vec![body.len(), columns.len()], values, true).map(Some)
}

/// `1e-5-2e-5i`, `(1e-5+-2e-5j)` or a real number.
fn number(text: &str) -> Option<C64> {
    let plain = text.trim_matches(['(', ')']).to_lowercase().replace(' ', "").replace("+-", "-").replace(',', ".");
    plain.parse().ok().filter(|_| plain.contains(|c: char| c.is_ascii_digit()))
}
