//! The realised and the sampled rates of users with several antennas.

use std::ops::Range;

use rayon::prelude::*;

use super::Sampling;
use super::sampled::BATCH;
use crate::beamforming::inner;
use crate::beamforming::simd::vectorised;
use crate::beamforming::streams::Array;
use crate::network::{Network, limits};
use crate::pilots::Plan;
use crate::random::{Purpose, complex_normal, stream};
use crate::spans::consecutive;
use crate::training::{Heard, Mmse};
use crate::{C64, Csi, Invalid, Watcher, dense};

/// X and J of every user on the true channels.
pub(super) struct Arrivals(Vec<(Vec<C64>, Vec<f64>)>);

/// A multiple of I, packed.
fn white_w(power_w: f64, antennas: usize) -> Vec<f64> {
    dense::packed(&dense::identity(antennas, power_w), antennas).collect()
}

impl Arrivals {
    /// With this `noise_w` at each antenna.
    pub fn new(network: &Network, noise_w: &[f64]) -> Self {
        let silence = |own: Range<usize>| (vec![C64::ZERO; own.len().pow(2)], white_w(noise_w[own.start], own.len()));
        Self((0..network.layout().users.len()).map(|user| silence(network.antennas_of(user))).collect())
    }

    /// Adds the beam of this `entry` at some whole users' `antennas`. It has these `amplitudes` at those of all users.
    pub fn add(&mut self, network: &Network, entry: usize, amplitudes: &[C64], antennas: Range<usize>) {
        let (owner, stream) = network.owner_of(entry);
        for user in network.owner_of(antennas.start).0..=network.owner_of(antennas.end - 1).0 {
            let (own, (signals, disturbance_w)) = (&amplitudes[network.antennas_of(user)], &mut self.0[user]);
            match user == owner {
                true => signals[stream * own.len()..].iter_mut().zip(own).for_each(|(sum, signal)| *sum += signal),
                false => dense::add_packed(disturbance_w, 1.0, own),
            }
        }
    }

    /// Per stream.
    pub fn nats(&self) -> Vec<f64> {
        let of_user = |(signals, disturbance_w): &(Vec<C64>, Vec<f64>)| {
            let mut rates = vec![0.0; signals.len().isqrt()];
            Array::new(signals, disturbance_w).add_rates(1.0, &mut rates);
            rates
        };
        self.0.iter().flat_map(of_user).collect()
    }
}

/// The mean rate of each stream in nats, over channels h = ĥ + Lξ with a ξ per site and per antenna of the user. As for
/// one antenna, X is what the estimates carry, and all else that arrives in a draw is J.
pub(super) fn sampled(
    network: &Network,
    (plan, csi, known): (&Plan, Csi, &[Heard]),
    beams: &[Vec<C64>],
    Sampling { draws, seed, stream: index }: Sampling,
    watcher: &dyn Watcher,
) -> Result<Vec<f64>, Invalid> {
    let (sites, mut rng) = (network.roster().sites(), stream(seed, Purpose::Sampling, index));
    let what = "sites × user antennas of the sampled SE (‹draws› 0 skips it)";
    Invalid::unless_within(what, sites.len() * beams.len(), 0..=limits::GAINS)?;
    // Per site: its place among the antennas of all, and its estimator.
    let mut of_site: Vec<Option<(usize, &Heard, Mmse)>> = network.sites().iter().map(|_| None).collect();
    let rows: Vec<_> = consecutive(sites.iter().map(|&k| network.sites()[k].antennas)).collect();
    for ((&k, known), rows) in sites.iter().zip(known).zip(&rows) {
        of_site[k] = Some((rows.start, known, Mmse::of_all_links(network, plan, csi, k, &known.doubts)));
    }
    let (height, users) = (rows.last().map_or(0, |last| last.end), &network.layout().users);
    let sent = Vec::from_iter((0..beams.len()).filter(|&i| beams[i].iter().any(|&weight| weight != C64::ZERO)));
    let mut nats: Vec<Vec<f64>> = users.iter().map(|user| vec![0.0; user.antennas]).collect();
    for done in (0..draws).step_by(BATCH).take_while(|_| !watcher.is_stopped()) {
        watcher.advance("draws of the sampled SE", done as u64, draws as u64);
        let (size, most) = (BATCH.min(draws - done), users.iter().map(|user| user.antennas).max().unwrap_or(0));
        // The real and the imaginary parts of ξ, as `[user antenna][site antenna][draw]`.
        let (re, im): (Vec<f64>, Vec<f64>) =
            (0..most * height * size).map(|_| complex_normal(&mut rng, 1.0)).map(|xi| (xi.re, xi.im)).unzip();
        let add_batch = |(user, nats): (usize, &mut Vec<f64>)| {
            let (antennas, n) = (network.antennas_of(user), nats.len());
            let mut estimates = vec![C64::ZERO; n * height];
            for ((first, known, estimator), &k) in sites.iter().filter_map(|k| Some((of_site[*k].as_ref()?, k))) {
                for (antenna, entry) in
                    antennas.clone().enumerate().filter(|(_, entry)| plan.of_user()[*entry].is_some())
                {
                    estimator.estimate(
                        entry,
                        &known.rows,
                        &mut estimates[antenna * height + first..][..network.sites()[k].antennas],
                    );
                }
            }
            let (mut signals, mut disturbances_w) =
                (vec![C64::ZERO; n * n], white_w(network.noise_w(), n).repeat(size));
            let (mut drawn, mut arrival) = (vec![[[0.0; BATCH]; 2]; n], vec![C64::ZERO; n]);
            vectorised!(|_| for &i in &sent {
                for (antenna, [sum_re, sum_im]) in drawn.iter_mut().enumerate() {
                    let (sum_re, sum_im, mut mean) = (&mut sum_re[..size], &mut sum_im[..size], C64::ZERO);
                    sum_re.fill(0.0);
                    sum_im.fill(0.0);
                    for (k, span) in network.beam_spans(i) {
                        let (Some((first, _, estimator)), weights) = (&of_site[k], &beams[i][span]) else { continue };
                        let first = antenna * height + first;
                        mean += inner(&estimates[first..], weights);
                        for (row, share) in (first..).zip(estimator.through_error(antennas.start + antenna, weights)) {
                            let (re, im) = (&re[row * size..][..size], &im[row * size..][..size]);
                            for draw in 0..size {
                                sum_re[draw] += re[draw] * share.re + im[draw] * share.im;
                                sum_im[draw] += re[draw] * share.im - im[draw] * share.re;
                            }
                        }
                    }
                    if antennas.contains(&i) {
                        signals[(i - antennas.start) * n + antenna] = std::mem::take(&mut mean);
                    }
                    sum_re.iter_mut().for_each(|sum| *sum += mean.re);
                    sum_im.iter_mut().for_each(|sum| *sum += mean.im);
                }
                for (draw, disturbance_w) in disturbances_w.chunks_exact_mut(n * n).enumerate() {
                    arrival.iter_mut().zip(&drawn).for_each(|(x, [re, im])| *x = C64::new(re[draw], im[draw]));
                    dense::add_packed(disturbance_w, 1.0, &arrival);
                }
            });
            let share = (draws as f64).recip();
            disturbances_w.chunks_exact(n * n).for_each(|rest_w| Array::new(&signals, rest_w).add_rates(share, nats));
        };
        let is_reached =
            |(user, _): &(usize, &mut Vec<f64>)| network.antennas_of(*user).any(|i| sent.binary_search(&i).is_ok());
        nats.par_iter_mut().enumerate().filter(is_reached).for_each(add_batch);
    }
    Ok(nats.concat())
}
