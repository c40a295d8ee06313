//! The [baselines](crate::beamforming::linear) in the users' space. The prices are the pilot powers, and d is N₀.

use super::four::Four;
use super::space::Space;
use super::{Cluster, Wideband};
use crate::beamforming::simd::vectorised;
use crate::network::{Network, NodeId};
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
            let of_site = Vec::from_iter((0..sites).map(|site| Four::from(noise_w(site).recip())));
            (of_site, Vec::from_iter(prices.iter().map(|price| Four::from(price.recip().min(UNSPARED)))))
        };
        let inverses = Vec::from_iter(self.clusters.iter().map(inverses_of));
        let scratch = || (Space::new(self), vec![Four::ZERO; self.users], vec![Four::ZERO; sites]);
        self.each(watcher, scratch, |(space, p, power_w), known| {
            vectorised!(|simd| {
                space.load(simd, self, known);
                for (cluster, (of_site, of_user)) in self.clusters.iter().zip(&inverses) {
                    space.solve(simd, self, cluster, [of_site, of_user]);
                    space.expand(simd, self, cluster, of_site);
                }
                for (user, p) in p.iter_mut().enumerate() {
                    let energies = space.energies[moments.links_of[user].clone()].iter();
                    let energy = energies.fold(Four::ZERO, |sum, energy| sum + *energy);
                    *p = Four::from(f64::from(network.users()[users[user]].weight > 0.0)).over(energy);
                }
                space.sum_powers(self, p, power_w);
                for (user, p) in p.iter_mut().enumerate() {
                    *p = p.over(
                        moments.sites_of(user).fold(Four::ZERO, |most, k| most.max(power_w[k] / self.limit_w(k))),
                    );
                    space.doubt += *p * 0.0;
                }
                space.beams(self, p)
            })
        })
    }
}
