//! What a user receives in the draws of a sampled SE, when channels have covariances.

use super::sampled::{BATCH, Draws, Ray};
use crate::beamforming::inner;
use crate::network::Network;
use crate::pilots::Plan;
use crate::training::{Heard, Mmse};
use crate::{C64, Csi};

/// h = ĥ + Lξ at each active site, with LLᴴ = C.
pub(super) struct Laws {
    estimators: Vec<Mmse>,
    /// ĥ as `[site][user][antenna]`.
    estimates: Vec<Vec<C64>>,
}

impl Laws {
    pub fn new(network: &Network, plan: &Plan, known: &[Heard]) -> Self {
        let sites = network.roster().sites();
        let estimators: Vec<_> = sites
            .iter()
            .zip(known)
            .map(|(&k, known)| Mmse::of_all_links(network, plan, Csi::Estimated, k, &known.doubts))
            .collect();
        let estimates =
            estimators.iter().zip(known).map(|(estimator, known)| estimator.estimates(&known.rows)).collect();
        Self { estimators, estimates }
    }

    /// |ĝᴴw|² of user `m`, and all else that reaches it in each draw of a batch. `unit_errors` is ξ as `[site][antenna]`.
    #[inline(always)]
    pub fn receive(&self, m: usize, rays: &[Vec<Ray<'_>>], unit_errors: &[Vec<Draws>]) -> (f64, [f64; BATCH]) {
        let (mut signal_w, mut interference_w) = (0.0, [0.0; BATCH]);
        for (i, beam) in rays.iter().enumerate() {
            let known = |ray: &Ray| inner(&self.estimates[ray.site][m * ray.weights.len()..], ray.weights);
            let mut mean: C64 = beam.iter().map(known).sum();
            if i == m {
                signal_w = std::mem::take(&mut mean).norm_sqr();
            }
            let (mut re, mut im) = ([mean.re; BATCH], [mean.im; BATCH]);
            for ray in beam {
                for (share, xi) in self.estimators[ray.site].through_error(m, ray.weights).zip(&unit_errors[ray.site]) {
                    for draw in 0..BATCH {
                        re[draw] += xi.re[draw] * share.re + xi.im[draw] * share.im;
                        im[draw] += xi.re[draw] * share.im - xi.im[draw] * share.re;
                    }
                }
            }
            (0..BATCH).for_each(|draw| interference_w[draw] += re[draw] * re[draw] + im[draw] * im[draw]);
        }
        (signal_w, interference_w)
    }
}
