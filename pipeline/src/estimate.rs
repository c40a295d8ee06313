//! The sites' estimates, for another algorithm to start from.

use std::ops::{Add, Div, Sub};

use hcran_common::network::{Air, Network, NetworkDrop, Site};
use hcran_common::pilots::Plan;
use hcran_common::training::Mmse;
use hcran_common::{C64, Csi, Invalid, Settings};
use hcran_files::{Estimates, Input};

use crate::slots::{MOST_KEPT_ENTRIES, Sounder, check_kept_entries};
use crate::{Error, Options, prepare, stage1_of};

/// Stage I and training: what every site, idle ones too, then knows of every user.
pub fn estimate(input: &Input, options: &Options) -> Result<Estimates, Error> {
    let input = &*prepare(input, options)?;
    check_estimates(&input.drop, &options.settings).map_err(|error| error.within(input.name()))?;
    let (plan, _) = stage1_of(input, options)?;
    let estimates = estimates_of(&input.drop, &plan, &options.settings, input.drop.network().timeline().slots);
    Ok(estimates.map_err(|error| error.within(input.name()))?)
}

/// Refuses a drop whose estimates are too many to keep.
#[doc(hidden)]
pub fn check_estimates(drop: &NetworkDrop, settings: &Settings) -> Result<(), Invalid> {
    let (network, csi) = (drop.network(), settings.csi);
    if settings.replan_every.is_some() {
        return Err(Invalid::new(
            "estimates come with one error and one set of clusters, which ‹replan_every› would change",
        ));
    }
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

/// Those of the first `slots`. An error that changes from slot to slot is given as its mean.
#[doc(hidden)]
pub fn estimates_of(drop: &NetworkDrop, plan: &Plan, settings: &Settings, slots: usize) -> Result<Estimates, Invalid> {
    let (network, csi, mut estimates) = (drop.network(), settings.csi, Estimates::default());
    let (users, subcarriers) = (network.users().len(), network.timeline().subcarriers);
    check_estimates(drop, settings)?;
    let sites: Vec<usize> = (0..network.sites().len()).collect();
    let links = || sites.iter().flat_map(|&k| (0..users).map(move |m| (k, m)));
    let (mut sounder, mut estimators, mut doubts) =
        (Sounder::new(drop, plan, settings, &sites)?, Vec::new(), Vec::new());
    let (mut variances, mut covariances) = (Vec::new(), Vec::new());
    for slot in 0..slots {
        let frame = sounder.frame(slot)?;
        let now = Vec::from_iter(frame.known.expected[0].iter().map(|site| site.doubts.clone()));
        if std::mem::replace(&mut doubts, now) != doubts {
            estimators = sites.iter().map(|&k| Mmse::of_all_links(network, plan, csi, k, &doubts[k])).collect();
            variances = links().map(|(k, m)| estimators[k].error_variance(m)).collect();
            covariances =
                if has_error_covariances(network, csi) { error_covariances(network, &estimators) } else { Vec::new() };
        }
        fold_in(&mut estimates.error_variance, &variances, slot);
        fold_in(estimates.error_covariance.get_or_insert_default(), &covariances, slot);
        for (subcarrier, (known, channels)) in frame.known.expected.iter().zip(&frame.channels).enumerate() {
            for (k, site) in network.sites().iter().enumerate() {
                let is_known = csi != Csi::Estimated && !network.is_sparse() && network.timeline().is_always_fresh();
                let channel = match is_known {
                    true => drop.channel_around(k, [slot, subcarrier], &channels[k]),
                    false => estimators[k].estimates(&known[k].rows).into(),
                };
                estimates.channel.extend((0..site.antennas).flat_map(|n| channel[n..].iter().step_by(site.antennas)));
            }
        }
    }
    let extent = if network.timeline().is_single() { &[][..] } else { &[slots, subcarriers] };
    estimates.shape = [extent, &[network.sites().iter().map(|site| site.antennas).sum(), users]].concat();
    estimates.error_covariance.take_if(|covariances| covariances.is_empty());
    estimates.serving = links().map(|(k, m)| network.users()[m].serving.contains(&k)).collect();
    estimates.max_power_w = sites.iter().map(|&k| network.max_power_w(k)).collect();
    (estimates.noise_w, estimates.pre_log) = (network.noise_w(), plan.pre_log(network));
    Ok(estimates)
}

/// Makes the `means` of so many `earlier` slots those of one more.
fn fold_in<T>(means: &mut Vec<T>, values: &[T], earlier: usize)
where
    T: Copy + Default + Add<Output = T> + Sub<Output = T> + Div<f64, Output = T>,
{
    means.resize(values.len(), T::default());
    means.iter_mut().zip(values).for_each(|(mean, &value)| *mean = *mean + (value - *mean) / (earlier + 1) as f64);
}

/// As in [`Estimates::error_covariance`].
fn error_covariances(network: &Network, estimators: &[Mmse]) -> Vec<C64> {
    let widest = network.sites().iter().map(|site| site.antennas).max().unwrap_or(0);
    let of_site = |(site, estimator): (&Site, &Mmse)| {
        let (n, errors): (_, Vec<_>) =
            (site.antennas, (0..network.users().len()).map(|m| estimator.error(m)).collect());
        let places = (0..n).flat_map(|i| (0..widest).map(move |j| (i, j)));
        let entries =
            places.flat_map(|(i, j)| errors.iter().map(move |error| if j < n { error[i * n + j] } else { C64::ZERO }));
        entries.collect::<Vec<_>>()
    };
    network.sites().iter().zip(estimators).flat_map(of_site).collect()
}
