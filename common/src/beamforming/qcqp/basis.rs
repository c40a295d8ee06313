//! The subspace in which a site's beams lie.

use nalgebra::DMatrix;

use crate::C64;
use crate::beamforming::{Moments, energy, inner};

/// An orthonormal basis of the directions that a site knows.
///
/// Power sent outside their span reaches every user as interference and nobody as signal, so no optimal beam has any.
/// Under the paper's model an RRH with one user is thus a scalar, however many antennas it has.
pub(super) struct Basis {
    pub rank: usize,
    /// `[rank][antenna]`; empty when the directions fill the space and the antennas are the basis.
    vectors: Vec<C64>,
    /// z in this basis, as `[pilot][rank]`; 0 for a pilot that the model does not use.
    coordinates: Vec<C64>,
}

impl Basis {
    pub fn new(moments: &Moments, site: usize) -> Self {
        let site = &moments.sites[site];
        let pilots: Vec<usize> = if moments.is_coherent() {
            (0..moments.pilots).filter(|&pilot| energy(site.direction(pilot)) > 0.0).collect()
        } else {
            site.links.iter().map(|&link| moments.links[link].pilot).collect()
        };
        if pilots.len() >= site.antennas || pilots.is_empty() {
            return Self { rank: site.antennas, vectors: Vec::new(), coordinates: site.observed.clone() };
        }
        let rank = pilots.len();
        let vectors: Vec<C64> = if rank == 1 {
            let length = energy(site.direction(pilots[0])).sqrt().max(f64::MIN_POSITIVE);
            site.direction(pilots[0]).iter().map(|entry| entry / length).collect()
        } else {
            let directions =
                DMatrix::from_fn(site.antennas, rank, |antenna, column| site.direction(pilots[column])[antenna]);
            directions.qr().q().data.into()
        };
        let mut coordinates = vec![C64::ZERO; moments.pilots * rank];
        for pilot in pilots {
            for (coordinate, vector) in coordinates[pilot * rank..].iter_mut().zip(vectors.chunks_exact(site.antennas))
            {
                *coordinate = inner(vector, site.direction(pilot));
            }
        }
        Self { rank, vectors, coordinates }
    }

    #[inline(always)]
    pub fn direction(&self, pilot: usize) -> &[C64] {
        &self.coordinates[pilot * self.rank..][..self.rank]
    }

    /// Writes the antenna weights of `gain`·`coordinates`.
    #[inline(always)]
    pub fn expand(&self, gain: C64, coordinates: impl Iterator<Item = C64>, weights: &mut [C64]) {
        if self.vectors.is_empty() {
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
