//! What follows the protocol: quantisation, and the rates that need every site's channels.

use hcran_common::network::NetworkDrop;
use hcran_common::pilots::Plan;
use hcran_common::{Invalid, quantise, rates};
use hcran_files::{Outcome, Quantisation};

use crate::Options;

/// Adds the realised and the sampled SE of the beams in `outcome`, after quantising them if the options say so.
pub(crate) fn score(outcome: &mut Outcome, drop: &NetworkDrop, options: &Options) -> Result<(), Invalid> {
    let (network, Options { settings, draws, progress, .. }) = (drop.network(), options);
    let pilot_of_user = outcome.users.iter().map(|user| user.pilot).collect();
    let plan = Plan::new(network, outcome.min_pilots, outcome.pilots, pilot_of_user)?;
    let mut beams = outcome.beams();
    if let Some(bits) = options.weight_bits {
        let mut before = Quantisation::default();
        before.bits = bits;
        before.unquantised_sum_se_bound = outcome.sum_se_bound.unwrap_or(0.0);
        before.unquantised_sum_se_realised = rates::realised(drop, &plan, &beams)?.iter().sum();
        (outcome.quantisation, outcome.quantised_weights) = (Some(before), quantise::beams(network, &mut beams, bits)?);
        outcome.set_beams(network, &beams, &rates::bound(drop, &plan, settings, &beams)?)?;
    }
    let realised = rates::realised(drop, &plan, &beams)?;
    outcome.sum_se_realised = Some(realised.iter().sum());
    outcome.users.iter_mut().zip(realised).for_each(|(user, se)| user.se_realised = Some(se));
    if *draws > 0 {
        let sampled = rates::sampled_watched(drop, &plan, settings.csi, &beams, *draws, drop.seed(), progress)?;
        outcome.sum_se_sampled = Some(sampled.iter().sum());
        outcome.users.iter_mut().zip(sampled).for_each(|(user, se)| user.se_sampled = Some(se));
    }
    outcome.settings.iter_mut().for_each(|recorded| recorded.draws = Some(*draws));
    Ok(())
}
