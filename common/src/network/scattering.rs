//! Gaussian local scattering around each user, as a uniform linear array sees it.

use std::f64::consts::PI;

use crate::C64;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Simd, vectorised};

/// A term of the series that is smaller than this changes no double.
const NEGLIGIBLE: f64 = 1e-18;

/// R[m, n] = E{exp(2πi·d·(n − m)·sin(φ + δ)·cos(θ + ε))}, for independent Gaussians δ and ε of mean 0.
///
/// With x = π·d·(n − m), the Jacobi–Anger expansion makes that a series, with no integral left:
/// Σₚ Σ_q Jₚ(x)·J_q(x)·exp(i(p + q)φ − (p + q)²σ_δ²/2)·exp(i(p − q)θ − (p − q)²σ_ε²/2).
///
/// A seed's channels follow from a pivoted root of R, and rounding chooses among equal pivots. So the order of these
/// sums is part of every stored result.
#[doc(hidden)]
pub struct Scattering {
    /// Per lag n − m, Jₚ(x) for p from −P to P.
    bessel: Vec<Vec<f64>>,
    /// exp(−k²σ²/2) for k from 0 while it matters, for σ_δ and σ_ε.
    sizes: [Vec<f64>; 2],
}

impl Scattering {
    /// For `antennas` that stand d = `spacing` wavelengths apart, under these spreads of azimuth and elevation.
    pub fn new(antennas: usize, spacing: f64, spreads_rad: [f64; 2]) -> Self {
        let of_lag = |lag: usize| {
            let x = PI * spacing * lag as f64;
            let orders = (0..).map(|p| (p, libm::jn(p, x)));
            let half = Vec::from_iter(orders.take_while(|&(p, value)| f64::from(p) < x || value.abs() > NEGLIGIBLE));
            let mirrored = half[1..].iter().rev().map(|&(p, value)| if p % 2 == 0 { value } else { -value });
            mirrored.chain(half.iter().map(|&(_, value)| value)).collect()
        };
        let bessel: Vec<Vec<f64>> = (0..antennas).map(of_lag).collect();
        let sizes = spreads_rad.map(|spread| {
            let sizes = (0..bessel.last().map_or(1, Vec::len)).map(|k| (-(k as f64 * spread).powi(2) / 2.0).exp());
            sizes.take_while(|&size| size > NEGLIGIBLE).collect()
        });
        Self { bessel, sizes }
    }

    /// R as `[antenna][antenna]`, with ones on its diagonal, for each azimuth φ and elevation θ. An azimuth of 0 is broadside.
    pub fn matrices(&self, angles_rad: &[[f64; 2]]) -> Vec<C64> {
        let n = self.bessel.len();
        let (mut matrices, mut first_row) = (Vec::with_capacity(angles_rad.len() * n * n), vec![Quad::default(); n]);
        let mut moments = self.sizes.each_ref().map(|sizes| vec![Quad::default(); 2 * sizes.len() - 1]);
        for four in angles_rad.chunks(LANES) {
            for (axis, (moments, sizes)) in moments.iter_mut().zip(&self.sizes).enumerate() {
                for ((k, &size), (lane, angles)) in
                    sizes.iter().enumerate().flat_map(|k| four.iter().enumerate().map(move |lane| (k, lane)))
                {
                    let moment = C64::from_polar(size, k as f64 * angles[axis]);
                    moments[sizes.len() - 1 - k].set(lane, moment.conj());
                    moments[sizes.len() - 1 + k].set(lane, moment);
                }
            }
            vectorised!(|simd| for (entry, bessel) in first_row.iter_mut().zip(&self.bessel) {
                *entry = series(simd, bessel, &moments);
            });
            for (lane, i) in (0..four.len()).flat_map(|lane| (0..n).map(move |i| (lane, i))) {
                matrices.extend(first_row[1..=i].iter().rev().map(|entry| entry.get(lane).conj()));
                matrices.extend(first_row[..n - i].iter().map(|entry| entry.get(lane)));
            }
        }
        matrices
    }
}

/// That of one lag, for four users. Their `moments` are E{exp(ik(angle + deviation))} of both angles, for k from −K to K.
#[inline(always)]
fn series(simd: impl Simd, bessel: &[f64], [of_sum, of_difference]: &[Vec<Quad>; 2]) -> Quad {
    let [highest, sum_reach, difference_reach] =
        [bessel.len(), of_sum.len(), of_difference.len()].map(|n| n as isize / 2);
    let plus = |sum: Quad, term: Quad| Quad { re: simd.add(sum.re, term.re), im: simd.add(sum.im, term.im) };
    let mut total = Quad::default();
    for p in -highest..=highest {
        let first = (-highest).max(-sum_reach - p).max(p - difference_reach);
        let last = highest.min(sum_reach - p).min(p + difference_reach);
        if first > last {
            continue;
        }
        let (mut sum, bessel_q) = (Quad::default(), &bessel[(highest + first) as usize..=(highest + last) as usize]);
        let differences = of_difference[..=(difference_reach + p - first) as usize].iter().rev();
        for ((a, b), &bessel) in of_sum[(sum_reach + p + first) as usize..].iter().zip(differences).zip(bessel_q) {
            let re = simd.sub(simd.mul(a.re, b.re), simd.mul(a.im, b.im));
            let im = simd.add(simd.mul(a.re, b.im), simd.mul(a.im, b.re));
            sum = plus(sum, Quad { re, im }.scaled(simd, bessel));
        }
        total = plus(total, sum.scaled(simd, bessel[(highest + p) as usize]));
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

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
