//! The true cost of a pilot plan, in a form that can be updated one user at a time.

use std::ops::Range;

use crate::network::Network;
use crate::spans::consecutive;

/// A plan is better only by at least this share of the cost. Less is rounding, which differs with the units.
pub(super) const LEAST_GAIN: f64 = 1e-12;

/// The estimation error of every link, a pair of a user and a site that serves it.
///
/// A link's *load* is the power of the other users on its pilot, in units of the noise. With x = 1 + load and its own
/// received pilot power s in the same units, equation 4 is δ = α·x / (x + s).
pub(super) struct Contamination {
    /// The links of each user.
    links: Vec<Range<usize>>,
    /// The cost of each link if nothing could be estimated.
    ceiling: Vec<f64>,
    /// s, per link.
    own: Vec<f64>,
    /// `[user][link]`: the load that a user puts on a link; 0 on its own links.
    load: Vec<f64>,
}

impl Contamination {
    /// Equation 8.
    pub fn sum_mse(network: &Network) -> Self {
        let served = network.roster().users();
        let received = |k: usize, m: usize| network.pilot_power_w()[m] * network.gains(k)[m] / network.noise_w();
        let pairs: Vec<(usize, usize)> =
            served.iter().flat_map(|&m| network.users()[m].serving.iter().map(move |&k| (k, m))).collect();
        let links = consecutive(served.iter().map(|&m| network.users()[m].serving.len()));
        let loads = |m: usize| pairs.iter().map(move |&(k, owner)| if owner == m { 0.0 } else { received(k, m) });
        Self {
            links: links.collect(),
            ceiling: pairs.iter().map(|&(k, m)| network.sites()[k].antennas as f64 * network.gains(k)[m]).collect(),
            own: pairs.iter().map(|&(k, m)| received(k, m)).collect(),
            load: served.iter().flat_map(|&m| loads(m)).collect(),
        }
    }

    /// Σₘ MSEₘ / E‖gₘ‖²: a weak user's estimate counts as much as a strong one's.
    pub fn relative_mse(network: &Network) -> Self {
        let mut cost = Self::sum_mse(network);
        for links in &cost.links {
            let energy: f64 = cost.ceiling[links.clone()].iter().sum();
            cost.ceiling[links.clone()].iter_mut().for_each(|ceiling| *ceiling /= energy.max(f64::MIN_POSITIVE));
        }
        cost
    }

    pub fn link_count(&self) -> usize {
        self.own.len()
    }

    pub fn links_of(&self, user: usize) -> Range<usize> {
        self.links[user].clone()
    }

    /// The load that `user` puts on every link.
    pub fn load_from(&self, user: usize) -> &[f64] {
        &self.load[user * self.link_count()..][..self.link_count()]
    }

    /// The cost of `user`'s links, each under the load that `load` gives for it.
    #[inline]
    pub fn of_user(&self, user: usize, load: impl Fn(usize) -> f64) -> f64 {
        let of_link = |link: usize| {
            let disturbance = 1.0 + load(link).max(0.0);
            self.ceiling[link] * disturbance / (disturbance + self.own[link])
        };
        self.links_of(user).map(of_link).sum()
    }
}
