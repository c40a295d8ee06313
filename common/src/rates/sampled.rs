//! The paper's achievable rate, by Monte Carlo.

use std::f64::consts::LN_2;

use rayon::prelude::*;

use crate::beams::inner;
use crate::network::{NetworkDrop, limits};
use crate::pilots::Plan;
use crate::random::{Purpose, complex_normal, stream};
use crate::training::{self, Errors};
use crate::{C64, Csi, Invalid};

/// Draws that are worked on side by side.
const BATCH: usize = 50;

/// One site's part wₖᵢ of a beam.
struct Ray<'a> {
    /// The site's slot.
    site: usize,
    weights: &'a [C64],
    /// zₖ,πᴴwₖᵢ per pilot.
    known: Vec<C64>,
}

/// Equations 16 and 17, averaged over `draws` channels hₖₘ = ĥₖₘ + √δₖₘ·ξₖ given all received pilots, ξₖ ~ CN(0, I).
///
/// One ξₖ serves every user in a draw. Each user's channel still has its exact law, which is all that its mean needs.
pub fn sampled(
    drop: &NetworkDrop,
    plan: &Plan,
    csi: Csi,
    beams: &[Vec<C64>],
    draws: usize,
    seed: u64,
) -> Result<Vec<f64>, Invalid> {
    let (network, sites) = (drop.network(), drop.network().roster().sites());
    super::check_shape(network, beams)?;
    Invalid::unless_within("draws", draws, 1..=*limits::DRAWS.end())?;
    let draws = if csi == Csi::Perfect { 1 } else { draws };
    let observed = training::observe_sites(drop, plan, csi, sites)?;
    let errors: Vec<Errors> = sites.iter().map(|&k| training::errors_under(csi, network, plan, k)).collect();
    let mut slot_of = vec![0; network.sites().len()];
    sites.iter().enumerate().for_each(|(slot, &k)| slot_of[k] = slot);
    let rays_of = |i: usize| {
        let rays = network.beam_spans(i).map(|(k, span)| {
            let (site, weights) = (slot_of[k], &beams[i][span]);
            Ray {
                site,
                weights,
                known: observed[site].chunks_exact(weights.len()).map(|z| inner(z, weights)).collect(),
            }
        });
        rays.collect()
    };
    let rays: Vec<Vec<Ray>> = (0..beams.len()).map(rays_of).collect();

    let mut nats = vec![0.0; beams.len()];
    let mut rng = stream(seed, Purpose::Sampling, 0);
    for size in (0..draws).step_by(BATCH).map(|done| BATCH.min(draws - done)) {
        let unit_errors =
            |&k: &usize| (0..size * network.sites()[k].antennas).map(|_| complex_normal(&mut rng, 1.0)).collect();
        let unit_errors: Vec<Vec<C64>> = sites.iter().map(unit_errors).collect();
        // ξₖᴴwₖᵢ as `[ray][draw]`.
        let project = |ray: &Ray| {
            unit_errors[ray.site].chunks_exact(ray.weights.len()).map(|xi| inner(xi, ray.weights)).collect()
        };
        let unknown: Vec<Vec<C64>> = rays.iter().flatten().map(project).collect();

        let add_batch = |(m, nats): (usize, &mut f64)| {
            let Some(pilot) = plan.of_user()[m] else { return };
            let (mut signal_w, mut disturbance_w) = (0.0, [network.noise_w(); BATCH]);
            let mut unknown = unknown.iter();
            for (i, beam) in rays.iter().enumerate() {
                let mean: C64 = beam.iter().map(|ray| ray.known[pilot] * errors[ray.site].scale[m]).sum();
                let mut amplitudes = [if i == m { C64::ZERO } else { mean }; BATCH];
                for (ray, unknown) in beam.iter().zip(&mut unknown) {
                    let deviation = errors[ray.site].variance[m].sqrt();
                    amplitudes.iter_mut().zip(unknown).for_each(|(amplitude, unit)| *amplitude += unit * deviation);
                }
                disturbance_w.iter_mut().zip(&amplitudes).for_each(|(sum, amplitude)| *sum += amplitude.norm_sqr());
                if i == m {
                    signal_w = mean.norm_sqr();
                }
            }
            *nats += disturbance_w[..size].iter().map(|rest| (signal_w / rest).ln_1p()).sum::<f64>();
        };
        if beams.len() >= 100 {
            nats.par_iter_mut().enumerate().for_each(add_batch);
        } else {
            nats.iter_mut().enumerate().for_each(add_batch);
        }
    }
    Ok(nats.iter().map(|nats| plan.pre_log(network) * nats / (draws as f64 * LN_2)).collect())
}
