//! The moments of a node that holds each user's estimates in full.
//!
//! With covariances, or behind the receivers of users with several antennas, estimates on one pilot are no longer
//! parallel. So each served user counts as a pilot of its own, with z = ĥ and s = 1, and the solver sees no difference.
//! With covariances a site's variance v becomes a matrix V, as N² [packed](dense::packed) rows.

use std::ops::Range;
use std::sync::Arc;

use super::matrix::Matrix;
use super::moments::{Link, Moments, SiteMoments};
use super::simd::{unrolled, vectorised};
use crate::network::{Network, NodeId, limits};
use crate::pilots::Plan;
use crate::training::{Heard, Mmse};
use crate::{C64, Invalid, Settings, dense};

#[derive(Clone, Default)]
pub(super) struct Explicit {
    /// Per own site: its estimator, and the place and the index of each user whose estimates count.
    sites: Arc<[(Mmse, Vec<[usize; 2]>)]>,
}

impl Explicit {
    /// The estimators of `node`, and V as `[site][entry][served user]`: C where the channel is estimated, R where it is
    /// not. Unless it `is_correlated`, that is one number per site.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        (node, is_correlated): (NodeId, bool),
        known: &[Heard],
    ) -> (Self, Matrix) {
        let (users, sites) = (network.roster().users(), network.roster().sites_of(node));
        let rows_of = |k: usize| if is_correlated { network.sites()[k].antennas.pow(2) } else { 1 };
        let (mut variances, mut first) = (Matrix::zeros(sites.iter().map(|&k| rows_of(k)).sum(), users.len()), 0);
        let of_site = |(&k, known): (&usize, &Heard)| {
            let wanted = |m: usize| settings.knows_every_user() || network.serves(k, m);
            let (estimator, mut estimated) =
                (Mmse::new(network, plan, settings.csi, (k, &known.doubts), &wanted), Vec::new());
            for (place, &m) in users.iter().enumerate() {
                let is_estimated = wanted(m);
                estimated.extend(is_estimated.then_some([place, m]));
                if is_correlated {
                    let matrix = if is_estimated { estimator.error(m).into() } else { network.covariance(k, m) };
                    let entries = (first..).zip(dense::packed(&matrix, network.sites()[k].antennas));
                    entries.for_each(|(row, entry)| variances.row_mut(row)[place] = entry);
                } else {
                    variances.row_mut(first)[place] =
                        if is_estimated { estimator.error_variance(m) } else { network.gain(k, m) };
                }
            }
            first += rows_of(k);
            (estimator, estimated)
        };
        (Self { sites: sites.iter().zip(known).map(of_site).collect() }, variances)
    }

    /// Refuses a node whose estimates or covariances would be too many.
    pub fn check_size(network: &Network, node: NodeId, is_correlated: bool) -> Result<(), Invalid> {
        let antennas = network.roster().sites_of(node).iter().map(|&k| network.sites()[k].antennas);
        let entries = antennas.map(|n| if is_correlated { n * n } else { n }).sum::<usize>() * network.users().len();
        let what =
            if is_correlated { "entries of a node's covariances" } else { "site antennas × user antennas of a node" };
        Invalid::unless_within(what, entries, 0..=limits::MATRIX_ENTRIES / 5)
    }

    /// Sets each site's directions to its estimates.
    pub fn observe(&self, sites: &mut [SiteMoments], known: &[Heard]) {
        for ((site, (estimator, estimated)), known) in sites.iter_mut().zip(self.sites.iter()).zip(known) {
            for &[place, m] in estimated {
                estimator.estimate(m, &known.rows, &mut site.observed[place * site.antennas..][..site.antennas]);
            }
        }
    }
}

impl Moments {
    /// Makes these the moments of streams, from those of the `antennas`. Stream s of a user has the mean Σₐ uₐĥₐ and
    /// the variance Σₐ |uₐ|²vₐ, for its receiver u. `receivers` is `[user][stream][antenna]`, and `users` has their places.
    pub(super) fn combine(&mut self, antennas: &Self, users: &[Range<usize>], receivers: &[C64]) {
        let (mut streams, mut rest) = (Vec::with_capacity(self.users), receivers);
        for places in users {
            streams.extend(places.clone().map(|_| (places.start, rest.split_off(..places.len()).unwrap_or_default())));
        }
        vectorised!(|_| for (site, from) in self.sites.iter_mut().zip(&antennas.sites) {
            unrolled!(site.antennas, |n| for (mean, (first, receiver)) in site.observed.chunks_exact_mut(n).zip(&streams) {
                dense::combine(&from.observed[first * n..], receiver, &mut mean[..n]);
            }, 2 4 8);
        });
        for row in 0..self.variance_rows() {
            for (variance, (first, receiver)) in self.variances.row_mut(row).iter_mut().zip(&streams) {
                *variance =
                    receiver.iter().zip(&antennas.variances.row(row)[*first..]).map(|(u, v)| u.norm_sqr() * v).sum();
            }
        }
        self.by_pilot.iter_mut().for_each(|by_pilot| by_pilot.load(&self.sites));
    }

    /// Σᵢ wₖᵢwₖᵢᴴ per site, packed with the entries off the diagonal doubled. Its product with a packed V is Σᵢ wᴴVw.
    pub(super) fn sum_outer_products(&self, beams: &[C64], sums: &mut [f64]) {
        sums.fill(0.0);
        for Link { site, span, .. } in &self.links {
            dense::add_packed(&mut sums[self.sites[*site].variance_rows.clone()], 2.0, &beams[span.clone()]);
        }
        for site in &self.sites {
            sums[site.variance_rows.clone()].iter_mut().step_by(site.antennas + 1).for_each(|sum| *sum *= 0.5);
        }
    }
}
