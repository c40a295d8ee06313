//! The true cost of a pilot plan, in a form that can be updated one user at a time.

use std::ops::Range;

use super::Task;
use crate::C64;
use crate::beamforming::inner;
use crate::dense::{self, Cholesky};
use crate::network::Network;
use crate::spans::consecutive;

/// A plan is better only by at least this share of the cost. Less is rounding, which differs with the units.
pub(super) const LEAST_GAIN: f64 = 1e-12;

/// The estimation error of every link, a pair of a user and a site that serves it.
///
/// A link's *load* is the power of the other users on its pilot, in units of the noise. With x = 1 + load and its own
/// received pilot power s in the same units, equation 4 is δ = α·x / (x + s). With covariances X and S are
/// matrices, the error is α·tr(S(X + S)⁻¹X)/tr S per antenna, and a load has N² [entries](dense::packed).
pub(super) struct Contamination {
    /// The links of each user.
    links: Vec<Range<usize>>,
    /// The cost of each link if nothing could be estimated.
    ceiling: Vec<f64>,
    /// s, per entry.
    own: Vec<f64>,
    /// With covariances, the entries of each link. Without, each link is one entry.
    entries: Vec<Range<usize>>,
    /// `[user][entry]`: the load that a user puts on a link; 0 on its own links.
    load: Vec<f64>,
}

/// N·α of each link of `user`: its error if nothing could be estimated. With `is_relative` they are shares of their sum.
pub(super) fn ceilings(network: &Network, user: usize, is_relative: bool) -> impl Iterator<Item = f64> {
    let of_site = move |&k: &usize| network.sites()[k].antennas as f64 * network.gain(k, user);
    let energies = network.users()[user].serving.iter().map(of_site);
    let unit = if is_relative { energies.clone().sum::<f64>().max(f64::MIN_POSITIVE) } else { 1.0 };
    energies.map(move |energy| energy / unit)
}

impl Contamination {
    /// Equation 8, or with `is_relative` Σₘ MSEₘ / E‖gₘ‖².
    pub fn new(task: &Task<'_>, is_relative: bool) -> Self {
        let (network, served) = (task.network, task.network.roster().users());
        let received = |k: usize, m: usize| {
            network.pilot_power_w()[m] * network.gain(k, m) / network.pilot_noise_w(k, task.pilots)
        };
        let pairs: Vec<(usize, usize)> =
            served.iter().flat_map(|&m| network.users()[m].serving.iter().map(move |&k| (k, m))).collect();
        let links = consecutive(served.iter().map(|&m| network.users()[m].serving.len()));
        let loads = |m: usize| pairs.iter().map(move |&(k, owner)| if owner == m { 0.0 } else { received(k, m) });
        let ceiling = served.iter().flat_map(|&m| ceilings(network, m, is_relative)).collect();
        if network.is_correlated() {
            return Self::correlated(task, &pairs, links.collect(), ceiling);
        }
        Self {
            links: links.collect(),
            ceiling,
            entries: Vec::new(),
            own: pairs.iter().map(|&(k, m)| received(k, m)).collect(),
            load: served.iter().flat_map(|&m| loads(m)).collect(),
        }
    }

    fn correlated(task: &Task<'_>, pairs: &[(usize, usize)], links: Vec<Range<usize>>, ceiling: Vec<f64>) -> Self {
        let network = task.network;
        let received = |k: usize, m: usize, share: f64| -> Vec<f64> {
            let scale = share * network.pilot_power_w()[m] / network.pilot_noise_w(k, task.pilots);
            dense::packed(&network.covariance(k, m), network.sites()[k].antennas).map(|entry| scale * entry).collect()
        };
        let loads = |m: usize| pairs.iter().flat_map(move |&(k, owner)| received(k, m, f64::from(owner != m)));
        Self {
            links,
            ceiling,
            own: pairs.iter().flat_map(|&(k, m)| received(k, m, 1.0)).collect(),
            entries: consecutive(pairs.iter().map(|&(k, _)| network.sites()[k].antennas.pow(2))).collect(),
            load: network.roster().users().iter().flat_map(|&m| loads(m)).collect(),
        }
    }

    pub fn entry_count(&self) -> usize {
        self.own.len()
    }

    /// The cost of `user`'s links if nothing could be estimated.
    pub fn ceiling_of(&self, user: usize) -> f64 {
        self.ceiling[self.links[user].clone()].iter().sum()
    }

    /// The load that `user` puts on every entry.
    pub fn load_from(&self, user: usize) -> &[f64] {
        &self.load[user * self.entry_count()..][..self.entry_count()]
    }

    /// The cost of `user`'s links, under the `load` of each entry.
    #[inline]
    pub fn of_user(&self, user: usize, load: impl Fn(usize) -> f64) -> f64 {
        if !self.entries.is_empty() {
            return self.links[user].clone().map(|link| self.of_correlated_link(link, &load)).sum();
        }
        let of_link = |link: usize| {
            let disturbance = 1.0 + load(link).max(0.0);
            self.ceiling[link] * disturbance / (disturbance + self.own[link])
        };
        self.links[user].clone().map(of_link).sum()
    }

    /// With LLᴴ = X + S, tr(S(X + S)⁻¹X) = Σⱼ (L⁻¹sⱼ)ᴴ(L⁻¹xⱼ) over their columns.
    fn of_correlated_link(&self, link: usize, load: &dyn Fn(usize) -> f64) -> f64 {
        let (first, n) = (self.entries[link].start, self.entries[link].len().isqrt());
        let mut matrices = vec![C64::ZERO; 3 * n * n];
        let (total, columns) = matrices.split_at_mut(n * n);
        let (own, others) = columns.split_at_mut(n * n);
        for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            let s = dense::unpacked(|entry| self.own[first + entry], n, i, j);
            let x = dense::unpacked(|entry| load(first + entry), n, i, j) + f64::from(i == j);
            (total[i * n + j], own[j * n + i], others[j * n + i]) = (x + s, s, x);
            (own[i * n + j], others[i * n + j]) = (s.conj(), x.conj());
        }
        let (factor, power) = (Cholesky::new(total, n), dense::trace(own, n));
        own.chunks_exact_mut(n).chain(others.chunks_exact_mut(n)).for_each(|column| factor.forward(column));
        if power > 0.0 { self.ceiling[link] * inner(own, others).re / power } else { 0.0 }
    }
}
