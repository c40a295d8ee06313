//! Gains on a grid, with users drawn on its covered cells.
//!
//! The RRHs and the MBSs may have a file each, so every map is read twice: for its coverage, and for the users' cells.

use hcran_common::network::limits;
use hcran_common::{Invalid, drop_seed};

use super::axes::{Axes, Axis};
use super::gains::{self, Unit};
use super::source::{Found, FoundSite, Reading};
use super::table::Table;
use super::view::View;
use super::{MIN_SNR_DB, Request, clusters};
use crate::arrays::{ArrayFile, Taken};

/// Where some site has a live link.
pub(super) struct Coverage {
    /// Along y and along x.
    size: [usize; 2],
    /// With x running fastest.
    is_covered: Vec<bool>,
}

/// The sites with their gains to the users' cells; before those are drawn, the sites and their coverage.
pub(super) fn read(file: &ArrayFile, taken: &Taken, layout: &Axes, reading: Reading<'_>) -> Result<Found, Invalid> {
    let (request, array, mut layout) = (reading.request, &taken.array, layout.clone());
    if array.is_complex {
        return Err(Invalid::new("found complex numbers, expected the power gains of a radio map"));
    }
    layout.axes.retain(|&axis| axis != Axis::Site || array.shape().len() != 2);
    let view = View::fit(&layout, array, file.is_matlab())?;
    if view.has(Axis::Part) {
        return Err(Invalid::field("shape", format_args!("{:?}", array.shape()), "a radio map as [site, y, x]"));
    }
    let [sites, rows, columns] = [Axis::Site, Axis::Y, Axis::X].map(|axis| view.length(axis));
    let number = |k: usize, cell: usize| {
        let offset = view.offset(&[(Axis::Site, k), (Axis::Y, cell / columns), (Axis::X, cell % columns)]);
        Some(array.values[offset].re).filter(|&number| number > f64::NEG_INFINITY && !request.is_no_path(number))
    };
    let numbers = (0..sites).flat_map(|k| (0..rows * columns).filter_map(move |cell| number(k, cell)));
    // The cell under a site may have far more gain than any user of a table.
    let unit = request.unit.or(numbers.clone().all(|number| (0.0..=1.0).contains(&number)).then_some(Unit::Linear));
    let unit = unit.map_or_else(|| Unit::evident(numbers), Ok)?;

    let mut found = Found::default();
    found.used.push("layout");
    found.used.extend(array.values.iter().any(|entry| request.is_no_path(entry.re)).then_some("no_path"));
    let Some(cells) = reading.cells else {
        let min_snr_db = request.min_snr_db.unwrap_or(MIN_SNR_DB);
        let is_alive = |number| clusters::is_alive_at(unit.to_db(number), reading.kind, reading.scenario, min_snr_db);
        let chosen = Vec::from_iter((0..sites).filter(|&k| reading.rank(k, "").is_some()));
        let is_covered = |cell: usize| chosen.iter().filter_map(|&k| number(k, cell)).any(is_alive);
        found.coverage =
            Some(Coverage { size: [rows, columns], is_covered: (0..rows * columns).map(is_covered).collect() });
        found.sites = (0..sites).map(|_| FoundSite::new(reading.kind, 0, Vec::new())).collect();
        return Ok(found);
    };
    Invalid::unless_within("sites × users", sites * cells.len(), 0..=limits::GAINS)?;
    let table = (0..sites).map(|k| cells.iter().map(|&cell| number(k, cell)).collect()).collect();
    found.notes.push(format!("a radio map as [{view}]"));
    gains::sites(Table::of_numbers(table, &taken.name), Some(unit), reading, found)
}

/// On a map, one number for `users` says how many to draw, as the scenario key does.
pub(super) fn count_in(request: &Request) -> Option<usize> {
    request.users.as_deref().filter(|users| users.len() == 1 && !request.overrides.has("users")).map(|users| users[0])
}

/// A cell each for `users` users among those that any of the `maps` covers, and a note that names them.
pub(super) fn draw(maps: &[(&str, Coverage)], users: usize, seed: u64) -> Result<(Vec<usize>, String), Invalid> {
    const MOST_SHOWN: usize = 50;
    Invalid::unless_within("‹users› to draw on the map", users, limits::USERS)?;
    let size @ [rows, columns] = maps[0].1.size;
    if let Some((source, map)) = maps.iter().find(|(_, map)| map.size != size) {
        let expected = format_args!("{size:?}, as in the files before it");
        return Err(Invalid::field(source, format_args!("a grid of {:?}", map.size), expected));
    }
    let mut cells =
        Vec::from_iter((0..rows * columns).filter(|&cell| maps.iter().any(|(_, map)| map.is_covered[cell])));
    let covered = cells.len();
    if covered < users {
        return Err(Invalid::new(format_args!(
            "only {covered} cells of the map have a live link, and {users} users need one each; check ‹unit›, or give \
             ‹set› users=N, ‹set› noise_dbm=… or ‹min_snr_db›"
        )));
    }
    cells.sort_by_cached_key(|&cell| drop_seed(seed, cell as u64));
    cells.truncate(users);
    let shown = cells.iter().take(MOST_SHOWN).map(|cell| format!(" [{}, {}]", cell / columns, cell % columns));
    let note = format!(
        "drew {users} users from seed {seed} on the {covered} covered cells of {}, at [y, x] ={}{}",
        rows * columns,
        String::from_iter(shown),
        if users > MOST_SHOWN { " …" } else { "" }
    );
    Ok((cells, note))
}
