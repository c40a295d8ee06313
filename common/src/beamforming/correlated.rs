//! The moments of a node whose channels have covariances.
//!
//! Estimates on one pilot are then no longer parallel. So each served user counts as a pilot of its own, with z = ĥ and
//! s = 1, and the solver sees no difference. A site's variance v becomes a matrix V, as N² [packed](dense::packed) rows.

use super::matrix::Matrix;
use super::moments::{Link, Moments, SiteMoments};
use crate::network::{Network, NodeId, limits};
use crate::pilots::Plan;
use crate::training::{Heard, Mmse};
use crate::{C64, Invalid, Model, Settings, dense};

#[derive(Default)]
pub(super) struct Correlated {
    /// Per own site.
    estimators: Vec<Mmse>,
    /// The user in each place.
    users: Vec<usize>,
}

impl Correlated {
    /// The estimators of `node`, and V as `[site][entry][served user]`: C where the channel is estimated, R where it is not.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        known: &[Heard],
    ) -> Result<(Self, Matrix), Invalid> {
        let (users, sites) = (network.roster().users(), network.roster().sites_of(node));
        let rows: usize = sites.iter().map(|&k| network.sites()[k].antennas.pow(2)).sum();
        let entries = rows * network.users().len();
        Invalid::unless_within("entries of a node's covariances", entries, 0..=limits::MATRIX_ENTRIES / 5)?;
        let estimators: Vec<_> = sites
            .iter()
            .zip(known)
            .map(|(&k, known)| Mmse::new(network, plan, settings.csi, k, &known.doubts))
            .collect();
        let (mut variances, mut first) = (Matrix::zeros(rows, users.len()), 0);
        for (&k, estimator) in sites.iter().zip(&estimators) {
            let n = network.sites()[k].antennas;
            for (place, &m) in users.iter().enumerate() {
                let is_estimated = settings.model == Model::Exact || network.served_by(k).binary_search(&m).is_ok();
                let matrix = if is_estimated { estimator.error(m) } else { network.covariance(k, m) };
                (first..).zip(dense::packed(&matrix, n)).for_each(|(row, entry)| variances.row_mut(row)[place] = entry);
            }
            first += n * n;
        }
        Ok((Self { estimators, users: users.to_vec() }, variances))
    }

    /// Sets each site's directions to its estimates.
    pub fn observe(&self, sites: &mut [SiteMoments], known: &[Heard]) {
        for ((site, estimator), known) in sites.iter_mut().zip(&self.estimators).zip(known) {
            for (estimate, &m) in site.observed.chunks_exact_mut(site.antennas).zip(&self.users) {
                estimator.estimate(m, &known.rows, estimate);
            }
        }
    }
}

impl Moments {
    /// Σᵢ wₖᵢwₖᵢᴴ per site, packed with the entries off the diagonal doubled. Its product with a packed V is Σᵢ wᴴVw.
    pub(super) fn sum_outer_products(&self, beams: &[C64], sums: &mut [f64]) {
        sums.fill(0.0);
        for Link { site, span, .. } in &self.links {
            let (beam, sums) = (&beams[span.clone()], &mut sums[self.sites[*site].variance_rows.clone()]);
            for (i, w_i) in beam.iter().enumerate() {
                sums[i * beam.len() + i] += w_i.norm_sqr();
                for (j, product) in beam[..i].iter().map(|w_j| w_i * w_j.conj() * 2.0).enumerate() {
                    sums[i * beam.len() + j] += product.re;
                    sums[j * beam.len() + i] += product.im;
                }
            }
        }
    }
}
