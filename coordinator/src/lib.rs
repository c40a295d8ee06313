//! The coordinator: Stage I at start-up, then the rounds and the check of ρ. It never holds a channel.
//!
//! A run gives exactly what `solve` gives, or ends within its time-out with an error that names the node and the round.

mod attempt;
mod attendance;
mod collected;
mod failure;
mod link;
mod traffic;
mod v1;
mod view;
mod watchdog;

#[doc(hidden)]
pub use attendance::{Attendance, NodeSlot};
#[doc(hidden)]
pub use collected::{SlotBeams, Update};
pub use failure::Failure;

use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use hcran_common::pilots::Plan;
use hcran_common::{Invalid, Protocol, Settings, Watcher};
use hcran_files::{NetworkFile, Outcome};
use hcran_pipeline::{Progress, slots};
use hcran_proto::v1::Event;
use hcran_proto::{Dialer, Pace};
use serde::{Deserialize, Serialize};
use tracing::Instrument;

use attempt::Attempt;
use collected::Collected;
use failure::Fault;
use view::View;

/// How often a run is begun before a node that keeps losing it counts as failed.
const MOST_ATTEMPTS: u32 = 8;

/// What to run, and on which nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// The method.
    pub settings: Settings,
    /// The URL of the BBU pool.
    pub bbu_pool: String,
    /// Those of any other pools. With the first, they may come in any order.
    #[serde(default)]
    pub other_pools: Vec<String>,
    /// The URLs of the MBSs, in any order.
    pub mbss: Vec<String>,
    /// The time-out and the artificial delay.
    pub pace: Pace,
    /// Counted from the start of the first round.
    pub deadline: Option<Duration>,
    /// Whether to log every message.
    pub trace: bool,
    /// For the weights on the fronthaul.
    pub weight_bits: Option<u32>,
    /// In tracking, whether the slots follow the clock. Otherwise time is simulated.
    pub realtime: bool,
    /// In tracking, whether the nodes keep their beams to themselves. The result then has no rates and no beams.
    #[serde(default)]
    pub unscored: bool,
    /// Follows the run, and can stop it between two rounds or slots.
    #[serde(skip)]
    pub progress: Progress,
}

impl Job {
    /// A job with no deadline, no trace and exact weights.
    pub fn new(settings: Settings, bbu_pool: String, mbss: Vec<String>, pace: Pace) -> Self {
        Self {
            settings,
            bbu_pool,
            other_pools: Vec::new(),
            mbss,
            pace,
            deadline: None,
            trace: false,
            realtime: false,
            unscored: false,
            weight_bits: None,
            progress: Progress::default(),
        }
    }
}

/// Runs both stages. Returns the result, and every message in order of time if the job asks for a trace.
pub async fn coordinate(file: &NetworkFile, job: &Job, dialer: &dyn Dialer) -> Result<(Outcome, Vec<Event>), Failure> {
    coordinate_telling(file, job, dialer, &|_| ()).await
}

/// [`coordinate`], which in a tracking run `tell`s its caller of each slot.
#[doc(hidden)]
#[inline(never)]
pub fn coordinate_telling<'a>(
    file: &'a NetworkFile,
    job: &'a Job,
    dialer: &'a dyn Dialer,
    tell: &'a (dyn Fn(Update<'_>) + Sync),
) -> LocalBoxFuture<'a, Result<(Outcome, Vec<Event>), Failure>> {
    // The box has it compiled here, and not in a caller that may be less optimised.
    Box::pin(attempts(file, job, dialer, tell))
}

async fn attempts(
    file: &NetworkFile,
    job: &Job,
    dialer: &dyn Dialer,
    tell: &(dyn Fn(Update<'_>) + Sync),
) -> Result<(Outcome, Vec<Event>), Failure> {
    slots::check_distributed(&file.network, &job.settings, job.realtime, job.unscored)?;
    hcran_pipeline::check_timeline(&file.network, &job.settings)?;
    let (roster, mut job) = (file.network.roster(), job.clone());
    Invalid::unless_length("‹bbu_pool›", 1 + job.other_pools.len(), roster.pools(), "BBU pool of the network")?;
    Invalid::unless_length("‹mbs›", job.mbss.len(), roster.nodes().len() - roster.pools(), "MBS of the network")?;
    job.settings.neighbour_db = job.settings.neighbour_db.or(file.network.neighbour_db());
    let (job, views) = (&job, View::of_all(file)?);
    let tracks = job.settings.protocol == Protocol::Tracking;
    views.iter().filter(|_| tracks && !job.unscored).try_for_each(collected::check_size)?;
    let (plan, mut outcome) = stage1(file, job).await?;

    job.progress.advance("nodes started", 0, views.len() as u64);
    let (mut deadline, mut attempts, mut collected) =
        (None, 0, Collected::new(&file.network, &views, &plan, job, tell)?);
    if tracks && !job.unscored {
        tell(Update::Scheduled(&outcome, &collected.attendance));
    }
    loop {
        attempts += 1;
        let mut attempt = Attempt::new(file, &views, job, &plan, dialer)?;
        let span = tracing::info_span!("run", id = %format_args!("{:016x}", attempt.id()));
        match attempt.run(&mut deadline, &mut collected, &mut outcome).instrument(span.clone()).await {
            Ok(trace) => {
                outcome.attempts = Some(attempts);
                if tracks {
                    collected.write(&mut outcome)?;
                }
                return Ok((outcome, trace));
            }
            Err(fault) => {
                attempt.abandon().await;
                match fault {
                    Fault::Lost(loss) if attempts < MOST_ATTEMPTS => {
                        tracing::warn!(parent: &span, "{loss}; starting again")
                    }
                    Fault::Lost(failure) | Fault::Fatal(failure) => return Err(failure),
                }
            }
        }
    }
}

/// On another thread, since a long search must not keep the caller from hearing a signal.
async fn stage1(file: &NetworkFile, job: &Job) -> Result<(Plan, Outcome), Failure> {
    let (network, settings, key, progress) = (file.network.clone(), job.settings, file.key, job.progress.clone());
    match tokio::task::spawn_blocking(move || hcran_pipeline::stage1(&network, &settings, key, &progress)).await {
        Ok(scheduled) => Ok(scheduled?),
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => Err(Failure::Interrupted),
    }
}
