//! `hcran coordinator`.

use std::io::{self, Write};
use std::path::PathBuf;

use hcran_common::Key;
use hcran_coordinator::{Failure, Job, coordinate};
use hcran_files::{NetworkFile, atomic};
use hcran_proto::{GrpcDialer, Role, v1};

use crate::flags::{self, MethodFlags, TimingFlags, TlsFlag};
use crate::paths::keep_apart;
use crate::results::OutputFlags;
use crate::service::{block_on, shutdown_signal};

#[derive(clap::Args)]
pub struct Flags {
    /// network.json, from `hcran split`
    network: PathBuf,
    /// Where the BBU pool listens. The other nodes call it there too
    #[arg(long, value_name = "URL")]
    bbu_pool: String,
    /// Where each MBS listens, in any order
    #[arg(long, value_name = "URL", num_args = 1..)]
    mbs: Vec<String>,
    /// The seed of the scheduler and of restarts [default: as when the drop was split]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Quantise the weights that the BBU pool sends over its fronthaul; the result keeps the exact ones
    #[arg(long, value_name = "N", value_parser = flags::weight_bits())]
    weight_bits: Option<u32>,
    /// Log each message as a line of JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsFlag,
    /// What to call the input in a message
    #[arg(long, hide = true)]
    input_name: Option<String>,

    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    timing: TimingFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Flags {
    pub fn run(self) -> anyhow::Result<()> {
        keep_apart([&*self.network], self.output.paths().chain(self.trace.as_deref()))?;
        let mut job = Job::new(self.method.settings()?, self.bbu_pool, self.mbs, self.timing.pace.pace()?);
        (job.deadline, job.trace, job.weight_bits) = (self.timing.deadline, self.trace.is_some(), self.weight_bits);
        let mut file = NetworkFile::read(&self.network)?;

        file.key = self.seed.map_or(file.key, Key::new);
        let dialer = GrpcDialer::new(self.tls.credentials(Role::Coordinator)?);
        let name = self.input_name.unwrap_or_else(|| self.network.display().to_string());

        let (mut outcome, trace) = block_on(async {
            let shutdown = shutdown_signal()?;
            tokio::select! {
                ended = coordinate(&file, &job, &dialer) => ended.map_err(|failure| match failure {
                    Failure::Input(error) => error.within(name).into(),
                    other => other.into(),
                }),
                () = shutdown => anyhow::bail!("stopped by a signal before there was a result"),
            }
        })?;
        outcome.seed = self.seed;
        self.output.emit(&outcome)?;
        Ok(self.trace.map_or(Ok(()), |path| atomic::write(&path, |out| write_trace(&trace, out)))?)
    }
}

fn write_trace(trace: &[v1::Event], out: &mut dyn Write) -> io::Result<()> {
    let began_us = trace.first().map_or(0, |event| event.unix_time_us);
    for v1::Event { unix_time_us, round, link, kind, from, to, bytes, retry } in trace {
        let time_us = unix_time_us.saturating_sub(began_us);
        let line = serde_json::json!({
            "time_us": time_us, "round": round, "link": link, "kind": kind, "from": from, "to": to, "bytes": bytes, "retry": retry
        });
        writeln!(out, "{line}")?;
    }
    Ok(())
}
