//! The power spectrum of a received pilot over slots or over subcarriers, learnt from a short window of it.
//!
//! A window y of L samples has the covariance K = A·diag(s)·Aᴴ + σ²I, where the tones a_f span the sampling rate. One
//! pass of learning is s_f ← s_f·√(mean |a_fᴴK⁻¹y|² / a_fᴴK⁻¹a_f) over the antennas, which raises the likelihood. K is
//! Toeplitz, so both quadratic forms are Fourier sums over L lags. Powers are in W.

use std::f64::consts::TAU;
use std::sync::LazyLock;

use crate::C64;
use crate::beamforming::simd::vectorised;
use crate::beamforming::{energy, inner};
use crate::dense::Cholesky;

/// The longest window.
pub(super) const WINDOW: usize = 16;
const TONES: usize = 64;
/// The share of the power that is always taken for white. It keeps K well conditioned.
const WHITE_SHARE: f64 = 1e-7;
/// No tone falls below this share of its part of the noise, so that it can come back; and a pass changes none by more
/// than the root of this ratio.
const LEAST_SHARE: f64 = 1e-3;
const MOST_RATIO: f64 = 100.0;
/// What fitting white samples can gain, in nats: at all, and per sample. Then the weight of one lesson in the evidence.
const PENALTY: [f64; 2] = [4.0, 1.25];
const EVIDENCE_SMOOTHING: f64 = 0.3;

/// ω_f, in radians per sample.
fn turn(tone: usize) -> f64 {
    TAU * (tone as f64 / TONES as f64 - 0.5)
}

/// cos and sin of ω_f·d, as `[lag d][tone]`.
static PHASORS: LazyLock<[[[f64; TONES]; 2]; WINDOW]> = LazyLock::new(|| {
    std::array::from_fn(|lag| {
        [f64::cos, f64::sin].map(|part| std::array::from_fn(|tone| part(turn(tone) * lag as f64)))
    })
});

/// A moment some samples before a window's first, which is its newest: exp(iω_f·lead) per tone.
pub(super) struct Lead {
    phasors: [[f64; TONES]; 2],
    samples: f64,
}

impl Lead {
    pub fn new(samples: f64) -> Self {
        let phasors = [f64::cos, f64::sin].map(|part| std::array::from_fn(|tone| part(turn(tone) * samples)));
        Self { phasors, samples }
    }
}

/// The Wiener filter of one moment: its estimate is tapsᴴy.
#[derive(Clone, Copy, Default)]
pub(super) struct Filter {
    pub taps: [C64; WINDOW],
    pub error_w: f64,
}

pub(super) struct Spectrum {
    /// The mean power that the gains promise.
    power_w: f64,
    /// s.
    tones_w: [f64; TONES],
    /// By how many nats a window is likelier under s than if it were white, beyond what fitting noise would give.
    evidence: f64,
}

impl Spectrum {
    /// A flat one.
    pub fn new(power_w: f64) -> Self {
        Self { power_w, tones_w: [power_w / TONES as f64; TONES], evidence: 0.0 }
    }

    /// Whether the samples have shown that they are correlated. Until then the flat spectrum serves.
    pub fn is_learnt(&self) -> bool {
        self.evidence > 0.0
    }

    /// Takes some `passes` over the `windows` of this `length`, which lie one after another.
    pub fn learn(&mut self, windows: &[C64], length: usize, noise_w: f64, passes: usize) {
        let (count, sample_w) = ((windows.len() / length) as f64, energy(windows) / windows.len() as f64);
        let mut likelihood = 0.0;
        for _ in 0..passes {
            let mut space = [C64::ZERO; WINDOW * WINDOW];
            let factor = factor(&self.tones_w, length, noise_w, &mut space);
            let (mut seen, mut solved) = ([C64::ZERO; WINDOW], [C64::ZERO; WINDOW]);
            likelihood = -count * factor.log_determinant();
            for window in windows.chunks_exact(length) {
                let solved = &mut solved[..length];
                solved.copy_from_slice(window);
                factor.solve(solved);
                likelihood -= inner(window, solved).re;
                (0..length).for_each(|lag| seen[lag] += inner(solved, &solved[lag..]) / count);
            }
            let (seen, expected) = (by_tone(&seen[..length]), by_tone(&inverse_diagonals(&factor, length)[..length]));
            let least_w = (LEAST_SHARE * noise_w + WHITE_SHARE * sample_w) / TONES as f64;
            for tone in 0..TONES {
                let ratio = (seen[tone] / expected[tone]).max(MOST_RATIO.recip()).min(MOST_RATIO);
                self.tones_w[tone] = (self.tones_w[tone] * ratio.sqrt()).max(least_w);
            }
        }
        let white = -(windows.len() as f64) * (sample_w.ln() + 1.0);
        let gain = likelihood - white - PENALTY[0] - PENALTY[1] * length as f64;
        if gain.is_finite() {
            self.evidence += EVIDENCE_SMOOTHING * (gain - self.evidence);
        } else {
            *self = Self::new(self.power_w);
        }
    }

    /// The filter of the newest sample alone, which has this `correlation` ρ with the moment: the tap is ρP/(P + σ²).
    pub fn ageing(&self, correlation: f64, noise_w: f64) -> Filter {
        let (mut taps, tap) = ([C64::ZERO; WINDOW], correlation * self.power_w / (self.power_w + noise_w));
        taps[0] = tap.into();
        Filter { taps, error_w: self.power_w * (1.0 - correlation * tap) }
    }

    /// The filter from a window of this `length` to the moment `lead`. With p = E{y·x*} its taps are K⁻¹p.
    pub fn predictor(&self, length: usize, noise_w: f64, lead: &Lead) -> Filter {
        let flat_w = [self.power_w / TONES as f64; TONES];
        let (tones_w, mut space) =
            (if self.is_learnt() { &self.tones_w } else { &flat_w }, [C64::ZERO; WINDOW * WINDOW]);
        let turned = lead.phasors.each_ref().map(|part| std::array::from_fn(|tone| tones_w[tone] * part[tone]));
        let [real, imaginary] = turned.map(|part| by_lag(&part, length));
        let mut cross: [C64; WINDOW] = std::array::from_fn(|lag| real[lag] + imaginary[lag] * C64::I);
        let power_w = tones_w.iter().sum::<f64>() * (1.0 + WHITE_SHARE);
        if lead.samples == 0.0 {
            cross[0] = power_w.into();
        }
        let mut taps = cross;
        factor(tones_w, length, noise_w, &mut space).solve(&mut taps[..length]);
        Filter { taps, error_w: (power_w - inner(&cross, &taps).re).max(0.0) }
    }

    /// Replaces each of the `windows` by its estimate y − σ²K⁻¹y, scaled to be unbiased. Returns the noise left in them.
    pub fn smooth(&self, windows: &mut [C64], length: usize, noise_w: f64) -> f64 {
        let (mut space, mut solved) = ([C64::ZERO; WINDOW * WINDOW], [C64::ZERO; WINDOW]);
        let factor = factor(&self.tones_w, length, noise_w, &mut space);
        let error_w = noise_w * (1.0 - noise_w * inverse_diagonals(&factor, length)[0].re / length as f64);
        let gain = 1.0 - error_w / self.tones_w.iter().sum::<f64>();
        if !(gain > 0.0 && error_w > 0.0) {
            return noise_w;
        }
        for window in windows.chunks_exact_mut(length) {
            solved[..length].copy_from_slice(window);
            factor.solve(&mut solved[..length]);
            window.iter_mut().zip(solved).for_each(|(sample, solved)| *sample = (*sample - solved * noise_w) / gain);
        }
        error_w / gain
    }
}

/// The Cholesky factor of K, in `space`.
fn factor<'a>(tones_w: &[f64; TONES], length: usize, noise_w: f64, space: &'a mut [C64]) -> Cholesky<&'a mut [C64]> {
    let mut lags = by_lag(tones_w, length);
    lags[0] = (lags[0].re * (1.0 + WHITE_SHARE) + noise_w).into();
    for row in 0..length {
        (0..=row).for_each(|column| space[row * length + column] = lags[row - column]);
    }
    Cholesky::new(&mut space[..length * length], length)
}

/// The sum of each diagonal of K⁻¹, on and below the main one. All follow from its first column x, by Gohberg and
/// Semencul's formula: Σₖ (L − d − 2k)·x_{k+d}·xₖ*/x₀.
fn inverse_diagonals(factor: &Cholesky<&mut [C64]>, length: usize) -> [C64; WINDOW] {
    let mut x = [C64::ZERO; WINDOW];
    x[0] = C64::ONE;
    factor.solve(&mut x[..length]);
    std::array::from_fn(|lag| {
        let term = |k: usize| x[k + lag] * (x[k].conj() / x[0].re) * (length as f64 - (lag + 2 * k) as f64);
        (0..length.saturating_sub(lag)).map(term).sum()
    })
}

/// Σ_f x_f·exp(iω_f·d) for the lags d below `length`.
fn by_lag(tones: &[f64; TONES], length: usize) -> [C64; WINDOW] {
    const LANES: usize = 8;
    let mut lags = [C64::ZERO; WINDOW];
    vectorised!(|_| for (lag, [cos, sin]) in lags.iter_mut().zip(&PHASORS[..length]) {
        let (mut re, mut im) = ([0.0; LANES], [0.0; LANES]);
        for first in (0..TONES).step_by(LANES) {
            for lane in 0..LANES {
                re[lane] += tones[first + lane] * cos[first + lane];
                im[lane] += tones[first + lane] * sin[first + lane];
            }
        }
        *lag = C64::new(re.iter().sum(), im.iter().sum());
    });
    lags
}

/// a_fᴴMa_f per tone, for a Hermitian M with these sums of its lower `diagonals`.
fn by_tone(diagonals: &[C64]) -> [f64; TONES] {
    let mut forms = [-diagonals[0].re; TONES];
    vectorised!(|_| for (sum, [cos, sin]) in diagonals.iter().zip(&*PHASORS) {
        for tone in 0..TONES {
            forms[tone] += 2.0 * (sum.re * cos[tone] + sum.im * sin[tone]);
        }
    });
    forms
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, complex_normal, stream};

    /// The next sample of 8 antennas, and their windows with noise of 1e-4: two tones off the grid, or white.
    fn samples(seed: u64, is_white: bool) -> (Vec<C64>, Vec<C64>) {
        let (mut rng, mut next, mut windows) = (stream(seed, Purpose::Fading, 0), Vec::new(), Vec::new());
        for _ in 0..8 {
            let [a, b] = [0.8, 0.6].map(|deviation| complex_normal(&mut rng, deviation));
            let at = |sample: f64| a * C64::cis(0.53 * sample) + b * C64::cis(-1.2 * sample);
            next.push(at(-1.5));
            windows.extend((0..WINDOW).map(|n| match is_white {
                true => complex_normal(&mut rng, 1.0),
                false => at(n as f64) + complex_normal(&mut rng, 0.01),
            }));
        }
        (next, windows)
    }

    #[test]
    fn the_quadratic_forms_are_those_of_the_whole_inverse() {
        let (tones_w, mut space) = (std::array::from_fn(|tone| (tone % 7) as f64), [C64::ZERO; 25]);
        let factor = factor(&tones_w, 5, 0.3, &mut space);
        for (tone, form) in by_tone(&inverse_diagonals(&factor, 5)[..5]).into_iter().enumerate() {
            let a: [C64; 5] = std::array::from_fn(|n| C64::cis(turn(tone) * n as f64));
            let mut solved = a;
            factor.solve(&mut solved);
            assert!((inner(&a, &solved).re / form - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn tones_are_predicted_between_samples_and_smoothed() {
        let ((next, windows), mut spectrum) = (samples(0, false), Spectrum::new(1.0));
        spectrum.learn(&windows, WINDOW, 1e-4, 20);
        let filter = spectrum.predictor(WINDOW, 1e-4, &Lead::new(1.5));
        let errors =
            windows.chunks(WINDOW).zip(next).map(|(window, next)| (inner(&filter.taps, window) - next).norm_sqr());
        assert!(errors.sum::<f64>() / 8.0 < 1e-3 && filter.error_w < 1e-3);
        assert!(spectrum.smooth(&mut windows.clone(), WINDOW, 1e-4) < 0.5e-4);
    }

    #[test]
    fn white_samples_seldom_teach_anything() {
        let is_misled = |&seed: &u64| {
            let mut spectrum = Spectrum::new(1.0);
            spectrum.learn(&samples(seed, true).1, WINDOW, 1e-4, 10);
            spectrum.predictor(WINDOW, 1e-4, &Lead::new(1.0)).error_w < 0.999
        };
        // Twice the gain is about χ² with 30 degrees of freedom, which passes twice the penalty 2% of the time.
        assert!((0..200).filter(is_misled).count() <= 10);
    }
}
