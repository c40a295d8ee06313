//! `hcran coordinator`.

use std::path::PathBuf;

use hcran_common::Key;
use hcran_coordinator::{Failure, Job, Update, coordinate_telling};
use hcran_files::{LoggedMessage, NetworkFile};
use hcran_proto::{GrpcDialer, Role, v1};

use crate::cli::flags::{self, MethodFlags, TimingFlags, TlsFlag};
use crate::cli::output::{OutputFlags, write_log};
use crate::cli::paths::keep_apart;
use crate::cli::service::{block_on, keep_slots_on_a_signal, shutdown_signal};
use crate::run::child::{News, give_way, read_network};
use crate::{Error, Invalid, Outcome, Progress, Protocol};

#[derive(clap::Args)]
pub struct Flags {
    /// network.json, from `hcran split`
    network: PathBuf,
    /// Where the BBU pool listens; with several, repeat it in any order. The other nodes call it there too
    #[arg(long, value_name = "URL", required_unless_present = "job")]
    bbu_pool: Vec<String>,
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
    /// From `run`: the whole job as JSON, in place of the other flags
    #[arg(long, hide = true)]
    job: Option<String>,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    timing: TimingFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Flags {
    pub fn run(self, progress: &Progress) -> anyhow::Result<()> {
        if let Some(job) = &self.job {
            let job: Job = serde_json::from_str(job).map_err(Invalid::new)?;
            (job.realtime && !job.unscored && job.settings.replan_every.is_none()).then(give_way);
            let news = match self.coordinate(job, progress)? {
                Ok((outcome, log)) => News::Finished(Box::new(outcome), log),
                Err(failure) => News::Failed(failure),
            };
            return Ok(news.tell()?);
        }
        keep_apart(self.tls.paths().chain([self.network.clone()]), self.output.paths().chain(self.trace.clone()))?;
        let (bbu_pool, pace) = (self.bbu_pool.first().cloned().unwrap_or_default(), self.timing.pace.pace()?);
        let mut job = Job::new(self.method.settings()?, bbu_pool, self.mbs.clone(), pace);
        (job.deadline, job.trace, job.weight_bits) = (self.timing.deadline, self.trace.is_some(), self.weight_bits);
        (job.realtime, job.other_pools) = (self.timing.realtime, self.bbu_pool.iter().skip(1).cloned().collect());
        job.unscored = self.timing.unscored;
        let ended = self.coordinate(job, progress)?;
        let (mut outcome, log) = ended.map_err(|failure| Error::from(failure).within(self.network.display()))?;
        (outcome.seed, outcome.log) = (self.seed, log);
        self.output.emit(&outcome).and(write_log(&outcome, self.trace.as_deref()))
    }

    fn coordinate(&self, mut job: Job, progress: &Progress) -> anyhow::Result<Result<Finished, Failure>> {
        let mut file =
            if self.job.is_some() { read_network(progress.clone())? } else { NetworkFile::read(&self.network)? };
        (file.key, job.progress) = (self.seed.map_or(file.key, Key::new), progress.clone());
        let dialer = GrpcDialer::new(self.tls.credentials(Role::Coordinator, None)?);
        let tell = |update: Update<'_>| {
            let news = match update {
                _ if self.job.is_none() => return,
                Update::Scheduled(outcome, attendance) => {
                    News::Scheduled(Box::new(outcome.clone()), attendance.clone())
                }
                Update::Plan(decision) => News::Plan(decision),
                Update::Slot(beams) => News::Slot(beams),
                Update::Warning(warning) => News::Warning(warning.to_owned()),
            };
            // If the parent is gone, the next beat ends this process.
            drop(news.tell());
        };
        let tracks = job.settings.protocol == Protocol::Tracking;
        if tracks {
            keep_slots_on_a_signal(progress)?;
        }
        block_on(async {
            let signal = shutdown_signal()?;
            let shutdown = async {
                signal.await;
                if tracks && progress.step().is_some_and(|step| step.task == "slots") {
                    std::future::pending().await
                }
            };
            tokio::select! {
                ended = coordinate_telling(&file, &job, &dialer, &tell) => Ok(ended.map(|(outcome, trace)| (outcome, log(trace)))),
                () = shutdown => anyhow::bail!("stopped by a signal before there was a result"),
            }
        })
    }
}

type Finished = (Outcome, Vec<LoggedMessage>);

fn log(trace: Vec<v1::Event>) -> Vec<LoggedMessage> {
    let began_us = trace.first().map_or(0, |event| event.unix_time_us);
    let logged = |event: v1::Event| {
        let mut message = LoggedMessage::default();
        (message.time_us, message.round) = (event.unix_time_us.saturating_sub(began_us), event.round);
        (message.link, message.kind, message.from, message.to) = (event.link, event.kind, event.from, event.to);
        (message.bytes, message.retry) = (event.bytes, event.retry);
        message
    };
    trace.into_iter().map(logged).collect()
}
