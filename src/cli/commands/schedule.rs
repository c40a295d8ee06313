//! `hcran schedule`.

use hcran_files::Schedulable;

use crate::cli::flags::{InputFlags, MethodFlags};
use crate::cli::output::OutputFlags;
use crate::cli::paths::keep_apart;
use crate::{Options, Overrides, Progress};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        let InputFlags { input: path, seed, set } = self.input;
        keep_apart(&path, self.output.paths())?;
        let mut options = Options::from(self.method.settings()?);
        options.progress = progress.clone();
        let overrides = Overrides::parse(&set)?;
        let outcome = match Schedulable::load(path.as_deref(), &overrides, seed)? {
            Schedulable::Whole(input) => crate::schedule(&input, &options)?,
            Schedulable::Part(file) => {
                options.settings.neighbour_db = options.settings.neighbour_db.or(file.network.neighbour_db());
                overrides.check_used_on_drop(&options.settings)?;
                let network = file.network.reclustered(&options.settings)?.unwrap_or(file.network);
                let scheduled = hcran_pipeline::stage1(&network, &options.settings, file.key, progress);
                let (_, mut outcome) = scheduled.map_err(|error| error.within(path.unwrap_or_default().display()))?;
                outcome.seed = seed;
                outcome
            }
        };
        self.output.emit(&outcome)
    }
}
