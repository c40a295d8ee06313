//! `hcran schedule`.

use std::time::Instant;

use hcran_common::network::Network;
use hcran_common::{Invalid, Key, pilots};
use hcran_files::{Input, Outcome, Overrides};

use crate::flags::{InputFlags, MethodFlags};
use crate::paths::keep_apart;
use crate::results::{OutputFlags, record_input};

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
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart(self.input.input.as_deref(), self.output.paths())?;
        let (seed, overrides) = (self.input.seed, Overrides::parse(&self.input.set)?);
        let part = self.input.input.as_deref().map(|path| Input::load_network(path, &overrides)).transpose()?.flatten();
        let outcome = match part {
            Some(file) => self.schedule(&file.network, if seed == 0 { file.key } else { Key::new(seed) })?,
            None => {
                let input = self.input.load()?;
                let mut outcome = self.schedule(input.drop.network(), Key::new(seed))?;
                record_input(&mut outcome, &self.input, &input);
                outcome
            }
        };
        self.output.emit(&outcome)
    }

    fn schedule(&self, network: &Network, key: Key) -> Result<Outcome, Invalid> {
        let (settings, began) = (self.method.settings()?, Instant::now());
        let plan = pilots::schedule(network, &settings, key).map_err(|error| error.within(self.input.name()))?;
        let stage1 = began.elapsed();
        let mut outcome = Outcome::new(network, &settings, &plan);
        outcome.seconds.stage1 = stage1.as_secs_f64();
        Ok(outcome)
    }
}
