//! Where a file's sites and users stand. Only maps use it.

use hcran_common::network::limits;

use super::source::Found;
use crate::arrays::{Array, ArrayFile};

/// Gives the sites and the chosen `users` the positions that stand beside the variable `of`.
pub(super) fn apply(file: &ArrayFile, of: &str, users: &[usize], found: &mut Found) {
    let mut read = |names: [&str; 3], count: usize| {
        let (name, array) = file.beside(of, &names)?;
        let points = array.ok().and_then(|array| points(&array, count));
        found.notes.push(match points {
            Some(_) => format!("positions from `{name}`"),
            None => format!("left out `{name}`: it is not {count} points"),
        });
        points
    };
    let of_sites = read(["tx_positions", "tx_pos", "APpositions"], found.sites.len());
    let of_users = read(["rx_positions", "rx_pos", "UEpositions"], found.users);
    found.sites.iter_mut().zip(of_sites.into_iter().flatten()).for_each(|(site, at)| site.position_m = Some(at));
    found.user_positions_m = of_users.map(|all| users.iter().map(|&m| all[m]).collect());
}

/// `count` points: rows of x, y and perhaps z, or complex numbers x + iy.
fn points(array: &Array, count: usize) -> Option<Vec<[f64; 2]>> {
    let point = |row: usize| match *array.shape() {
        [rows, 2 | 3] if rows == count => Some([array.get(&[row, 0])?.re, array.get(&[row, 1])?.re]),
        [2 | 3] if count == 1 => Some([array.values[0].re, array.values[1].re]),
        _ if array.values.len() == count => Some([array.values[row].re, array.values[row].im]),
        _ => None,
    };
    let usable = |point: &[f64; 2]| point.iter().all(|metres| limits::POSITION_M.contains(metres));
    (0..count).map(|row| point(row).filter(usable)).collect()
}
