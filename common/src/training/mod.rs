//! Uplink training: what a site receives, and the MMSE estimates that follow from it.

mod correlated;
mod heard;
mod predictor;
mod receiver;
mod spectrum;

#[doc(hidden)]
pub use {
    correlated::Mmse,
    heard::{Band, Doubt, Heard},
    receiver::{Knowledge, Receiver},
};

use std::borrow::Cow;

use rayon::prelude::*;

use crate::network::{Network, NetworkDrop, SiteChannels, from_db};
use crate::pilots::Plan;
use crate::{C64, Csi, Invalid};

/// What one site observes, as `[pilot][antenna]`.
///
/// With estimated CSI this is z_π = Y·q_π = Σ_{m on π} √pₘ·hₘ + N·q_π, in √W (equations 2 and 5). With perfect CSI each
/// row is the channel of the one user on that pilot. The row of a pilot that nobody sends is 0.
pub fn observe(network: &Network, plan: &Plan, csi: Csi, site: usize, air: &SiteChannels) -> Result<Vec<C64>, Invalid> {
    let mut observed = vec![C64::ZERO; plan.pilots() * network.sites()[site].antennas];
    observe_into(network, plan, csi, site, air, &mut observed).map(|()| observed)
}

/// [`observe`] into a list that is 0 in the rows that nobody sends.
pub(crate) fn observe_into(
    network: &Network,
    plan: &Plan,
    csi: Csi,
    site: usize,
    air: &SiteChannels,
    observed: &mut [C64],
) -> Result<(), Invalid> {
    let antennas = network.sites()[site].antennas;
    let row = |pilot: usize| pilot * antennas..(pilot + 1) * antennas;
    let too_few = || {
        let (found, field) = (air.pilot_noise.len() / antennas, format!("sites[{site}].pilot_noise"));
        Invalid::field(field, format_args!("{found} rows"), format_args!("one per pilot, τ = {}", plan.pilots()))
    };
    let is_in_order = || network.linked(site).enumerate().all(|(link, m)| plan.of_user()[m] == Some(link));
    if csi != Csi::Estimated && air.channel.len() == observed.len() && is_in_order() {
        observed.copy_from_slice(&air.channel);
        return Ok(());
    }
    // The users with no link come in as more noise.
    let lift = (network.pilot_noise_w(site, plan.pilots()) / network.noise_w()).sqrt();
    for &pilot in plan.in_use().iter().filter(|_| csi == Csi::Estimated) {
        let noise = air.pilot_noise.get(row(pilot)).ok_or_else(too_few)?;
        observed[row(pilot)].iter_mut().zip(noise).for_each(|(entry, noise)| *entry = noise * lift);
    }
    for (m, channel) in network.linked(site).zip(air.channel.chunks_exact(antennas)) {
        let Some(pilot) = plan.of_user()[m] else { continue };
        if csi != Csi::Estimated {
            observed[row(pilot)].copy_from_slice(channel);
        } else {
            let amplitude = network.pilot_power_w()[m].sqrt();
            observed[row(pilot)].iter_mut().zip(channel).for_each(|(sum, h)| *sum += h * amplitude);
        }
    }
    Ok(())
}

/// [`observe`] for each of `sites`, on the channels of a whole drop.
pub fn observe_sites(drop: &NetworkDrop, plan: &Plan, csi: Csi, sites: &[usize]) -> Result<Vec<Vec<C64>>, Invalid> {
    /// Links from which drawing the channels is worth sharing among threads.
    const PARALLEL_LINKS: usize = 20_000;
    let of_site = |&k: &usize| observe(drop.network(), plan, csi, k, &drop.site_channels(k, plan.pilots()));
    if sites.len() * drop.network().users().len() < PARALLEL_LINKS {
        return sites.iter().map(of_site).collect();
    }
    // Collected first, so that the error is always that of the first site.
    sites.par_iter().map(of_site).collect::<Vec<_>>().into_iter().collect()
}

/// Given its observation z, a site's channel to user m is CN(sₘ·z_πₘ, δₘ·I).
pub(crate) struct Errors {
    /// sₘ per link.
    pub scale: Vec<f64>,
    /// δₘ per link, a power gain.
    pub variance: Vec<f64>,
}

/// Equations 3 and 4, for every linked user: sₘ = √pₘ·αₘ / (pₘαₘ + xₘ) and δₘ = αₘ·xₘ / (pₘαₘ + xₘ), where
/// xₘ = N₀ + Σ pα over the other users on its pilot.
fn errors(network: &Network, plan: &Plan, site: usize, noise_w: f64) -> Errors {
    let (gains, powers) = (gains_of(network, site), network.pilot_power_w());
    let (mut scale, mut variance) = (vec![0.0; gains.len()], gains.to_vec());
    let senders =
        || network.linked(site).enumerate().filter_map(|(link, m)| Some((link, powers[m], plan.of_user()[m]?)));
    // xₘ is the users before m plus the users after it. Taking m from the total would cancel.
    let mut received = vec![noise_w; plan.pilots()];
    for (link, power_w, pilot) in senders() {
        variance[link] = received[pilot];
        received[pilot] += power_w * gains[link];
    }
    received.fill(0.0);
    for (link, power_w, pilot) in senders().rev() {
        let (own, others) = (power_w * gains[link], variance[link] + received[pilot]);
        let share = gains[link] / (own + others);
        (scale[link], variance[link]) = (power_w.sqrt() * share, others * share);
        received[pilot] += own;
    }
    Errors { scale, variance }
}

/// α per link, of an idle site too.
fn gains_of(network: &Network, site: usize) -> Cow<'_, [f64]> {
    let of_idle_site = || network.sites()[site].gain_db.iter().copied().map(from_db).collect();
    if network.gains(site).is_empty() { of_idle_site() } else { network.gains(site).into() }
}

/// P = Σ pα per pilot, the mean power of what `site` observes without noise. Known channels have p = 1.
fn pilot_powers_w(network: &Network, plan: &Plan, csi: Csi, site: usize) -> Vec<f64> {
    let mut powers_w = vec![0.0; plan.pilots()];
    for (m, gain) in network.linked(site).zip(gains_of(network, site).iter()) {
        let power_w = if csi == Csi::Estimated { network.pilot_power_w()[m] } else { 1.0 };
        plan.of_user()[m].into_iter().for_each(|pilot| powers_w[pilot] += power_w * gain);
    }
    powers_w
}

/// [`errors`], or s = 1 and δ = 0 with known channels. Rows with `doubts` have no noise, and add s² times their error.
pub(crate) fn errors_under(csi: Csi, network: &Network, plan: &Plan, site: usize, doubts: &[Doubt]) -> Errors {
    let links = network.linked(site).len();
    let mut errors = match csi {
        Csi::Estimated if doubts.is_empty() => errors(network, plan, site, network.pilot_noise_w(site, plan.pilots())),
        Csi::Estimated => errors(network, plan, site, f64::MIN_POSITIVE),
        Csi::Perfect | Csi::Known => Errors { scale: vec![1.0; links], variance: vec![0.0; links] },
    };
    for (link, m) in network.linked(site).enumerate().take_while(|_| !doubts.is_empty()) {
        let error_w = plan.of_user()[m].map_or(0.0, |pilot| doubts[pilot].error_w);
        errors.variance[link] += errors.scale[link].powi(2) * error_w;
    }
    errors
}

impl Errors {
    /// These errors of `site` for every user. One with no link has s = 0 and the δ that `unlinked` gives.
    pub fn by_user(self, network: &Network, site: usize, unlinked: impl FnOnce() -> Vec<f64>) -> Self {
        if !network.is_sparse() {
            return self;
        }
        let mut all = Self { scale: vec![0.0; network.users().len()], variance: unlinked() };
        for (link, m) in network.linked(site).enumerate() {
            (all.scale[m], all.variance[m]) = (self.scale[link], self.variance[link]);
        }
        all
    }

    /// [`by_user`](Self::by_user) as it truly is: a channel with no link is unknown, so δ = α.
    pub fn of_all_links(self, network: &Network, site: usize) -> Self {
        self.by_user(network, site, || network.whole_gain_db(site).iter().copied().map(from_db).collect())
    }
}
