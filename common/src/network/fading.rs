//! Jakes fading, as a sum of sinusoids.

use std::f64::consts::{PI, TAU};

use rand::RngExt;

use super::{Network, from_db};
use crate::beamforming::simd::vectorised;
use crate::random::{Purpose, complex_normal};
use crate::{C64, Key};

/// Sinusoids per site. Their angles are spread evenly, so one site alone follows J₀ until it has fallen below 0.15.
pub(super) const PATHS: usize = 16;

/// h(t) = Σₙ aₙ·exp(2πi·f_D·t·cos θₙ) for each user and antenna of one site, with aₙ ~ CN(0, α/N) and
/// θₙ = π(n + u)/N for one uniform u. So h(t) ~ CN(0, α) and E{h(t + τ)·h(t)*} = α·J₀(2π·f_D·τ), exactly.
///
/// The aₙ are drawn given their sum h(0), so slot 0 is the channel of a drop with one slot.
#[derive(Clone, Debug)]
pub(super) struct Fading {
    /// The turn of each sinusoid per slot, in radians.
    turns: [f64; PATHS],
    /// aₙ as `[path][user][antenna]`.
    amplitudes: Vec<C64>,
}

impl Fading {
    /// `first` is h(0) as `[user][antenna]`, and `key` the site's own.
    pub fn new(network: &Network, site: usize, first: &[C64], key: Key) -> Self {
        let (timeline, spec, mut rng) = (network.timeline(), &network.sites()[site], key.stream(Purpose::Paths, 0));
        let (largest_turn, offset) = (TAU * timeline.doppler_hz() * timeline.slot_ms / 1e3, rng.random::<f64>());
        let turns = std::array::from_fn(|n| largest_turn * (PI * (n as f64 + offset) / PATHS as f64).cos());
        let mut amplitudes = vec![C64::ZERO; PATHS * first.len()];
        for entry in 0..first.len() {
            let deviation = (from_db(spec.gain_db[entry / spec.antennas]) / PATHS as f64).sqrt();
            amplitudes[entry..].iter_mut().step_by(first.len()).for_each(|a| *a = complex_normal(&mut rng, deviation));
        }
        network.correlate(site, &mut amplitudes);
        for (entry, &sum) in first.iter().enumerate() {
            let shift = (sum - amplitudes[entry..].iter().step_by(first.len()).sum::<C64>()) / PATHS as f64;
            amplitudes[entry..].iter_mut().step_by(first.len()).for_each(|a| *a += shift);
        }
        Self { turns, amplitudes }
    }

    /// Writes h of `slot`. Any slot can be asked for, in any order.
    pub fn write(&self, slot: usize, channel: &mut [C64]) {
        channel.fill(C64::ZERO);
        let phasors = self.turns.map(|turn| C64::cis(turn * slot as f64));
        vectorised!(|_| for (phasor, amplitudes) in phasors.iter().zip(self.amplitudes.chunks_exact(channel.len())) {
            channel.iter_mut().zip(amplitudes).for_each(|(h, amplitude)| *h += amplitude * phasor);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::Scenario;

    /// J₀(x) = (1/π)·∫₀^π cos(x·sin θ) dθ.
    fn bessel(x: f64) -> f64 {
        (0..2_000).map(|step| (x * (PI * (f64::from(step) + 0.5) / 2e3).sin()).cos()).sum::<f64>() / 2e3
    }

    #[test]
    fn the_autocorrelation_is_bessels_from_any_slot_and_slot_0_is_the_first_channel() {
        assert!((bessel(2.404_825_557_7)).abs() < 1e-9);
        let drop = Scenario { rrhs: 300, users: 20, slots: 2, ..Scenario::default() }.draw(0).unwrap();
        // 3 km/h at 3.5 GHz is 9.729 Hz, and a slot is 0.5 ms.
        let lags = [0, 20, 50, 79, 125, 250, 600, 3_000];
        for origin in [0, 1_000_000] {
            let mut sums = lags.map(|_| C64::ZERO);
            for (k, site) in drop.network().sites().iter().enumerate().take(300) {
                let first = drop.channel(k);
                let fading = Fading::new(drop.network(), k, &first, Key(k as u64));
                let at = |slot: usize| {
                    let mut channel = first.to_vec();
                    fading.write(slot, &mut channel);
                    channel
                };
                assert!(at(0).iter().zip(&*first).all(|(a, b)| (a - b).norm() < 1e-12 * b.norm()));
                for (sum, lag) in sums.iter_mut().zip(lags) {
                    let products = at(origin + lag).into_iter().zip(at(origin)).map(|(later, h)| later * h.conj());
                    *sum += products.enumerate().map(|(n, x)| x / from_db(site.gain_db[n / 4])).sum::<C64>() / 24e3;
                }
            }
            for (sum, lag) in sums.into_iter().zip(lags) {
                let expected = bessel(TAU * 9.729 * 0.5e-3 * lag as f64);
                assert!((sum - expected).norm() < 0.03, "from {origin}, {lag} slots later: {sum}, not {expected}");
            }
        }
    }
}
