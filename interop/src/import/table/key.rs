//! The column of the sites, or that of the users, in a table with a line per link.

use std::collections::{BTreeMap, HashMap, HashSet};

use hcran_common::Invalid;
use hcran_files::text::excerpt;

use super::rows::{Cell, Row};
use super::{Table, words};

pub(super) struct Key {
    /// The distinct names as they are first spelt: each stem where it first stands, and its numbers ascending.
    pub labels: Vec<String>,
    /// Per line, the place of its name among those.
    pub places: Vec<usize>,
}

/// A site's or a user's name however it is spelt, with `1.0` as `1`.
pub(super) fn identifier(row: &Row, column: usize) -> String {
    if let Cell::Number(number) = row.kind(column) { number.to_string() } else { words::plain(row.text(column)) }
}

impl Key {
    pub fn new(body: &[&Row], column: usize, table: &mut Table) -> Result<Self, Invalid> {
        let named = with_dittos(body, column, table)?;
        let (mut stems, mut names, mut respelt) = (HashMap::new(), BTreeMap::new(), None);
        let mut order = |row: &Row| {
            let name = identifier(row, column);
            let ((stem, number), next) = (words::numbered(&name), stems.len());
            (*stems.entry(stem.to_owned()).or_insert(next), number.unwrap_or(0), name.clone())
        };
        let orders = Vec::from_iter(named.iter().map(|row| order(row)));
        for (order, row) in orders.iter().zip(named) {
            let first = *names.entry(order).or_insert(row.text(column));
            respelt = respelt.or((first != row.text(column)).then_some([first, row.text(column)]));
        }
        table.notes.extend(respelt.map(|[a, b]| format!("names such as {} and {} are one", excerpt(a), excerpt(b))));
        let names = Vec::from_iter(names);
        let skips =
            |pair: &&[(&(usize, u64, String), &str)]| pair[0].0.0 == pair[1].0.0 && pair[1].0.1 - pair[0].0.1 > 1;
        if let Some(pair) = names.windows(2).find(skips).filter(|_| names[0].0.1 <= 1) {
            table.warnings.push(format!(
                "column {} goes from {} to {}, so the later ones move up; give those between a line with no gain",
                column + 1,
                excerpt(pair[0].1),
                excerpt(pair[1].1)
            ));
        }
        let places = orders.iter().map(|order| names.partition_point(|(other, _)| *other < order)).collect();
        Ok(Self { labels: names.into_iter().map(|(_, label)| label.to_owned()).collect(), places })
    }

    /// A warning if two names may be one, since they never meet the same name of the `other` key: `AP 1` and `RRH 1`, or
    /// a name on one line that is the only line that another lacks.
    pub fn namesakes(&self, other: &Self) -> Option<String> {
        let mut partners = vec![HashSet::new(); self.labels.len()];
        for (&own, &partner) in self.places.iter().zip(&other.places) {
            partners[own].insert(partner);
        }
        let (mut seen, are_apart) = (HashMap::new(), |&[a, b]: &[usize; 2]| partners[a].is_disjoint(&partners[b]));
        let places = (0..self.labels.len()).filter(|&place| !words::is_mbs(&self.labels[place]));
        let of_one_number = places.clone().filter_map(|place| {
            let (stem, number) = words::numbered(&self.labels[place]);
            let is_bare = stem.is_empty() || words::key_of(stem).is_some();
            Some([seen.insert(number.filter(|_| is_bare)?, place)?, place])
        });
        let gaps = Vec::from_iter(places.filter(|&place| partners[place].len() < other.labels.len()));
        let mistyped = <[usize; 2]>::try_from(gaps).ok().filter(|pair| {
            let [a, b] = pair.map(|place| partners[place].len());
            a.min(b) == 1 && a.max(b) > 2 && a + b == other.labels.len()
        });
        let [a, b] = of_one_number.chain(mistyped).find(are_apart)?.map(|place| excerpt(&self.labels[place]));
        Some(format!("{a} and {b} are read as two; if they are one, spell them alike"))
    }
}

/// For each line, the one that has its name. Merged cells and pivot tables leave a name out until the next one.
fn with_dittos<'a>(body: &[&'a Row], column: usize, table: &mut Table) -> Result<Vec<&'a Row>, Invalid> {
    let Some(blank) = body.iter().find(|row| row.text(column).is_empty()) else { return Ok(body.to_vec()) };
    let (mut seen, mut last) = (HashSet::new(), body[0]);
    let mut written = body.iter().filter(|row| !row.text(column).is_empty());
    if last.text(column).is_empty() || !written.all(|row| seen.insert(identifier(row, column))) {
        return Err(Invalid::field(
            format_args!("line {}, cell {}", blank.line, column + 1),
            "nothing",
            "a site or a user",
        ));
    }
    table.notes.push(format!("an empty cell in column {} has the name above it", column + 1));
    let named = |&row: &&'a Row| {
        last = if row.text(column).is_empty() { last } else { row };
        last
    };
    Ok(body.iter().map(named).collect())
}
