//! A user's own beams, from a file that is shaped like an export.

use std::path::Path;

use hcran_common::{C64, Invalid};
use hcran_files::Weights;
use hcran_files::text::{self, excerpt};

use crate::arrays::{ArrayFile, MOST_ENTRIES};
use crate::import::{delimited_rows, is_table, split_source};

/// Reads `FILE` or `FILE:VAR`: the array `w` or the only one of a `.npy`, `.npz`, `.mat` or HDF5 file, or an export's CSV.
pub fn read_weights(source: &str) -> Result<Weights, Invalid> {
    match split_source(source) {
        (path, None) if is_table(path) => text::parse_file(path, parse_csv),
        (path, variable) => read_array(path, variable).map_err(|error| error.within(path.display())),
    }
}

/// The file that `source` names.
#[doc(hidden)]
pub fn path_of(source: &str) -> &Path {
    split_source(source).0
}

fn read_array(path: &Path, variable: Option<&str>) -> Result<Weights, Invalid> {
    let mut file = ArrayFile::open(path)?;
    let name = variable.or(["w", "W"].into_iter().find(|name| file.has(name)));
    let array = file.read(name)?;
    let mut weights = Weights::new(array.shape().to_vec(), array.in_c_order());
    if let Some(pilots) = file.has("pilot").then(|| file.read(Some("pilot")).ok()).flatten() {
        weights.pilots =
            Some(pilots.values.iter().map(|pilot| (pilot.re >= 0.0).then_some(pilot.re as usize)).collect());
    }
    Ok(weights)
}

/// A line per site antenna, in order: `[slot,subcarrier,]site,antenna,user0_re,user0_im,…`.
fn parse_csv(text: &str) -> Result<Weights, Invalid> {
    let mut rows = delimited_rows(text)?.into_iter().filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()));
    let (_, header) =
        rows.find(|(_, cells)| cells.iter().any(|cell| cell.eq_ignore_ascii_case("antenna"))).unwrap_or_default();
    let column = |name: &str| header.iter().position(|cell| cell.eq_ignore_ascii_case(name));
    let pair = |m: usize| Some([column(&format!("user{m}_re"))?, column(&format!("user{m}_im"))?]);
    let users: Vec<[usize; 2]> = (0..).map_while(pair).collect();
    let labels: Vec<usize> = ["slot", "subcarrier", "site", "antenna"].into_iter().filter_map(column).collect();
    if users.is_empty() || column("site").is_none() || labels.len() % 2 == 1 {
        return Err(Invalid::field(
            "header",
            if header.is_empty() { "none".to_owned() } else { excerpt(&header.join(",")) },
            "site,antenna,user0_re,user0_im,… as in an export",
        ));
    }
    let (mut values, mut places) = (Vec::new(), Vec::<Vec<f64>>::new());
    for (line, cells) in rows {
        let number = |column: usize| {
            let cell = cells.get(column).map_or("", String::as_str);
            let number = cell.replace(',', ".").parse::<f64>();
            number.map_err(|_| {
                Invalid::field(format_args!("line {line}, cell {}", column + 1), excerpt(cell), "a number")
            })
        };
        let place = labels.iter().map(|&column| number(column)).collect::<Result<Vec<_>, _>>()?;
        if places.last().is_some_and(|last| last.partial_cmp(&place) != Some(std::cmp::Ordering::Less)) {
            return Err(Invalid::field(
                format_args!("line {line}"),
                format_args!("{place:?}"),
                "each site antenna once, in order",
            ));
        }
        if cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            return Err(Invalid::field(format_args!("line {line}"), "more cells", "as many as the header has"));
        }
        places.push(place);
        for &[re, im] in &users {
            values.push(C64::new(number(re)?, number(im)?));
        }
        Invalid::unless_within("entries", values.len(), 0..=MOST_ENTRIES)?;
    }
    let distinct = |depth: usize| places.chunk_by(|a, b| a[..depth] == b[..depth]).count().max(1);
    let extent = if labels.len() == 4 { vec![distinct(1), distinct(2) / distinct(1)] } else { Vec::new() };
    let rows = places.len() / extent.iter().product::<usize>();
    Ok(Weights::new([extent, vec![rows, users.len()]].concat(), values))
}
