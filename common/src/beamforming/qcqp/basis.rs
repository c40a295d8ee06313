//! The subspace in which a site's beams lie.

use crate::C64;
use crate::beamforming::{Moments, SiteMoments, energy, inner};

/// A direction with less of its energy outside the earlier ones is rounding, and gets the vector 0.
const DEPENDENT: f64 = 1e-30;

/// An orthonormal basis of the directions that a site knows.
///
/// Power sent outside their span reaches every user as interference and nobody as signal, so no optimal beam has any.
/// Under the paper's model an RRH with one user is thus a scalar, however many antennas it has. With covariances
/// interference has a direction everywhere, and the antennas are the basis.
pub(super) struct Basis {
    pub rank: usize,
    /// The pilots whose directions it spans, and its vectors as `[rank][antenna]`. Both are empty
    /// when the directions fill the space and the antennas are the basis.
    pilots: Vec<usize>,
    vectors: Vec<C64>,
    /// z in this basis, as `[pilot][rank]`; 0 for a pilot that the model does not use.
    coordinates: Vec<C64>,
}

impl Basis {
    pub fn new(moments: &Moments, site: usize) -> Self {
        let site = &moments.sites[site];
        let mut pilots: Vec<usize> = match &moments.by_pilot {
            Some(by_pilot) => by_pilot.pilots_in_use().iter().copied().take(site.antennas).collect(),
            None => site.links.iter().map(|&link| moments.links[link].pilot).collect(),
        };
        if pilots.len() >= site.antennas || moments.is_correlated() {
            pilots.clear();
        }
        let rank = if pilots.is_empty() { site.antennas } else { pilots.len() };
        let (vectors, coordinates) =
            (vec![C64::ZERO; pilots.len() * site.antennas], vec![C64::ZERO; moments.pilots * rank]);
        let mut basis = Self { rank, pilots, vectors, coordinates };
        basis.load(site);
        basis
    }

    /// Takes in the site's present directions, by Gram–Schmidt. A second pass removes what rounding left of the first.
    /// It is done here, and in place, because a slot may not allocate.
    pub fn load(&mut self, site: &SiteMoments) {
        if self.pilots.is_empty() {
            return self.coordinates.copy_from_slice(&site.observed);
        }
        for (place, &pilot) in self.pilots.iter().enumerate() {
            let (earlier, rest) = self.vectors.split_at_mut(place * site.antennas);
            let (vector, direction) = (&mut rest[..site.antennas], site.direction(pilot));
            vector.copy_from_slice(direction);
            for other in (0..2).flat_map(|_| earlier.chunks_exact(site.antennas)) {
                let share = inner(other, vector);
                vector.iter_mut().zip(other).for_each(|(entry, other)| *entry -= share * other);
            }
            let length =
                if energy(vector) > DEPENDENT * energy(direction) { energy(vector).sqrt() } else { f64::INFINITY };
            vector.iter_mut().for_each(|entry| *entry /= length);
            let so_far = self.vectors.chunks_exact(site.antennas).take(place + 1);
            for (coordinate, vector) in self.coordinates[pilot * self.rank..].iter_mut().zip(so_far) {
                *coordinate = inner(vector, direction);
            }
        }
    }

    #[inline(always)]
    pub fn direction(&self, pilot: usize) -> &[C64] {
        &self.coordinates[pilot * self.rank..][..self.rank]
    }

    /// Whether the antennas are the basis.
    #[inline(always)]
    pub fn is_antennas(&self) -> bool {
        self.vectors.is_empty()
    }

    /// Writes the antenna weights of `gain`·`coordinates`.
    #[inline(always)]
    pub fn expand(&self, gain: C64, coordinates: impl Iterator<Item = C64>, weights: &mut [C64]) {
        if self.is_antennas() {
            return weights.iter_mut().zip(coordinates).for_each(|(weight, coordinate)| *weight = gain * coordinate);
        }
        let antennas = weights.len();
        for (place, coordinate) in coordinates.enumerate() {
            let (share, vector) = (gain * coordinate, &self.vectors[place * antennas..][..antennas]);
            if place == 0 {
                weights.iter_mut().zip(vector).for_each(|(weight, entry)| *weight = share * entry);
            } else {
                weights.iter_mut().zip(vector).for_each(|(weight, entry)| *weight += share * entry);
            }
        }
    }
}
