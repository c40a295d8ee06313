//! A user's own beams, from a file that is shaped like an export.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::path::Path;

use hcran_common::{C64, Invalid};
use hcran_files::Weights;
use hcran_files::text::{self, excerpt};

use crate::arrays::{ArrayFile, MOST_ENTRIES};
use crate::export::stream_name;
use crate::import::{each_row, is_table, split_source};

const HEADER: &str = "site,antenna,user0_re,user0_im,… as in an export";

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
    if file.has("user_of_stream") {
        let user = |user: &C64| match user.re {
            whole if whole >= 0.0 && whole.fract() == 0.0 && user.im == 0.0 => Ok(whole as usize),
            _ => Err(Invalid::field("user_of_stream", user.re, "users' indices from 0")),
        };
        weights.user_of_stream =
            Some(file.read(Some("user_of_stream"))?.values.iter().map(user).collect::<Result<_, _>>()?);
    }
    Ok(weights)
}

/// A line per site antenna, in order: `[slot,subcarrier,]site,antenna,user0_re,user0_im,…`. A further stream of a
/// user is `user0_stream1_re,user0_stream1_im`.
fn parse_csv(text: &str) -> Result<Weights, Invalid> {
    let mut table: Option<Table> = None;
    each_row(text, |line, cells| match &mut table {
        _ if cells.iter().all(|cell| cell.is_empty()) => Ok(()),
        Some(table) => table.add(line, cells),
        None if cells.iter().any(|cell| cell.eq_ignore_ascii_case("antenna")) => {
            Table::under(cells).map(|new| table = Some(new))
        }
        None => Ok(()),
    })?;
    let Table { labels, users, user_of_stream, distinct, values, .. } =
        table.ok_or_else(|| Invalid::field("header", "none", HEADER))?;
    let [slots, designs] = distinct.map(|count| count.max(1));
    let extent = if labels.len() == 4 { vec![slots, designs / slots] } else { Vec::new() };
    let rows = values.len() / users.len() / extent.iter().product::<usize>();
    let mut weights = Weights::new([extent, vec![rows, users.len()]].concat(), values);
    weights.user_of_stream = Some(user_of_stream).filter(|users| users.windows(2).any(|pair| pair[0] == pair[1]));
    Ok(weights)
}

/// The lines so far.
#[derive(Default)]
struct Table {
    width: usize,
    /// The columns that say where a line belongs, and what the last line had in them.
    labels: Vec<usize>,
    place: Vec<f64>,
    /// How often the first of those has changed, and how often either of the first two.
    distinct: [usize; 2],
    /// The columns of each stream's real and imaginary part.
    users: Vec<[usize; 2]>,
    user_of_stream: Vec<usize>,
    values: Vec<C64>,
}

impl Table {
    fn under(header: &[&str]) -> Result<Self, Invalid> {
        let columns =
            HashMap::<_, _>::from_iter(header.iter().map(|cell| cell.to_lowercase()).zip(0..header.len()).rev());
        let column = |name: &str| columns.get(name).copied();
        let pair = |m: usize, stream: usize| {
            let name = stream_name(m, stream);
            Some((m, [column(&format!("{name}_re"))?, column(&format!("{name}_im"))?]))
        };
        let streams = (0..).map_while(|m| pair(m, 0)).flat_map(|(m, _)| (0..).map_while(move |stream| pair(m, stream)));
        let (user_of_stream, users): (Vec<usize>, Vec<[usize; 2]>) = streams.unzip();
        let labels: Vec<usize> = ["slot", "subcarrier", "site", "antenna"].into_iter().filter_map(column).collect();
        if users.is_empty() || column("site").is_none() || labels.len() % 2 == 1 {
            return Err(Invalid::field("header", excerpt(&header.join(",")), HEADER));
        }
        Ok(Self { width: header.len(), labels, users, user_of_stream, ..Self::default() })
    }

    fn add(&mut self, line: u64, cells: &[&str]) -> Result<(), Invalid> {
        let number = |column: usize| {
            let cell = cells.get(column).copied().unwrap_or_default();
            let number = cell.parse::<f64>().or_else(|_| cell.replace(',', ".").parse());
            number.map_err(|_| {
                Invalid::field(format_args!("line {line}, cell {}", column + 1), excerpt(cell), "a number")
            })
        };
        let place = self.labels.iter().map(|&column| number(column)).collect::<Result<Vec<_>, _>>()?;
        if self.place.partial_cmp(&place) != Some(Ordering::Less) {
            let expected = "each site antenna once, in order";
            return Err(Invalid::field(format_args!("line {line}"), format_args!("{place:?}"), expected));
        }
        if cells.iter().skip(self.width).any(|cell| !cell.is_empty()) {
            return Err(Invalid::field(format_args!("line {line}"), "more cells", "as many as the header has"));
        }
        for (depth, count) in (1..).zip(&mut self.distinct) {
            *count += usize::from(self.place.get(..depth) != place.get(..depth));
        }
        self.place = place;
        for &[re, im] in &self.users {
            self.values.push(C64::new(number(re)?, number(im)?));
        }
        Invalid::unless_within("entries", self.values.len(), 0..=MOST_ENTRIES)
    }
}
