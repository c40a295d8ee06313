//! `hcran solve`.

use std::time::Instant;

use hcran_common::{Invalid, Key, pilots, rounds};
use hcran_files::Outcome;

use crate::flags::{InputFlags, MethodFlags, TimingFlags};
use crate::paths::keep_apart;
use crate::results::EvaluationFlags;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    timing: TimingFlags,
    #[command(flatten)]
    evaluation: EvaluationFlags,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart(self.input.input.as_deref(), self.evaluation.paths())?;
        let settings = self.method.settings()?;
        if !self.timing.pace.pace()?.delay().is_zero() {
            tracing::warn!("--backhaul-delay has no effect on `solve`, which sends no messages; use `run`");
        }
        let input = self.input.load()?;
        let (network, key) = (input.drop.network(), Key::new(self.input.seed));
        let in_input = |error: Invalid| error.within(self.input.name());

        let began = Instant::now();
        let plan = pilots::schedule(network, &settings, key).map_err(in_input)?;
        let stage1 = began.elapsed();
        let mut first_round = None;
        let out_of_time = || {
            self.timing
                .deadline
                .is_some_and(|deadline| first_round.get_or_insert_with(Instant::now).elapsed() >= deadline)
        };
        let design = rounds::solve(&input.drop, &plan, &settings, key, out_of_time).map_err(in_input)?;
        let stage2 = began.elapsed() - stage1;

        let mut outcome = Outcome::new(network, &settings, &plan);
        outcome.set_design(network, design)?;
        (outcome.seconds.stage1, outcome.seconds.stage2) = (stage1.as_secs_f64(), Some(stage2.as_secs_f64()));
        self.evaluation.conclude(outcome, &self.input, &input, &settings)
    }
}
