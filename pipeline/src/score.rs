//! What follows the protocol: quantisation, and the rates that need every site's channels.

use std::borrow::Cow;

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::pilots::Plan;
use hcran_common::quantise::{self, BlockFloat};
use hcran_common::rates::{self, Bounder, Sampling};
use hcran_common::training::{self, Heard};
use hcran_common::{C64, Invalid, Watcher};
use hcran_files::{Outcome, Quantisation};

use crate::Options;

/// What one set of beams achieves.
#[derive(Default)]
#[doc(hidden)]
pub struct Scored {
    /// Empty unless the tally [wants](crate::slots::Tally::wants_beams) them.
    pub beams: Vec<Vec<C64>>,
    /// Per site.
    pub power_w: Vec<f64>,
    /// The streams in use, per user.
    pub streams: Vec<usize>,
    /// The SE per stream.
    pub bound: Vec<f64>,
    pub realised: Option<Vec<f64>>,
    pub sampled: Option<Vec<f64>>,
    /// What quantising cost, and its integers.
    pub quantised: Option<(Quantisation, Vec<BlockFloat>)>,
}

impl Scored {
    /// These rates with the streams that their `beams` use, and with a copy of those if they are `kept`.
    pub fn with_beams(self, network: &Network, beams: &[Vec<C64>], kept: bool) -> Self {
        let streams = network.streams_used(beams).collect();
        Self { beams: if kept { beams.to_vec() } else { Vec::new() }, streams, ..self }
    }
}

/// The channels of one slot and subcarrier.
pub(crate) struct Moment<'a, F> {
    pub network: &'a Network,
    pub plan: &'a Plan,
    /// Per active site.
    pub known: &'a [Heard],
    /// h of a site.
    pub channel_of: F,
}

impl<'a, F: Fn(usize) -> Cow<'a, [C64]> + Sync> Moment<'a, F> {
    /// The three rates of `beams`, after quantising them if the options say so. A `bound` is kept unless that changes them.
    pub fn score(
        &self,
        beams: &mut [Vec<C64>],
        (bound, bounder): (Option<Vec<f64>>, &mut Bounder),
        options: &Options,
        sampling: Sampling,
        watcher: &dyn Watcher,
    ) -> Result<Scored, Invalid> {
        let Self { network, plan, known, .. } = *self;
        let mut bound_of = |beams: &[Vec<C64>]| bounder.se(network, plan, &options.settings, known, beams);
        let realised_of = |beams: &[Vec<C64>]| rates::realised_on(network, plan, &self.channel_of, beams, watcher);
        let (mut bound, mut quantised) = (bound.map_or_else(|| bound_of(beams), Ok)?, None);
        if let Some(bits) = options.weight_bits {
            let mut before = Quantisation::default();
            (before.bits, before.unquantised_sum_se_bound) = (bits, bound.iter().sum());
            before.unquantised_sum_se_realised = realised_of(beams)?.iter().sum();
            quantised = Some((before, quantise::streams(network, &options.settings, beams, bits)?));
            bound = bound_of(beams)?;
        }
        // With nothing unknown, every draw would give the bound. So would a band's true channels, if the pilots are new.
        let is_certain = rates::is_certain(network, options.settings.csi, known) && !bound.is_empty();
        let sampled = (sampling.draws > 0).then(|| match is_certain {
            true => Ok(bound.clone()),
            false => rates::sampled_given(network, plan, options.settings.csi, known, beams, sampling, watcher),
        });
        let is_true = is_certain && network.timeline().subcarriers > 1 && network.timeline().is_always_fresh();
        let realised = if is_true { bound.clone() } else { realised_of(beams)? };
        let power_w = std::mem::take(&mut bounder.power_w);
        Ok(Scored {
            realised: Some(realised),
            sampled: sampled.transpose()?,
            bound,
            quantised,
            power_w,
            ..Scored::default()
        })
    }
}

/// The plan that a result states.
pub fn plan_of(outcome: &Outcome, network: &Network) -> Result<Plan, Invalid> {
    let antennas = outcome.users.iter().flat_map(|user| {
        (0..user.antennas.unwrap_or(1)).map(|antenna| user.pilots.get(antenna).copied().or(user.pilot))
    });
    Plan::new(network, outcome.min_pilots, outcome.pilots, antennas.collect())
}

/// Scores the one design in `outcome`.
pub(crate) fn conclude(
    outcome: &mut Outcome,
    drop: &NetworkDrop,
    plan: &Plan,
    options: &Options,
) -> Result<(), Invalid> {
    let network = drop.network();
    // The realised SE alone needs no pilots, and drawing them again would be a tenth of a sweep's time.
    let sites = if options.draws > 0 || options.weight_bits.is_some() { network.roster().sites() } else { &[] };
    let known = Heard::fresh(training::observe_sites(drop, plan, options.settings.csi, sites)?);
    let moment = Moment { network, plan, known: &known, channel_of: |site| drop.near_channel(site) };
    let sampling = Sampling { draws: options.draws, seed: drop.seed(), stream: 0 };
    let mut beams = network.split_streams(outcome.beams());
    let scored =
        moment.score(&mut beams, (Some(Vec::new()), &mut Bounder::default()), options, sampling, &options.progress)?;
    if let Some((mut before, blocks)) = scored.quantised {
        before.unquantised_sum_se_bound = outcome.sum_se_bound.unwrap_or(0.0);
        (outcome.quantisation, outcome.quantised_weights) = (Some(before), blocks);
        outcome.users.iter_mut().for_each(|user| user.streams = None);
        outcome.set_beams(network, &beams, &scored.bound)?;
    }
    set_rates(outcome, scored.realised, scored.sampled);
    outcome.settings.iter_mut().for_each(|recorded| recorded.draws = Some(options.draws));
    Ok(())
}

/// Sets each user's realised and sampled SE from those of the streams, and their sums.
pub(crate) fn set_rates(outcome: &mut Outcome, realised: Option<Vec<f64>>, sampled: Option<Vec<f64>>) {
    [outcome.sum_se_realised, outcome.sum_se_sampled] = [&realised, &sampled].map(|se| Some(se.as_ref()?.iter().sum()));
    let [realised, sampled] = [realised, sampled].map(|se| Some(outcome.by_user(&se?)));
    for (m, user) in outcome.users.iter_mut().enumerate() {
        [user.se_realised, user.se_sampled] = [&realised, &sampled].map(|se| Some(se.as_ref()?[m]));
    }
}
