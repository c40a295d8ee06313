//! Starting beams that need no exchange.

use rand::RngExt;

use crate::beamforming::{Moments, energy};
use crate::network::from_db;
use crate::random::Purpose;
use crate::{C64, Key};

/// How far a random start may turn a user down: the spread of the gains in one cell.
const DEEPEST_DB: f64 = 60.0;
/// A site that received less than this has no direction to match.
const LEAST_ENERGY: f64 = 1e-200;

/// Matched filters, with each site's power split evenly among its users. In start 0 that is all; in a later one
/// every user is turned down by a random amount, so that other users win.
pub(crate) fn matched_filters(moments: &Moments, key: Key, start: u32, beams: &mut [C64]) {
    let mut rng = (start > 0).then(|| key.stream(Purpose::Start, u64::from(start) << 32 | moments.own.start as u64));
    for links in &moments.links_of {
        let share = rng.as_mut().map_or(1.0, |rng| from_db(-DEEPEST_DB * rng.random::<f64>()));
        for link in &moments.links[links.clone()] {
            let site = &moments.sites[link.site];
            let direction = site.direction(link.pilot);
            let power_w = share * site.max_power_w / site.links.len() as f64;
            let gain = if energy(direction) > LEAST_ENERGY { (power_w / energy(direction)).sqrt() } else { 0.0 };
            beams[link.span.clone()].iter_mut().zip(direction).for_each(|(weight, z)| *weight = z * gain);
        }
    }
}
