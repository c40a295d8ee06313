//! Gaussian local scattering around each user, as a uniform linear array sees it.

use std::f64::consts::PI;

use crate::C64;

/// A term of the series that is smaller than this changes no double.
const NEGLIGIBLE: f64 = 1e-18;

/// R[m, n] = E{exp(2πi·d·(n − m)·sin(φ + δ)·cos(θ + ε))}, for independent Gaussians δ and ε of mean 0.
///
/// With x = π·d·(n − m), the Jacobi–Anger expansion makes that a series, with no integral left:
/// Σₚ Σ_q Jₚ(x)·J_q(x)·exp(i(p + q)φ − (p + q)²σ_δ²/2)·exp(i(p − q)θ − (p − q)²σ_ε²/2).
#[doc(hidden)]
pub struct Scattering {
    /// Per lag n − m, Jₚ(x) for p from −P to P.
    bessel: Vec<Vec<f64>>,
    /// σ_δ and σ_ε.
    spreads_rad: [f64; 2],
}

impl Scattering {
    /// For `antennas` that stand d = `spacing` wavelengths apart, under these spreads of azimuth and elevation.
    pub fn new(antennas: usize, spacing: f64, spreads_rad: [f64; 2]) -> Self {
        let of_lag = |lag: usize| {
            let x = PI * spacing * lag as f64;
            let matters = |&p: &i32| f64::from(p) < x || libm::jn(p, x).abs() > NEGLIGIBLE;
            let highest = (1..).take_while(matters).last().unwrap_or(0);
            (-highest..=highest).map(|p| libm::jn(p, x)).collect()
        };
        Self { bessel: (0..antennas).map(of_lag).collect(), spreads_rad }
    }

    /// R as `[antenna][antenna]`, with ones on its diagonal. An azimuth φ of 0 is broadside.
    pub fn matrix(&self, azimuth_rad: f64, elevation_rad: f64) -> Vec<C64> {
        let (n, widest) = (self.bessel.len(), self.bessel.last().map_or(0, Vec::len) as isize);
        // E{exp(ik(angle + deviation))} for k from −K to K, and K.
        let moments = |angle: f64, spread: f64| {
            let size = |k: isize| (-(k as f64 * spread).powi(2) / 2.0).exp();
            let reach = (0..widest).take_while(|&k| size(k) > NEGLIGIBLE).last().unwrap_or(0);
            (Vec::from_iter((-reach..=reach).map(|k| C64::from_polar(size(k), k as f64 * angle))), reach)
        };
        let (of_sum, sum_reach) = moments(azimuth_rad, self.spreads_rad[0]);
        let (of_difference, difference_reach) = moments(elevation_rad, self.spreads_rad[1]);
        let series = |bessel: &Vec<f64>| {
            let highest = bessel.len() as isize / 2;
            let of_p = |p: isize| {
                let first = (-highest).max(-sum_reach - p).max(p - difference_reach);
                let last = highest.min(sum_reach - p).min(p + difference_reach);
                let term = |q: isize| {
                    of_sum[(sum_reach + p + q) as usize]
                        * of_difference[(difference_reach + p - q) as usize]
                        * bessel[(highest + q) as usize]
                };
                (first..=last).map(term).sum::<C64>() * bessel[(highest + p) as usize]
            };
            (-highest..=highest).map(of_p).sum::<C64>()
        };
        let first_row: Vec<C64> = self.bessel.iter().map(series).collect();
        let entry = |i: usize, j: usize| if j >= i { first_row[j - i] } else { first_row[i - j].conj() };
        (0..n * n).map(|place| entry(place / n, place % n)).collect()
    }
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
            let matrix = Scattering::new(8, 0.5, spreads).matrix(azimuth, elevation);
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
