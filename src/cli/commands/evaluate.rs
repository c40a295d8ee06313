//! `hcran evaluate`.

use hcran_interop::weights::{path_of, read_weights};

use crate::Progress;
use crate::cli::flags::{InputFlags, KnowledgeFlags};
use crate::cli::output::{OutputFlags, ScoreFlags};
use crate::cli::paths::keep_apart;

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
    score: ScoreFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        keep_apart(self.input.input.as_deref().into_iter().chain([path_of(&self.weights)]), self.output.paths())?;
        let options = self.score.options(self.knowledge.settings(None)?, &self.output, progress);
        options.check()?;
        self.output.emit(&crate::evaluate(
            &self.input.load(&options.settings)?,
            &read_weights(&self.weights)?,
            &options,
        )?)
    }
}
