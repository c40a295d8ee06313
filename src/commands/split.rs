//! `hcran split`.

use std::path::PathBuf;

use hcran_common::Key;
use hcran_files::{Split, atomic};

use crate::flags::{InputFlags, JsonFlag};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    input: InputFlags,
    /// The folder for network.json, bbu-pool.json, mbs-0.json, …
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Put the RRHs' channels into rrhs.json, for `hcran rrh`, and none into bbu-pool.json
    #[arg(long)]
    fronthaul: bool,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        let input = self.input.load()?;
        let split = Split::new(&input.drop, Key::new(self.input.seed), self.fronthaul);
        let mut paths = vec![self.out.join("network.json")];
        atomic::write(&paths[0], |out| split.write_network(out))?;
        for holder in split.holders() {
            let path = self.out.join(format!("{holder}.json"));
            atomic::write(&path, |out| split.write_node(holder, out))?;
            paths.push(path);
        }
        self.json.wrote(&paths)
    }
}
