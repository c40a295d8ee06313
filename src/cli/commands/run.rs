//! `hcran run`.

use std::path::PathBuf;

use crate::cli::ProcessFlags;
use crate::cli::flags::{InputFlags, MethodFlags, TimingFlags};
use crate::cli::output::{EvaluationFlags, write_log};
use crate::cli::paths::keep_apart;
use crate::cli::service::keep_slots_on_a_signal;
use crate::{Processes, Progress, Protocol};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// Emulate the RRHs as one more process, so that the BBU pool holds only what came over the fronthaul
    #[arg(long)]
    fronthaul: bool,
    /// Log each message as a line of JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    timing: TimingFlags,
    #[command(flatten)]
    evaluation: EvaluationFlags,
}

impl Flags {
    pub fn run(self, process: ProcessFlags, progress: &Progress) -> anyhow::Result<()> {
        keep_apart(&self.input.input, self.evaluation.paths().chain(self.trace.clone()))?;
        let options = self.evaluation.options(&self.method, &self.timing, progress)?;
        let (program, launch) = crate::cli::launcher()?;
        let processes = Processes {
            program,
            launch,
            arguments: process.arguments(),
            timeout: self.timing.pace.pace()?.timeout(),
            fronthaul: self.fronthaul,
            realtime: self.timing.realtime,
            unscored: self.timing.unscored,
            log_messages: self.trace.is_some(),
        };
        let input = self.input.load(&options.settings)?;
        self.evaluation.check(&input, &options)?;
        if options.settings.protocol == Protocol::Tracking {
            keep_slots_on_a_signal(progress)?;
        }
        let outcome = crate::run(&input, &options, &processes)?;
        self.evaluation.emit(&outcome, &input).and(write_log(&outcome, self.trace.as_deref()))
    }
}
