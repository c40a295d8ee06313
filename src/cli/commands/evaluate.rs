//! `hcran evaluate`.

use hcran_interop::weights::{path_of, read_weights};

use crate::cli::flags::{InputFlags, KnowledgeFlags};
use crate::cli::output::{DrawsFlag, OutputFlags};
use crate::cli::paths::keep_apart;
use crate::{Options, Progress};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// Your beams in √W, shaped as an export's `w`: .npy, .npz, .mat, HDF5 or .csv
    #[arg(long, value_name = "FILE[:VAR]")]
    weights: String,
    #[command(flatten)]
    knowledge: KnowledgeFlags,
    #[command(flatten)]
    draws: DrawsFlag,
    #[command(flatten)]
    output: OutputFlags,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        keep_apart(self.input.input.as_deref().into_iter().chain([path_of(&self.weights)]), self.output.paths())?;
        let mut options = Options::from(self.knowledge.settings(None)?);
        (options.draws, options.progress) = (self.draws.draws as usize, progress.clone());
        options.check()?;
        self.output.emit(&crate::evaluate(
            &self.input.load(&options.settings)?,
            &read_weights(&self.weights)?,
            &options,
        )?)
    }
}
