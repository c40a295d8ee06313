//! A caller's `[site antenna, column]` matrices, and our lists, in which the antennas of one column lie together.

use hcran_common::C64;

/// The rows that one site has in a matrix of some `width`.
pub(crate) struct SiteRows {
    pub first_row: usize,
    pub antennas: usize,
    pub width: usize,
    /// Each column that the list holds, and where it begins there.
    pub columns: Vec<(usize, usize)>,
}

/// Rows that are moved together: a cache line of the list.
const LINE: usize = 4;

impl SiteRows {
    /// Copies from the `matrix` to the `list`.
    pub fn read(&self, matrix: &[C64], list: &mut [C64]) {
        let whole = self.antennas / LINE * LINE;
        (0..whole).step_by(LINE).for_each(|n| self.read_rows::<LINE>(n, matrix, list));
        (whole..self.antennas).for_each(|n| self.read_rows::<1>(n, matrix, list));
    }

    /// Copies from the `list` to the `matrix`.
    pub fn write(&self, list: &[C64], matrix: &mut [C64]) {
        let whole = self.antennas / LINE * LINE;
        (0..whole).step_by(LINE).for_each(|n| self.write_rows::<LINE>(n, list, matrix));
        (whole..self.antennas).for_each(|n| self.write_rows::<1>(n, list, matrix));
    }

    fn read_rows<const ROWS: usize>(&self, antenna: usize, matrix: &[C64], list: &mut [C64]) {
        let mut rest = &matrix[(self.first_row + antenna) * self.width..];
        let rows = [(); ROWS].map(|()| &rest.split_off(..self.width).unwrap_or_default()[..self.width]);
        for &(column, first) in &self.columns {
            list[first + antenna..first + antenna + ROWS]
                .iter_mut()
                .zip(&rows)
                .for_each(|(entry, row)| *entry = row[column]);
        }
    }

    fn write_rows<const ROWS: usize>(&self, antenna: usize, list: &[C64], matrix: &mut [C64]) {
        let mut rest = &mut matrix[(self.first_row + antenna) * self.width..];
        let mut rows = [(); ROWS].map(|()| &mut rest.split_off_mut(..self.width).unwrap_or_default()[..self.width]);
        for &(column, first) in &self.columns {
            list[first + antenna..first + antenna + ROWS]
                .iter()
                .zip(&mut rows)
                .for_each(|(entry, row)| row[column] = *entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_columns_of_the_sites_rows_are_moved() {
        for antennas in [1, 4, 7, 8] {
            let site = SiteRows { first_row: 2, antennas, width: 3, columns: vec![(2, 0), (0, antennas)] };
            let matrix = Vec::from_iter((0..11 * 3).map(|at| C64::new((at / 3) as f64, (at % 3) as f64)));
            let (mut list, mut back) = (vec![C64::ZERO; 2 * antennas], vec![C64::ZERO; matrix.len()]);
            site.read(&matrix, &mut list);
            let column = |column: f64| (2..2 + antennas).map(move |row| C64::new(row as f64, column));
            assert_eq!(list, Vec::from_iter(column(2.0).chain(column(0.0))));
            site.write(&list, &mut back);
            assert!(back.iter().zip(&matrix).all(|(back, entry)| *back == entry * f64::from(list.contains(entry))));
        }
    }
}
