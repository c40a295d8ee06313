//! The best linear precoder on the channels of a result.

use std::time::Duration;

use hcran_common::rounds::Ending;
use hcran_common::{Beams, Csi};
use hcran_files::{Baseline, Input, Outcome};

use crate::{Error, Options};

/// Adds that to an `outcome` whose options ask for it, unless it has no realised SE or its work is stopped.
#[doc(hidden)]
pub fn compare(mut outcome: Outcome, input: &Input, options: &Options) -> Outcome {
    if !options.compare || outcome.sum_se_realised.is_none() || outcome.ending == Some(Ending::Interrupted) {
        return outcome;
    }
    if outcome.timeline.is_some_and(|timeline| outcome.slots.len() < timeline.slots) {
        outcome.warnings.push("there is no baseline to compare with, since the slots were cut short".to_owned());
    } else {
        match best(input, options) {
            Ok(baseline) => outcome.baseline = baseline,
            Err(Error::Interrupted) => {}
            Err(error) => outcome.warnings.push(format!("there is no baseline to compare with: {error}")),
        }
    }
    outcome
}

/// With several user antennas each precoder is tried with 1, 2, 4 and so on streams, since all of them may be too many.
fn best(input: &Input, asked: &Options) -> Result<Option<Baseline>, Error> {
    let network = input.drop.network();
    let antennas = network.layout().users.iter().map(|user| user.antennas as u32).max().unwrap_or(1);
    let most = asked.settings.streams.map_or(antennas, |streams| streams.min(antennas));
    let counts = (0..).map(|doublings| 1 << doublings).take_while(|&count| count < most).chain([most]);
    let has_errors = asked.settings.csi == Csi::Estimated || !network.timeline().is_always_fresh();
    // With no error to allow for, MMSE is RZF.
    let kinds = [Beams::Mr, Beams::Rzf].into_iter().chain(has_errors.then_some(Beams::Mmse));

    let mut options = Options {
        compare: false,
        deadline: None,
        draws: 0,
        keep_slot_beams: false,
        backhaul_delay: Duration::ZERO,
        ..asked.clone()
    };
    options.settings.estimator = Some(asked.settings.estimator_in_force());
    let mut best: Option<Baseline> = None;
    for (streams, beams) in counts.flat_map(|count| kinds.clone().map(move |beams| (count, beams))) {
        (options.settings.beams, options.settings.streams) = (beams, (antennas > 1).then_some(streams));
        options.settings = options.settings.without_idle_settings();
        let users = crate::solve(input, &options)?.users;
        options.progress.check()?;
        let se_realised = users.iter().map(|user| user.se_realised.unwrap_or(0.0)).collect();
        let tried = Baseline::new(beams, options.settings.streams, se_realised);
        best = best.filter(|best| best.sum_se_realised >= tried.sum_se_realised).or(Some(tried));
    }
    Ok(best)
}
