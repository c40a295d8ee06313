//! The one path from an input to a result: Stage I, Stage II, then the rates that need every channel.
//!
//! The `hcran` crate offers it to users. Sweeps call it for each drop, and a run over gRPC replaces only Stage II.

mod baseline;
mod engine;
mod error;
mod estimate;
mod evaluate;
mod matrices;
mod options;
mod progress;
mod score;
#[doc(hidden)]
pub mod slots;

pub use baseline::compare;
pub use engine::{Engine, Observation};
pub use error::Error;
pub use estimate::{check_estimates, estimate, estimates_of};
pub use evaluate::evaluate;
pub use options::Options;
pub use progress::{Progress, Step};

use std::borrow::Cow;
use std::time::Instant;

use hcran_common::network::{Network, Timeline};
use hcran_common::pilots::{self, Plan};
use hcran_common::rounds::{Ensemble, Referee};
use hcran_common::{Invalid, Key, Settings};
use hcran_files::{Input, Outcome, Overrides};

/// The keys on which it depends whether an imported link is dead.
const SNR_KEYS: [&str; 3] = ["noise_dbm", "rue_pilot_dbm", "bue_pilot_dbm"];

/// Stage I alone: assigns the pilots.
pub fn schedule(input: &Input, options: &Options) -> Result<Outcome, Error> {
    let input = &*prepare(input, options)?;
    let (_, mut outcome) = stage1_of(input, options)?;
    record_input(&mut outcome, input);
    Ok(outcome)
}

/// Both stages in this process, and the three rates of the beams. A drop with several slots or subcarriers gets
/// beams for each.
pub fn solve(input: &Input, options: &Options) -> Result<Outcome, Error> {
    let input = &*prepare(input, options)?;
    let (network, settings) = (input.drop.network(), &options.settings);
    let (plan, mut outcome) = stage1_of(input, options)?;
    if slots::apply(network, settings) {
        slots::solve(&input.drop, &plan, options, &mut outcome).map_err(|error| error.within(input.name()))?;
        record_input(&mut outcome, input);
        return Ok(compare(outcome, input, options));
    }

    let began = Instant::now();
    let ensemble = Ensemble::new(&input.drop, &plan, settings, Key::new(input.drop.seed()));
    let ensemble = ensemble.map_err(|error| error.within(input.name()))?;
    let deadline = options.deadline.and_then(|deadline| Instant::now().checked_add(deadline));
    let watcher = options.progress.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
    let design = ensemble.run(network, Referee::new(network, &plan, settings), &watcher)?;
    options.progress.check()?;
    outcome.seconds.stage2 = Some(began.elapsed().as_secs_f64());
    outcome.set_design(network, design)?;
    conclude(outcome, input, options)
}

/// Stage I on gains alone: the plan, and a result with its fields.
#[doc(hidden)]
pub fn stage1(network: &Network, settings: &Settings, key: Key, progress: &Progress) -> Result<(Plan, Outcome), Error> {
    let (began, network) = (Instant::now(), &*network.linked_for(settings)?);
    let plan = pilots::schedule_watched(network, settings, key, progress)?;
    progress.check()?;
    let seconds = began.elapsed().as_secs_f64();
    let mut outcome = Outcome::new(network, settings, &plan);
    outcome.seconds.stage1 = seconds;
    if !Plan::is_fixed(network) && network.users().iter().any(|user| user.pilot.is_some()) {
        outcome.warnings.push("only some served users have a pilot, so all are scheduled anew".to_owned());
    }
    Ok((plan, outcome))
}

/// Completes the result of Stage II from the whole drop.
#[doc(hidden)]
pub fn conclude(mut outcome: Outcome, input: &Input, options: &Options) -> Result<Outcome, Error> {
    record_input(&mut outcome, input);
    let plan = score::plan_of(&outcome, input.drop.network())?;
    score::conclude(&mut outcome, &input.drop, &plan, options).map_err(|error| error.within(input.name()))?;
    options.progress.check().map(|()| compare(outcome, input, options))
}

/// Checks the options, and gives the input their clusters and links.
#[doc(hidden)]
pub fn prepare<'a>(input: &'a Input, options: &Options) -> Result<Cow<'a, Input>, Invalid> {
    options.check()?;
    check_timeline(input.drop.network(), &options.settings).map_err(|error| error.within(input.name()))?;
    input.clustered(&options.settings)
}

/// Refuses slots in which no pilot is ever used, and a bundle with nothing to join.
#[doc(hidden)]
pub fn check_timeline(network: &Network, settings: &Settings) -> Result<(), Invalid> {
    let Timeline { slots, csi_delay, .. } = *network.timeline();
    if csi_delay >= slots {
        let expected = format_args!("less than the {slots} slots, or no pilot is ever used");
        return Err(Invalid::field("csi_delay", csi_delay, expected));
    }
    if settings.replan_every.is_some() && slots == 1 {
        return Err(Invalid::new(
            "‹replan_every› makes no sense on one slot; set slots, or import with ‹realisation› all",
        ));
    }
    check_bundle(network, settings)
}

fn check_bundle(network: &Network, settings: &Settings) -> Result<(), Invalid> {
    if settings.bundle > 1 && network.timeline().subcarriers == 1 {
        return Err(Invalid::new(
            "a ‹bundle› makes no sense on one subcarrier; import the channels with ‹subcarrier› all",
        ));
    }
    Ok(())
}

fn stage1_of(input: &Input, options: &Options) -> Result<(Plan, Outcome), Error> {
    stage1(input.drop.network(), &options.settings, Key::new(input.drop.seed()), &options.progress)
        .map_err(|error| error.within(input.name()))
}

/// Records in the result what it was computed from.
#[doc(hidden)]
pub fn record_input(outcome: &mut Outcome, input: &Input) {
    outcome.seed = Some(input.drop.seed());
    let (timeline, usual) = (input.drop.network().timeline(), Timeline::default());
    let fades = (0..input.drop.network().sites().len()).any(|site| input.drop.series(site).is_none());
    if timeline.slots == 1 && input.drop.network().layout().motion.is_some() {
        outcome.warnings.push("moving has no effect on one slot".to_owned());
    }
    if timeline.slots == 1 && timeline.sound_every > 1 {
        outcome
            .warnings
            .push("on one slot sound_every makes the pilots cheaper, but they never age; set slots".to_owned());
    }
    let is_idle = timeline.slots == 1 || !fades && timeline.is_always_fresh();
    if is_idle && (timeline.speed_kmh, timeline.carrier_ghz) != (usual.speed_kmh, usual.carrier_ghz) {
        let reason = if timeline.slots == 1 { "on one slot" } else { "on given channels, unless the pilots age" };
        outcome.warnings.push(format!("speed_kmh and carrier_ghz have no effect {reason}"));
    }
    let has_new_snr = Overrides::parse(&input.set).is_ok_and(|set| SNR_KEYS.iter().any(|key| set.has(key)));
    let unserved = outcome.users.iter().filter(|user| user.serving.is_empty()).count();
    if has_new_snr && unserved > 0 {
        outcome.warnings.push(format!(
            "the drop keeps its clusters at the new noise or pilot power, and they leave out {unserved} users; set that \
             in the import to form them anew"
        ));
    }
    if let Some(recorded) = &mut outcome.settings {
        (recorded.input, recorded.set) = (input.file.clone(), input.set.clone());
        recorded.scenario = input.scenario.map(|scenario| scenario.recorded());
    }
}
