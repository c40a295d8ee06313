//! The SE of given beams, per user in bit/s/Hz with the pre-log. These need every site's channels, so they run
//! after the protocol has ended. Each stream of a user with several antennas has its own, behind a linear MMSE receiver.

mod correlated;
mod sampled;
mod streams;

pub use sampled::sampled;
#[doc(hidden)]
pub use sampled::{Sampling, is_certain, sampled_given};

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::f64::consts::LN_2;
use std::mem::take;

use rayon::prelude::*;

use crate::beamforming::simd::{Simd, vectorised};
use crate::beamforming::streams::{Array, Streams};
use crate::beamforming::{Effects, Moments};
use crate::network::{MatrixRows, Network, NetworkDrop, NodeId};
use crate::pilots::Plan;
use crate::training::{self, Heard};
use crate::{C64, Invalid, Settings, Watcher};

/// Theorem 1 under the model of `settings`: log₂(1 + |ĝᴴw|² / J).
pub fn bound(drop: &NetworkDrop, plan: &Plan, settings: &Settings, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    let observed = training::observe_sites(drop, plan, settings.csi, drop.network().roster().sites())?;
    Bounder::default().se(drop.network(), plan, settings, &Heard::fresh(observed), beams)
}

/// [`bound`] again and again, in one network and under one plan and method. It keeps what all subcarriers share.
#[doc(hidden)]
#[derive(Default)]
pub struct Bounder {
    nodes: Vec<(Moments, Option<Streams>, Effects)>,
    beams: Vec<C64>,
    bound: Option<Bound>,
    /// What the last beams spend at each site, as [`site_power_w`] gives it.
    pub power_w: Vec<f64>,
}

impl Bounder {
    /// Given what each active site knows.
    pub fn se(
        &mut self,
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        known: &[Heard],
        beams: &[Vec<C64>],
    ) -> Result<Vec<f64>, Invalid> {
        check_shape(network, beams)?;
        self.bound.iter_mut().for_each(|bound| bound.silence(network));
        let (roster, bound) = (network.roster(), self.bound.get_or_insert_with(|| Bound::new(network)));
        self.power_w.resize(network.sites().len(), 0.0);
        for (place, node) in roster.nodes().enumerate() {
            let known = &known[roster.site_places(node)];
            // Each node has a list of all users, so a city keeps one node at a time.
            let place = if network.is_sparse() {
                self.nodes.clear();
                0
            } else {
                place
            };
            if let Some((moments, ..)) = self.nodes.get_mut(place) {
                moments.observe(network, plan, known);
            } else {
                let moments = Moments::new(network, plan, settings, node, known)?;
                let effects = moments.silence();
                self.nodes.push((moments, Streams::new(network, settings, node), effects));
            }
            let (moments, streams, effects) = &mut self.nodes[place];
            self.beams.resize(moments.beam_length(), C64::ZERO);
            for (user, &m) in roster.users_of(node).iter().enumerate() {
                self.beams[moments.beam_span(user)].copy_from_slice(&beams[m]);
            }
            match streams {
                Some(streams) => streams.apply(std::slice::from_ref(moments), &self.beams, effects),
                None => moments.apply(&self.beams, 0..roster.users().len(), effects),
            }
            roster.sites_of(node).iter().zip(&effects.power_w).for_each(|(&k, &power_w)| self.power_w[k] = power_w);
            bound.add(
                network,
                node,
                effects.signals(network.has_streams()),
                effects.leaks_w.iter().copied().enumerate(),
            );
        }
        Ok(bound.se(network, plan))
    }
}

/// Theorem 1 from each node's own terms of it, which need no other node's channels.
#[doc(hidden)]
pub struct Bound {
    /// |ĝᴴw|² and J, per served user. With streams, X as real and imaginary parts, and J packed.
    signals: Vec<f64>,
    disturbance_w: Vec<f64>,
    rows: MatrixRows,
}

impl Bound {
    /// With every node silent.
    pub fn new(network: &Network) -> Self {
        let rows = network.matrix_rows();
        let signals = vec![0.0; Self::parts(network) * rows.numbers()];
        let mut bound = Self { signals, disturbance_w: vec![0.0; rows.numbers()], rows };
        bound.silence(network);
        bound
    }

    fn silence(&mut self, network: &Network) {
        self.signals.fill(0.0);
        self.disturbance_w.fill(0.0);
        for (place, &m) in network.roster().users().iter().enumerate() {
            self.disturbance_w[self.rows.of(place..place).start + network.owner_of(m).1] =
                network.noise_at_w(m) + network.reserve_w(m);
        }
    }

    fn parts(network: &Network) -> usize {
        if network.has_streams() { 2 } else { 1 }
    }

    /// How many signals and leaks `node` has in its `view`.
    pub fn lengths(view: &Network, node: NodeId) -> [usize; 2] {
        let rows = view.matrix_rows();
        [Self::parts(view) * rows.of(view.roster().user_places(node)).len(), rows.numbers()]
    }

    /// Adds a node's signals to its own users, and its leaks to the numbers of the served users that they name.
    pub fn add(
        &mut self,
        network: &Network,
        node: NodeId,
        signals: impl Iterator<Item = f64>,
        leaks_w: impl Iterator<Item = (usize, f64)>,
    ) {
        let first = Self::parts(network) * self.rows.of(network.roster().user_places(node)).start;
        self.signals[first..].iter_mut().zip(signals).for_each(|(to, signal)| *to = signal);
        leaks_w.for_each(|(number, leak_w)| self.disturbance_w[number] += leak_w);
    }

    /// Per user.
    pub fn se(&self, network: &Network, plan: &Plan) -> Vec<f64> {
        let (served, mut nats) = (network.roster().users(), vec![0.0; network.users().len()]);
        if network.has_streams() {
            for places in network.grouped(served) {
                let (numbers, rates) =
                    (self.rows.of(places.clone()), &mut nats[served[places.start]..][..places.len()]);
                let signals =
                    Vec::from_iter(numbers.clone().map(|at| C64::new(self.signals[2 * at], self.signals[2 * at + 1])));
                Array::new(&signals, &self.disturbance_w[numbers]).add_rates(1.0, rates);
            }
        } else {
            let sinrs = self.signals.iter().zip(&self.disturbance_w).map(|(signal_w, rest_w)| signal_w / rest_w);
            served.iter().zip(sinrs).for_each(|(&m, sinr)| nats[m] = sinr.ln_1p());
        }
        in_se(network, plan, nats)
    }
}

fn in_se(network: &Network, plan: &Plan, nats: Vec<f64>) -> Vec<f64> {
    let pre_log = plan.pre_log(network);
    nats.into_iter().map(|nats| pre_log * nats / LN_2).collect()
}

/// log₂(1 + SINR) on the true channels, with SINRₘ = |gₘₘᴴwₘ|² / (Σ_{i ≠ m} |gᵢₘᴴwᵢ|² + N₀).
pub fn realised(drop: &NetworkDrop, plan: &Plan, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    realised_on(drop.network(), plan, |site| drop.near_channel(site), beams, &())
}

/// [`realised`] on the channels that `channel_of` gives for each active site's near users. It means nothing if the `watcher` stops
/// the work.
#[doc(hidden)]
pub fn realised_on<'a>(
    network: &Network,
    plan: &Plan,
    channel_of: impl Fn(usize) -> Cow<'a, [C64]> + Sync,
    beams: &[Vec<C64>],
    watcher: &dyn Watcher,
) -> Result<Vec<f64>, Invalid> {
    /// With this many users, the channels of a batch of beams are drawn on all threads.
    const MANY_USERS: usize = 500;
    const BATCH_USERS: usize = 64;
    check_shape(network, beams)?;
    let (mut signal_w, mut disturbance_w) = (vec![0.0; beams.len()], vec![network.noise_w(); beams.len()]);
    let is_stored = network.stored().is_some();
    if !is_stored {
        let power_w = site_power_w(network, beams)?;
        disturbance_w.iter_mut().zip(network.far_field_w(|k| power_w[k])).for_each(|(sum, far_w)| *sum += far_w);
    }
    let mut arrays = network.has_streams().then(|| streams::Arrivals::new(network, &disturbance_w));
    let mut channels = vec![None; network.sites().len()];
    let mut amplitudes = vec![C64::ZERO; beams.len()];
    for (i, beam) in beams.iter().enumerate() {
        if beams.len() >= MANY_USERS && i % BATCH_USERS == 0 {
            watcher.advance("beams scored on the true channels", i as u64, beams.len() as u64);
            if watcher.is_stopped() {
                break;
            }
            let serving = network.users()[i..].iter().take(BATCH_USERS).flat_map(|user| &user.serving);
            let wanted = BTreeSet::from_iter(serving.copied().filter(|&k| channels[k].is_none()));
            let drawn: Vec<_> = wanted.into_par_iter().map(|k| (k, channel_of(k))).collect();
            drawn.into_iter().for_each(|(k, channel)| channels[k] = Some(channel));
        }
        for (k, span) in network.beam_spans(i) {
            let (mut rows, weights) = (&channels[k].get_or_insert_with(|| channel_of(k))[..], &beam[span]);
            vectorised!(|simd| for users in network.near(k) {
                let channel = rows.split_off(..users.len() * weights.len()).unwrap_or_default();
                add_amplitudes(simd, channel, weights, &mut amplitudes[users]);
            });
            if network.served_by(k).last() == Some(&i) {
                channels[k] = None;
            }
        }
        // Sites with the same near users need one visit. A second finds zeros.
        let serving = network.users()[i].serving.chunk_by(|&k, &l| is_stored || network.near(k).eq(network.near(l)));
        for users in serving.flat_map(|alike| network.near(alike[0])) {
            arrays.iter_mut().for_each(|arrays| arrays.add(network, i, &amplitudes, users.clone()));
            signal_w[i] += if users.contains(&i) { take(&mut amplitudes[i]).norm_sqr() } else { 0.0 };
            let arriving = disturbance_w[users.clone()].iter_mut().zip(&mut amplitudes[users]);
            arriving.for_each(|(sum, amplitude)| *sum += take(amplitude).norm_sqr());
        }
    }
    let alone = || signal_w.iter().zip(disturbance_w).map(|(signal, rest)| (signal / rest).ln_1p()).collect();
    Ok(in_se(network, plan, arrays.map_or_else(alone, |arrays| arrays.nats())))
}

/// Adds hᴴw to the amplitude of each user, for a `channel` as `[user][antenna]`. Four users go side by side, and a last,
/// short group reads its last user again.
#[inline(always)]
fn add_amplitudes(simd: impl Simd, channel: &[C64], beam: &[C64], amplitudes: &mut [C64]) {
    let (antennas, (pairs, odd)) = (beam.len(), beam.as_chunks::<2>());
    for (amplitudes, rows) in amplitudes.chunks_mut(4).zip(channel.chunks(4 * antennas)) {
        let row = |user: usize| &rows[user.min(amplitudes.len() - 1) * antennas..].as_chunks::<2>().0[..pairs.len()];
        let (four, mut re, mut im) = ([row(0), row(1), row(2), row(3)], [[0.0; 4]; 4], [[0.0; 4]; 4]);
        for (n, [a, b]) in pairs.iter().enumerate() {
            let (straight, crossed) =
                ([a.re, a.im, b.re, b.im], simd.mul([a.im, a.re, b.im, b.re], [1.0, -1.0, 1.0, -1.0]));
            for user in 0..4 {
                let [g, h] = four[user][n];
                re[user] = simd.plus_product(re[user], [g.re, g.im, h.re, h.im], straight);
                im[user] = simd.plus_product(im[user], [g.re, g.im, h.re, h.im], crossed);
            }
        }
        let (re, im) = (simd.totals(re), simd.totals(im));
        for (user, amplitude) in amplitudes.iter_mut().enumerate() {
            *amplitude += C64::new(re[user % 4], im[user % 4]);
            if let [last] = odd {
                *amplitude += rows[(user + 1) * antennas - 1].conj() * last;
            }
        }
    }
}

/// Σᵢ‖wₖᵢ‖² per site, in W.
pub fn site_power_w(network: &Network, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    check_shape(network, beams)?;
    let mut power_w = vec![0.0; network.sites().len()];
    for (m, beam) in beams.iter().enumerate() {
        network.beam_spans(m).for_each(|(k, span)| power_w[k] += crate::beamforming::energy(&beam[span]));
    }
    Ok(power_w)
}

pub(crate) fn check_shape(network: &Network, beams: &[Vec<C64>]) -> Result<(), Invalid> {
    Invalid::unless_length("beams", beams.len(), network.users().len(), "user")?;
    beams.iter().enumerate().try_for_each(|(m, beam)| {
        Invalid::unless_length(format_args!("users[{m}].beam"), beam.len(), network.beam_length(m), "serving antenna")
    })
}
