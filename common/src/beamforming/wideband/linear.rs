//! The [baselines](crate::beamforming::linear) in the users' space. The prices are the pilot powers, and d is N₀.

use super::reals::Reals;
use super::space::Space;
use super::{Cluster, Kernel, Wideband};
use crate::beamforming::simd::{Simd, with_most_lanes};
use crate::network::{Network, NodeId};
use crate::training::Heard;
use crate::{Beams, C64, Watcher};

/// 1/c of a user whom a beam does not spare. It is far beyond any SNR per watt.
const UNSPARED: f64 = 1e100;

impl Wideband<'_> {
    /// The beams of one `kind` that `node` makes on each subcarrier. The space is that of its own users.
    pub fn baseline(
        &self,
        kind: Beams,
        network: &Network,
        node: NodeId,
        watcher: &dyn Watcher,
    ) -> Vec<Option<Vec<C64>>> {
        let (users, moments, sites) = (network.roster().users_of(node), self.moments, self.rows.len());
        let inverses_of = |cluster: &Cluster| {
            let price = |user: usize| {
                let is_spared = kind != Beams::Mr && moments.sites_of(user).any(|site| cluster.sites.contains(&site));
                if is_spared { network.pilot_power_w()[users[user]] } else { 0.0 }
            };
            let prices = Vec::from_iter((0..self.users).map(price));
            let errors_w = |site: usize| self.variances(site).iter().zip(&prices).map(|(v, p)| v * p).sum::<f64>();
            let noise_w = |site: usize| network.noise_w() + if kind == Beams::Mmse { errors_w(site) } else { 0.0 };
            let of_user = prices.iter().map(|price| price.recip().min(UNSPARED));
            [(0..sites).map(|site| noise_w(site).recip()).collect(), of_user.collect()]
        };
        let inverses_w = Vec::from_iter(self.clusters.iter().map(inverses_of));
        let shares = Vec::from_iter(users.iter().map(|&m| f64::from(network.users()[m].weight > 0.0)));
        with_most_lanes!(|simd| self.each(simd, watcher, || Linear::new(self, &inverses_w, &shares)))
    }
}

struct Linear<const N: usize> {
    space: Space<N>,
    /// Per cluster: 1/d per site, and 1/c per user.
    inverses_w: Vec<[Vec<Reals<N>>; 2]>,
    /// Per user: 1 if it is to be served, and the power on its direction.
    shares: Vec<Reals<N>>,
    p: Vec<Reals<N>>,
    power_w: Vec<Reals<N>>,
}

impl<const N: usize> Linear<N> {
    fn new(node: &Wideband<'_>, inverses_w: &[[Vec<f64>; 2]], shares: &[f64]) -> Self {
        let in_every_lane = |values: &[f64]| values.iter().copied().map(Reals::from).collect();
        Self {
            space: Space::new(node),
            inverses_w: inverses_w.iter().map(|[site, user]| [in_every_lane(site), in_every_lane(user)]).collect(),
            shares: in_every_lane(shares),
            p: vec![Reals::ZERO; node.users],
            power_w: vec![Reals::ZERO; node.rows.len()],
        }
    }
}

impl<const N: usize> Kernel<N> for Linear<N> {
    type Made = Vec<C64>;

    #[inline(always)]
    fn design(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, known: [&[Heard]; N]) -> [Option<Vec<C64>>; N] {
        let (Self { space, inverses_w, shares, p, power_w }, moments) = (self, node.moments);
        space.load(simd, node, known);
        for (cluster, [of_site, of_user]) in node.clusters.iter().zip(inverses_w) {
            space.solve(simd, node, cluster, [of_site, of_user]);
            space.expand(simd, node, cluster, of_site);
        }
        for (user, p) in p.iter_mut().enumerate() {
            let mut energy = Reals::ZERO;
            for of_link in &space.energies[moments.links_of[user].clone()] {
                energy += *of_link;
            }
            *p = shares[user].over(energy);
        }
        space.sum_powers(node, p, power_w);
        for (user, p) in p.iter_mut().enumerate() {
            let mut load = Reals::ZERO;
            for site in moments.sites_of(user) {
                load = load.max(power_w[site] / node.limit_w(site));
            }
            *p = p.over(load);
            space.doubt += *p * 0.0;
        }
        space.beams(simd, node, p)
    }
}
