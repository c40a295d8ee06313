//! The SE of given beams, per user in bit/s/Hz with the pre-log. These need every site's channels, so they run
//! after the protocol has ended.

mod sampled;

pub use sampled::sampled;
#[doc(hidden)]
pub use sampled::sampled_watched;

use std::f64::consts::LN_2;

use crate::beamforming::{Moments, inner};
use crate::network::{Network, NetworkDrop};
use crate::pilots::Plan;
use crate::{C64, Invalid, Settings, training};

/// Theorem 1 under the model of `settings`: log₂(1 + |ĝᴴw|² / J).
pub fn bound(drop: &NetworkDrop, plan: &Plan, settings: &Settings, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    let (network, roster) = (drop.network(), drop.network().roster());
    check_shape(network, beams)?;
    let (mut signal, mut disturbance_w) = (Vec::new(), vec![network.noise_w(); roster.users().len()]);
    for node in roster.nodes() {
        let observed = training::observe_sites(drop, plan, settings.csi, roster.sites_of(node))?;
        let moments = Moments::new(network, plan, settings, node, observed)?;
        let own: Vec<C64> = roster.users_of(node).iter().flat_map(|&m| &beams[m]).copied().collect();
        let mut effects = moments.silence();
        moments.apply(&own, 0..disturbance_w.len(), &mut effects);
        disturbance_w.iter_mut().zip(&effects.leaks_w).for_each(|(sum, leak)| *sum += leak);
        signal.extend(effects.signal);
    }
    let mut se = vec![0.0; beams.len()];
    for ((&m, signal), disturbance_w) in roster.users().iter().zip(signal).zip(disturbance_w) {
        se[m] = plan.pre_log(network) * (signal.norm_sqr() / disturbance_w).ln_1p() / LN_2;
    }
    Ok(se)
}

/// log₂(1 + SINR) on the true channels, with SINRₘ = |gₘₘᴴwₘ|² / (Σ_{i ≠ m} |gᵢₘᴴwᵢ|² + N₀).
pub fn realised(drop: &NetworkDrop, plan: &Plan, beams: &[Vec<C64>]) -> Result<Vec<f64>, Invalid> {
    let network = drop.network();
    check_shape(network, beams)?;
    let (mut signal_w, mut disturbance_w) = (vec![0.0; beams.len()], vec![network.noise_w(); beams.len()]);
    let mut channels = vec![None; network.sites().len()];
    let mut amplitudes = vec![C64::ZERO; beams.len()];
    for (i, beam) in beams.iter().enumerate() {
        amplitudes.fill(C64::ZERO);
        for (k, span) in network.beam_spans(i) {
            let channel = channels[k].get_or_insert_with(|| drop.channel(k));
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
