//! The paper's achievable rate, by Monte Carlo.

use std::f64::consts::LN_2;

use rayon::prelude::*;

use super::correlated::Laws;
use crate::beamforming::inner;
use crate::beamforming::simd::vectorised;
use crate::network::{Network, NetworkDrop, limits};
use crate::pilots::Plan;
use crate::random::{Purpose, complex_normal, stream};
use crate::training::{self, Errors, Heard};
use crate::{C64, Csi, Invalid, Watcher};

/// Draws that are worked on side by side.
pub(super) const BATCH: usize = 64;
/// Users × active sites whose laws are held at once: 400 MB. Each group of users gets the same draws.
const MOST_LAWS: usize = 25_000_000;

/// A complex number per draw of a batch.
pub(super) struct Draws {
    pub re: [f64; BATCH],
    pub im: [f64; BATCH],
}

impl FromIterator<C64> for Draws {
    #[inline(always)]
    fn from_iter<I: IntoIterator<Item = C64>>(numbers: I) -> Self {
        let mut draws = Self { re: [0.0; BATCH], im: [0.0; BATCH] };
        (0..BATCH).zip(numbers).for_each(|(draw, number)| (draws.re[draw], draws.im[draw]) = (number.re, number.im));
        draws
    }
}

/// One site's part wₖᵢ of a beam.
pub(super) struct Ray<'a> {
    /// The site's place.
    pub site: usize,
    pub weights: &'a [C64],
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
    let observed = training::observe_sites(drop, plan, csi, drop.network().roster().sites())?;
    sampled_given(drop.network(), plan, csi, &Heard::fresh(observed), beams, Sampling { draws, seed, stream: 0 }, &())
}

/// The draws of a sampled SE.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Sampling {
    pub draws: usize,
    pub seed: u64,
    /// Each slot and subcarrier has its own.
    pub stream: u64,
}

/// Whether the sites know every channel, so that each draw gives the same rates. A sparse network's far field is not known.
#[doc(hidden)]
pub fn is_certain(network: &Network, csi: Csi, known: &[Heard]) -> bool {
    csi != Csi::Estimated && known.iter().all(|site| site.doubts.is_empty()) && !network.is_sparse()
}

/// [`sampled`], given what each active site knows. It means nothing if the `watcher` stops the work.
#[doc(hidden)]
pub fn sampled_given(
    network: &Network,
    plan: &Plan,
    csi: Csi,
    known: &[Heard],
    beams: &[Vec<C64>],
    sampling: Sampling,
    watcher: &dyn Watcher,
) -> Result<Vec<f64>, Invalid> {
    let sites = network.roster().sites();
    super::check_shape(network, beams)?;
    Invalid::unless_within("‹draws›", sampling.draws, 1..=*limits::DRAWS.end())?;
    let what = "sites × users of the sampled SE (‹draws› 0 skips it)";
    Invalid::unless_within(what, sites.len() * beams.len(), 0..=limits::SITES.end() * limits::USERS.end())?;
    let draws = if is_certain(network, csi, known) { 1 } else { sampling.draws };
    if network.has_streams() {
        let nats =
            super::streams::sampled(network, (plan, csi, known), beams, Sampling { draws, ..sampling }, watcher)?;
        return Ok(super::in_se(network, plan, nats));
    }
    let mut place_of = vec![0; network.sites().len()];
    sites.iter().enumerate().for_each(|(place, &k)| place_of[k] = place);
    let rays_of = |i: usize| {
        let rays = network.beam_spans(i).map(|(k, span)| {
            let (site, weights) = (place_of[k], &beams[i][span]);
            Ray {
                site,
                weights,
                known: known[site].rows.chunks_exact(weights.len()).map(|z| inner(z, weights)).collect(),
            }
        });
        rays.collect()
    };
    let rays: Vec<Vec<Ray>> = (0..beams.len()).map(rays_of).collect();

    let correlated = (csi == Csi::Estimated && network.is_correlated()).then(|| Laws::new(network, plan, known));

    let (mut nats, mut laws) = (vec![0.0; beams.len()], Vec::new());
    let (mut rng, group) = (None, (MOST_LAWS / sites.len().max(1)).min(beams.len()).max(1));
    let batches =
        (0..beams.len()).step_by(group).flat_map(|first| (0..draws).step_by(BATCH).map(move |done| (first, done)));
    for (first, done) in batches.take_while(|_| !watcher.is_stopped()) {
        let (users, groups) = (first..beams.len().min(first + group), beams.len().div_ceil(group));
        watcher.advance("draws of the sampled SE", ((first / group * draws + done) / groups) as u64, draws as u64);
        if done == 0 {
            write_laws(network, plan, csi, known, users.clone(), &mut laws);
            rng = None;
        }
        let rng = rng.get_or_insert_with(|| stream(sampling.seed, Purpose::Sampling, sampling.stream));
        let size = BATCH.min(draws - done);
        let unit_errors =
            |&k: &usize| (0..size * network.sites()[k].antennas).map(|_| complex_normal(rng, 1.0)).collect();
        let unit_errors: Vec<Vec<C64>> = sites.iter().map(unit_errors).collect();
        // ξₖᴴwₖᵢ as `[ray][draw]`.
        let project = |ray: &Ray| {
            unit_errors[ray.site].chunks_exact(ray.weights.len()).map(|xi| inner(xi, ray.weights)).collect()
        };
        let unknown: Vec<Draws> = rays.iter().flatten().filter(|_| correlated.is_none()).map(project).collect();
        let transpose = |xi: &Vec<C64>| {
            (0..xi.len() / size).map(|n| xi[n..].iter().step_by(xi.len() / size).copied().collect()).collect()
        };
        let by_antenna: Vec<Vec<Draws>> = unit_errors.iter().filter(|_| correlated.is_some()).map(transpose).collect();

        let add_batch = |(member, nats): (usize, &mut f64)| {
            let m = first + member;
            let Some(pilot) = plan.of_user()[m] else { return };
            let laws = &laws[member * sites.len()..][..sites.len()];
            let (signal_w, interference_w) = match &correlated {
                Some(correlated) => vectorised!(|_| correlated.receive(m, &rays, &by_antenna)),
                // A wide band has a single draw for each slot and subcarrier.
                None if size == 1 => vectorised!(|_| receive::<1>(m, pilot, laws, &rays, &unknown)),
                None => vectorised!(|_| receive::<BATCH>(m, pilot, laws, &rays, &unknown)),
            };
            *nats +=
                interference_w[..size].iter().map(|rest| (signal_w / (rest + network.noise_w())).ln_1p()).sum::<f64>();
        };
        if beams.len() >= 100 {
            nats[users].par_iter_mut().enumerate().for_each(add_batch);
        } else {
            nats[users].iter_mut().enumerate().for_each(add_batch);
        }
    }
    Ok(nats.iter().map(|nats| plan.pre_log(network) * nats / (draws as f64 * LN_2)).collect())
}

/// sₖₘ and √δₖₘ as `[user][active site]`, for these `users`.
fn write_laws(
    network: &Network,
    plan: &Plan,
    csi: Csi,
    known: &[Heard],
    users: std::ops::Range<usize>,
    laws: &mut Vec<[f64; 2]>,
) {
    let sites = network.roster().sites();
    laws.resize(users.len() * sites.len(), [0.0; 2]);
    for (place, &k) in sites.iter().enumerate() {
        let Errors { scale, variance } =
            training::errors_under(csi, network, plan, k, &known[place].doubts).of_all_links(network, k);
        for (law, m) in laws[place..].iter_mut().step_by(sites.len()).zip(users.clone()) {
            *law = [scale[m], variance[m].sqrt()];
        }
    }
}

/// |ĝᴴw|² of user `m`, and all else that reaches it in each of the first draws of a batch.
#[inline(always)]
fn receive<const DRAWS: usize>(
    m: usize,
    pilot: usize,
    laws: &[[f64; 2]],
    rays: &[Vec<Ray<'_>>],
    unknown: &[Draws],
) -> (f64, [f64; BATCH]) {
    let (mut signal_w, mut interference_w, mut unknown) = (0.0, [0.0; BATCH], unknown.iter());
    for (i, beam) in rays.iter().enumerate() {
        let mut mean: C64 = beam.iter().map(|ray| ray.known[pilot] * laws[ray.site][0]).sum();
        if i == m {
            signal_w = std::mem::take(&mut mean).norm_sqr();
        }
        let (mut re, mut im) = ([mean.re; DRAWS], [mean.im; DRAWS]);
        for (ray, unit) in beam.iter().zip(&mut unknown) {
            for draw in 0..DRAWS {
                re[draw] += laws[ray.site][1] * unit.re[draw];
                im[draw] += laws[ray.site][1] * unit.im[draw];
            }
        }
        for draw in 0..DRAWS {
            interference_w[draw] += re[draw] * re[draw] + im[draw] * im[draw];
        }
    }
    (signal_w, interference_w)
}
