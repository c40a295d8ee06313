//! `hcran solve`.

use crate::Progress;
use crate::cli::flags::{InputFlags, MethodFlags, TimingFlags};
use crate::cli::output::EvaluationFlags;
use crate::cli::paths::keep_apart;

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
        if !options.backhaul_delay.is_zero() {
            tracing::warn!("--backhaul-delay has no effect on `solve`, which sends no messages; use `run`");
        }
        let input = self.input.load()?;
        self.evaluation.emit(&crate::solve(&input, &options)?, &input)
    }
}
