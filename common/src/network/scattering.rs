//! Gaussian local scattering around each user, as a uniform linear array sees it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::f64::consts::PI;
use std::rc::Rc;

use crate::C64;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{Simd, vectorised, with_most_lanes};

/// A term of the series that is smaller than this changes no double.
const NEGLIGIBLE: f64 = 1e-18;
/// The lags whose sums run side by side, and share the products of the moments.
const LAGS: usize = 3;

/// R[m, n] = E{exp(2πi·d·(n − m)·sin(φ + δ)·cos(θ + ε))}, for independent Gaussians δ and ε of mean 0.
///
/// With x = π·d·(n − m), the Jacobi–Anger expansion makes that a series, with no integral left:
/// Σₚ Σ_q Jₚ(x)·J_q(x)·exp(i(p + q)φ − (p + q)²σ_δ²/2)·exp(i(p − q)θ − (p − q)²σ_ε²/2).
///
/// A seed's channels follow from a pivoted root of R, and rounding chooses among equal pivots. So the order of these
/// sums is part of every stored result.
#[doc(hidden)]
pub struct Scattering {
    antennas: usize,
    /// Per group of lags n − m from 1 on: Jₚ(x) of each, for p from −P to P.
    bessel: Vec<Vec<[f64; LAGS]>>,
    /// exp(−k²σ²/2) for k from 0 while it matters, for σ_δ and σ_ε.
    sizes: [Vec<f64>; 2],
}

impl Scattering {
    /// For `antennas` that stand d = `spacing` wavelengths apart, under these spreads of azimuth and elevation.
    pub fn new(antennas: usize, spacing: f64, spreads_rad: [f64; 2]) -> Self {
        let of_lag = Vec::from_iter((1..antennas).map(|lag| bessel(PI * spacing * lag as f64)));
        let sizes = spreads_rad.map(|spread| {
            let orders = 0..of_lag.last().map_or(1, |last| last.len());
            let sizes = orders.map(|k| (-(k as f64 * spread).powi(2) / 2.0).exp());
            sizes.take_while(|&size| size > NEGLIGIBLE).collect()
        });
        let side_by_side = |lags: &[Rc<[f64]>]| {
            let mut orders = vec![[0.0; LAGS]; lags.iter().map(|lag| lag.len()).max().unwrap_or(0)];
            for (place, lag) in lags.iter().enumerate() {
                let first = (orders.len() - lag.len()) / 2;
                orders[first..].iter_mut().zip(&**lag).for_each(|(order, &value)| order[place] = value);
            }
            orders
        };
        Self { antennas, bessel: of_lag.chunks(LAGS).map(side_by_side).collect(), sizes }
    }

    /// R as `[antenna][antenna]`, with ones on its diagonal, for each azimuth φ and elevation θ. An azimuth of 0 is broadside.
    pub fn matrices(&self, angles_rad: &[[f64; 2]]) -> Vec<C64> {
        with_most_lanes!(|simd| vectorised!(simd, |simd| self.matrices_in_lanes(simd, angles_rad)))
    }

    #[inline(always)]
    fn matrices_in_lanes<const N: usize>(&self, simd: impl Simd<N>, angles_rad: &[[f64; 2]]) -> Vec<C64> {
        let (n, quads) = (self.antennas, |count: usize| vec![Quad::default(); count]);
        let mut matrices = Vec::with_capacity(angles_rad.len() * n * n);
        let mut moments = self.sizes.each_ref().map(|sizes| quads(2 * sizes.len() - 1));
        let mut first_row = vec![Quad::from_fn(|_| C64::ONE); 1 + LAGS * self.bessel.len()];
        for users in angles_rad.chunks(N) {
            for (axis, (moments, sizes)) in moments.iter_mut().zip(&self.sizes).enumerate() {
                for (lane, angles) in users.iter().enumerate() {
                    for (k, &size) in sizes.iter().enumerate() {
                        let moment = C64::from_polar(size, k as f64 * angles[axis]);
                        moments[sizes.len() - 1 - k].set(lane, moment.conj());
                        moments[sizes.len() - 1 + k].set(lane, moment);
                    }
                }
            }
            for (entries, bessel) in first_row[1..].as_chunks_mut().0.iter_mut().zip(&self.bessel) {
                *entries = series(simd, bessel, &moments);
            }
            for (lane, i) in (0..users.len()).flat_map(|lane| (0..n).map(move |i| (lane, i))) {
                matrices.extend(first_row[1..=i].iter().rev().map(|entry| entry.get(lane).conj()));
                matrices.extend(first_row[..n - i].iter().map(|entry| entry.get(lane)));
            }
        }
        matrices
    }
}

/// That of some lags, for a user in each lane. Their `moments` are E{exp(ik(angle + deviation))} of both angles, for k from −K to K.
#[inline(always)]
fn series<const N: usize>(
    simd: impl Simd<N>,
    bessel: &[[f64; LAGS]],
    [of_sum, of_difference]: &[Vec<Quad<N>>; 2],
) -> [Quad<N>; LAGS] {
    let [highest, sum_reach, difference_reach] =
        [bessel.len(), of_sum.len(), of_difference.len()].map(|n| n as isize / 2);
    let mut totals = [Quad::default(); LAGS];
    for p in -highest..=highest {
        let first = (-highest).max(-sum_reach - p).max(p - difference_reach);
        let last = highest.min(sum_reach - p).min(p + difference_reach);
        if first > last {
            continue;
        }
        let (mut sums, bessel_q) =
            ([Quad::default(); LAGS], &bessel[(highest + first) as usize..=(highest + last) as usize]);
        let differences = of_difference[..=(difference_reach + p - first) as usize].iter().rev();
        for ((a, b), bessel) in of_sum[(sum_reach + p + first) as usize..].iter().zip(differences).zip(bessel_q) {
            let re = simd.sub(simd.mul(a.re, b.re), simd.mul(a.im, b.im));
            let im = simd.add(simd.mul(a.re, b.im), simd.mul(a.im, b.re));
            for lag in 0..LAGS {
                sums[lag] = sums[lag].plus(simd, Quad { re, im }.scaled(simd, bessel[lag]));
            }
        }
        for lag in 0..LAGS {
            totals[lag] = totals[lag].plus(simd, sums[lag].scaled(simd, bessel[(highest + p) as usize][lag]));
        }
    }
    totals
}

/// Jₚ(x) for p from −P to P, beyond which it is negligible. Every drop needs the same few, so each thread keeps them.
fn bessel(x: f64) -> Rc<[f64]> {
    thread_local!(static KEPT: RefCell<BTreeMap<u64, Rc<[f64]>>> = const { RefCell::new(BTreeMap::new()) });
    let work_out = || {
        let orders = (0..).map(|p| (p, libm::jn(p, x)));
        let half = Vec::from_iter(orders.take_while(|&(p, value)| f64::from(p) < x || value.abs() > NEGLIGIBLE));
        let mirrored = half[1..].iter().rev().map(|&(p, value)| if p % 2 == 0 { value } else { -value });
        mirrored.chain(half.iter().map(|&(_, value)| value)).collect()
    };
    KEPT.with_borrow_mut(|kept| kept.entry(x.to_bits()).or_insert_with(work_out).clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_same_bits() {
        let angles = Vec::from_iter((0..11).map(|user| [f64::from(user) - 5.0, 0.1 * f64::from(user)]));
        crate::beamforming::simd::tests::assert_same_bits(|| Scattering::new(5, 0.5, [0.3, 0.1]).matrices(&angles));
    }

    #[test]
    fn the_series_is_the_integral_and_no_spread_is_one_plane_wave() {
        let (azimuth, elevation) = (0.7, 0.2);
        // The trapezoid rule is exact to rounding on a Gaussian.
        let nodes = || (-180..=180).map(|step| f64::from(step) / 20.0);
        let weight = |x: f64| (-x * x / 2.0).exp() / (20.0 * (2.0 * PI).sqrt());
        for spreads in [[0.26, 0.1], [0.05, 0.0], [0.0, 0.0], [1.0, 1.0]] {
            let matrix = Scattering::new(8, 0.5, spreads).matrices(&[[0.0, 0.0], [azimuth, elevation]]).split_off(64);
            for (m, n) in [(0, 0), (0, 1), (2, 5), (7, 0)] {
                let wave = |x: f64, y: f64| {
                    let direction = (azimuth + spreads[0] * x).sin() * (elevation + spreads[1] * y).cos();
                    C64::cis(PI * (n as f64 - m as f64) * direction) * weight(x) * weight(y)
                };
                let expected: C64 = nodes().flat_map(|x| nodes().map(move |y| wave(x, y))).sum();
                assert!((matrix[8 * m + n] - expected).norm() < 1e-12, "{spreads:?}, [{m}, {n}]");
            }
        }
    }
}
