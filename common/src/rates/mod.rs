//! The SE of given beams, per user in bit/s/Hz with the pre-log. These need every site's channels, so they run
//! after the protocol has ended.

mod correlated;
mod sampled;

pub use sampled::sampled;
#[doc(hidden)]
pub use sampled::{Sampling, sampled_given};

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::f64::consts::LN_2;

use rayon::prelude::*;

use crate::beamforming::{Moments, inner};
use crate::network::{Network, NetworkDrop, NodeId};
use crate::pilots::Plan;
use crate::training::{self, Heard};
use crate::{C64, Invalid, Settings, Watcher};

/// Theorem 1 under the model of `settings`: log₂(1 + |ĝᴴw|² / J).
pub fn bound(drop: &NetworkDrop, plan: &Plan, settings: &Settings, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    let observed = training::observe_sites(drop, plan, settings.csi, drop.network().roster().sites())?;
    bound_given(drop.network(), plan, settings, &Heard::fresh(observed), beams)
}

/// [`bound`], given what each active site knows.
#[doc(hidden)]
pub fn bound_given(
    network: &Network,
    plan: &Plan,
    settings: &Settings,
    known: &[Heard],
    beams: &[Vec<C64>],
) -> Result<Vec<f64>, Invalid> {
    let roster = network.roster();
    check_shape(network, beams)?;
    let mut bound = Bound::new(network);
    for node in roster.nodes() {
        let moments = Moments::new(network, plan, settings, node, &known[roster.site_places(node)])?;
        let own: Vec<C64> = roster.users_of(node).iter().flat_map(|&m| &beams[m]).copied().collect();
        let mut effects = moments.silence();
        moments.apply(&own, 0..roster.users().len(), &mut effects);
        bound.add(network, node, effects.signal.iter().map(C64::norm_sqr), effects.leaks_w.into_iter().enumerate());
    }
    Ok(bound.se(network, plan))
}

/// Theorem 1 from each node's own terms of it, which need no other node's channels.
#[doc(hidden)]
pub struct Bound {
    /// |ĝᴴw|² and J, per served user.
    signal_w: Vec<f64>,
    disturbance_w: Vec<f64>,
}

impl Bound {
    /// With every node silent.
    pub fn new(network: &Network) -> Self {
        let served = network.roster().users();
        Self {
            signal_w: vec![0.0; served.len()],
            disturbance_w: served.iter().map(|&m| network.noise_at_w(m) + network.reserve_w(m)).collect(),
        }
    }

    /// Adds a node's signal to each of its own users, and its leaks to the served users in these places.
    pub fn add(
        &mut self,
        network: &Network,
        node: NodeId,
        signals_w: impl Iterator<Item = f64>,
        leaks_w: impl Iterator<Item = (usize, f64)>,
    ) {
        self.signal_w[network.roster().user_places(node)]
            .iter_mut()
            .zip(signals_w)
            .for_each(|(to, signal)| *to = signal);
        leaks_w.for_each(|(place, leak_w)| self.disturbance_w[place] += leak_w);
    }

    /// Per user.
    pub fn se(&self, network: &Network, plan: &Plan) -> Vec<f64> {
        let mut se = vec![0.0; network.users().len()];
        for ((&m, signal_w), disturbance_w) in
            network.roster().users().iter().zip(&self.signal_w).zip(&self.disturbance_w)
        {
            se[m] = plan.pre_log(network) * (signal_w / disturbance_w).ln_1p() / LN_2;
        }
        se
    }
}

/// log₂(1 + SINR) on the true channels, with SINRₘ = |gₘₘᴴwₘ|² / (Σ_{i ≠ m} |gᵢₘᴴwᵢ|² + N₀).
pub fn realised(drop: &NetworkDrop, plan: &Plan, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    realised_on(drop.network(), plan, |site| drop.channel(site), beams, &())
}

/// [`realised`] on the channels that `channel_of` gives for each active site. It means nothing if the `watcher` stops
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
        amplitudes.fill(C64::ZERO);
        for (k, span) in network.beam_spans(i) {
            let channel = channels[k].get_or_insert_with(|| channel_of(k));
            for (amplitude, h) in amplitudes.iter_mut().zip(channel.chunks_exact(span.len())) {
                *amplitude += inner(h, &beam[span.clone()]);
            }
            if network.served_by(k).last() == Some(&i) {
                channels[k] = None;
            }
        }
        signal_w[i] = std::mem::take(&mut amplitudes[i]).norm_sqr();
        disturbance_w.iter_mut().zip(&amplitudes).for_each(|(sum, amplitude)| *sum += amplitude.norm_sqr());
    }
    Ok(signal_w
        .iter()
        .zip(disturbance_w)
        .map(|(signal, rest)| plan.pre_log(network) * (signal / rest).ln_1p() / LN_2)
        .collect())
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
