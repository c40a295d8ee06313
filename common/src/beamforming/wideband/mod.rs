//! Many subcarriers of a node that has more antennas than it hears users.
//!
//! All its beams lie in the span of those users' estimates, so after one Gram matrix per site the work is on M × M
//! matrices. Subcarriers share those sizes: four or eight of them fill the lanes of a vector, and the threads share out the rest.
//! A subcarrier that this cannot be trusted with gives `None`, and takes the general way.
//!
//! | File | Job |
//! |---|---|
//! | [`space`] | The algebra in the users' space |
//! | [`linear`] | The baselines |
//! | [`filling`] | The weighted sum rate at given prices |
//! | [`multipliers`] | Its step towards the power limits |
//! | [`selection`] | Its choice of users |

mod filling;
mod linear;
mod multipliers;
mod reals;
mod selection;
mod space;
#[cfg(test)]
mod tests;

pub(crate) use filling::{Filled, Goal};

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Mutex;

use super::Moments;
use super::simd::{LANES, Simd, vectorised};
use crate::network::Network;
use crate::spans::consecutive;
use crate::training::{Band, Heard};
use crate::{Settings, Watcher};

/// The most complex numbers that one subcarrier may take to hold, or one step to go through.
const LARGEST: usize = 500_000;

/// What all subcarriers of a slot share. Sites and own users are counted within the node.
pub(crate) struct Wideband<'a> {
    moments: &'a Moments,
    band: Band<'a>,
    /// M, the users whose estimates span the space, and where the node's own stand among them.
    users: usize,
    own: Range<usize>,
    /// The pilot of each, and its s and v as `[site][user]`.
    pilots: Vec<usize>,
    scales: Vec<f64>,
    variances: Vec<f64>,
    /// The antennas of each site.
    rows: Vec<Range<usize>>,
    clusters: Vec<Cluster>,
}

/// Own users that have the same sites.
struct Cluster {
    sites: Vec<usize>,
    members: Vec<usize>,
}

/// One way to design N subcarriers at once, with its scratch space. What it makes of one does not depend on N.
trait Kernel<const N: usize> {
    type Made: Send;

    fn design(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, known: [&[Heard]; N]) -> [Option<Self::Made>; N];
}

impl<'a> Wideband<'a> {
    /// Whether a design under `settings` has subcarriers enough, each with weights of its own for single antennas.
    pub fn suits(network: &Network, settings: &Settings) -> bool {
        network.timeline().subcarriers >= LANES && settings.bundle == 1 && !network.has_streams()
    }

    /// For the served users in `places`, unless the node is too crowded or too large. The `moments` are those of the
    /// first subcarrier of the `band`.
    pub fn new(moments: &'a Moments, places: Range<usize>, band: Band<'a>) -> Option<Self> {
        let by_pilot = moments.by_pilot.as_ref().filter(|_| !moments.is_correlated())?;
        let (users, sites, clusters) = (places.len(), 0..moments.sites.len(), moments.clusters());
        let rows = Vec::from_iter(consecutive(moments.sites.iter().map(|site| site.antennas)));
        let size = (clusters.len() * (sites.len() + users) * users + rows.last()?.end).saturating_mul(users);
        if size > LARGEST || moments.beam_length() < moments.own.len() * users {
            return None;
        }
        let links = || sites.clone().flat_map(|site| places.clone().map(move |place| (site, place)));
        let cluster = |members: Vec<usize>| Cluster { sites: moments.sites_of(members[0]).collect(), members };
        Some(Self {
            own: moments.own.start - places.start..moments.own.end - places.start,
            pilots: places.clone().map(|place| by_pilot.pilot_of(place)).collect(),
            scales: links().map(|(site, place)| moments.scale(site, place)).collect(),
            variances: links().map(|(site, place)| moments.variance(site, 0, place)).collect(),
            clusters: clusters.into_iter().map(cluster).collect(),
            moments,
            band,
            users,
            rows,
        })
    }

    fn variances(&self, site: usize) -> &[f64] {
        &self.variances[site * self.users..][..self.users]
    }

    fn limit_w(&self, site: usize) -> f64 {
        self.moments.sites[site].max_power_w
    }

    /// What a `kernel` makes of each subcarrier. Each thread has its own, and takes the next N when it is free.
    fn each<const N: usize, K: Kernel<N>>(
        &self,
        simd: impl Simd<N>,
        watcher: &dyn Watcher,
        kernel: impl Fn() -> K + Sync + Send,
    ) -> Vec<Option<K::Made>> {
        let subcarriers = Vec::from_iter(self.band.subcarriers());
        debug_assert!(
            subcarriers.iter().all(|known| known.iter().zip(subcarriers[0]).all(|(a, b)| a.doubts == b.doubts))
        );
        let mut made = Vec::from_iter(subcarriers.iter().map(|_| None));
        let groups = Mutex::new(subcarriers.chunks(N).zip(made.chunks_mut(N)));
        let next = || groups.lock().ok()?.next().filter(|_| !watcher.is_stopped());
        let work = || {
            let mut kernel = LazyCell::new(&kernel);
            while let Some((known, made)) = next() {
                // A last, short group reads its last subcarrier again.
                let lanes = std::array::from_fn(|lane| known[lane.min(known.len() - 1)]);
                let designs = vectorised!(simd, |simd| kernel.design(simd, self, lanes));
                made.iter_mut().zip(designs).for_each(|(made, design)| *made = design);
            }
        };
        rayon::in_place_scope(|scope| {
            (1..rayon::current_num_threads().min(subcarriers.len().div_ceil(N))).for_each(|_| scope.spawn(|_| work()));
            work();
        });
        made
    }
}
