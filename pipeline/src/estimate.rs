//! The sites' estimates, for another algorithm to start from.

use hcran_common::network::{Air, Network, NetworkDrop, Site};
use hcran_common::pilots::Plan;
use hcran_common::training::Estimator;
use hcran_common::{C64, Csi, Invalid};
use hcran_files::{Estimates, Input};

use crate::slots::{MOST_KEPT_ENTRIES, check_kept_entries};
use crate::{Error, Options, prepare, stage1_of};

/// Stage I and training: what every site, idle ones too, then knows of every user.
pub fn estimate(input: &Input, options: &Options) -> Result<Estimates, Error> {
    let input = &*prepare(input, options)?;
    check_estimates(&input.drop, options.settings.csi).map_err(|error| error.within(input.name()))?;
    let (plan, _) = stage1_of(input, options)?;
    let estimates = estimates_of(&input.drop, &plan, options.settings.csi, input.drop.network().timeline().slots);
    Ok(estimates.map_err(|error| error.within(input.name()))?)
}

/// Refuses a drop whose estimates are too many to keep.
#[doc(hidden)]
pub fn check_estimates(drop: &NetworkDrop, csi: Csi) -> Result<(), Invalid> {
    let network = drop.network();
    check_kept_entries(network)?;
    Air::check_size(drop, 0..network.sites().len())?;
    let antennas = || network.sites().iter().map(|site| site.antennas);
    let entries = antennas().max().unwrap_or(0) * antennas().sum::<usize>() * network.users().len();
    let entries = if has_error_covariances(network, csi) { entries } else { 0 };
    Invalid::unless_within("entries of the errors' covariances", entries, 0..=MOST_KEPT_ENTRIES)
}

fn has_error_covariances(network: &Network, csi: Csi) -> bool {
    csi == Csi::Estimated && network.sites().iter().any(|site| site.covariance.is_some())
}

/// Those of the first `slots`.
#[doc(hidden)]
pub fn estimates_of(drop: &NetworkDrop, plan: &Plan, csi: Csi, slots: usize) -> Result<Estimates, Invalid> {
    let (network, mut estimates) = (drop.network(), Estimates::default());
    let (users, subcarriers) = (network.users().len(), network.timeline().subcarriers);
    check_estimates(drop, csi)?;
    let sites: Vec<usize> = (0..network.sites().len()).collect();
    let estimators: Vec<Estimator> = sites.iter().map(|&k| Estimator::of_all_links(network, plan, csi, k)).collect();
    let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, plan.pilots())))?;
    for (slot, subcarrier) in (0..slots).flat_map(|slot| (0..subcarriers).map(move |subcarrier| (slot, subcarrier))) {
        air.tune(network, slot, subcarrier);
        air.listen(network, plan, csi)?;
        for (k, site) in network.sites().iter().enumerate() {
            let is_known = csi != Csi::Estimated && !network.is_sparse();
            let channel = if is_known { air.channel(k).to_vec() } else { estimators[k].estimates(&air.observed()[k]) };
            estimates.channel.extend((0..site.antennas).flat_map(|n| channel[n..].iter().step_by(site.antennas)));
        }
    }
    let extent = if network.timeline().is_single() { &[][..] } else { &[slots, subcarriers] };
    estimates.shape = [extent, &[network.sites().iter().map(|site| site.antennas).sum(), users]].concat();

    let links = || sites.iter().flat_map(|&k| (0..users).map(move |m| (k, m)));
    estimates.error_variance = links().map(|(k, m)| estimators[k].error_variance(m)).collect();
    estimates.serving = links().map(|(k, m)| network.users()[m].serving.contains(&k)).collect();
    estimates.max_power_w = sites.iter().map(|&k| network.max_power_w(k)).collect();
    (estimates.noise_w, estimates.pre_log) = (network.noise_w(), plan.pre_log(network));
    if has_error_covariances(network, csi) {
        let widest = network.sites().iter().map(|site| site.antennas).max().unwrap_or(0);
        let of_site = |(site, estimator): (&Site, &Estimator)| {
            let (n, errors): (_, Vec<_>) = (site.antennas, (0..users).map(|m| estimator.error(m)).collect());
            let places = (0..n).flat_map(|i| (0..widest).map(move |j| (i, j)));
            let entries = places
                .flat_map(|(i, j)| errors.iter().map(move |error| if j < n { error[i * n + j] } else { C64::ZERO }));
            entries.collect::<Vec<_>>()
        };
        estimates.error_covariance = Some(network.sites().iter().zip(&estimators).flat_map(of_site).collect());
    }
    Ok(estimates)
}
