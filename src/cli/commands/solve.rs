//! `hcran solve`.

use hcran_pipeline::slots;

use crate::cli::flags::{InputFlags, MethodFlags, TimingFlags};
use crate::cli::output::EvaluationFlags;
use crate::cli::paths::keep_apart;
use crate::cli::service::keep_slots_on_a_signal;
use crate::{Invalid, Progress};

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
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        keep_apart(&self.input.input, self.evaluation.paths())?;
        let options = self.evaluation.options(&self.method, &self.timing, progress)?;
        if self.timing.realtime {
            return Err(
                Invalid::new("‹realtime› makes no sense with `solve`, whose time is simulated; use `run`").into()
            );
        }
        if self.timing.unscored {
            return Err(
                Invalid::new("‹unscored› makes no sense with `solve`, which sends no reports; use `run`").into()
            );
        }
        let input = self.input.load(&options.settings)?;
        self.evaluation.check(&input, &options)?;
        if !slots::apply(input.drop.network(), &options.settings) && !options.backhaul_delay.is_zero() {
            tracing::warn!("--backhaul-delay has no effect on `solve` with one slot; use `run`, or --set slots=N");
        }
        if slots::apply(input.drop.network(), &options.settings) {
            keep_slots_on_a_signal(progress)?;
        }
        self.evaluation.emit(&crate::solve(&input, &options)?, &input)
    }
}
