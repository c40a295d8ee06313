//! The protocols with rounds: the coordinator orders each, and checks ρ.

use std::time::Duration;

use hcran_common::rounds::{Order, Referee, Report, Share};
use hcran_files::Outcome;
use hcran_proto::convert::unpack;
use hcran_proto::{Kind, Party, v2};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::Attempt;
use crate::failure::{Failure, Fault};
use crate::link::Link;

/// How long after the deadline the nodes get to end a round on the beams that they have.
const GRACE: Duration = Duration::from_millis(30);

impl Attempt<'_> {
    /// Designs one set of beams into `outcome`, and closes the run.
    pub(super) async fn design(
        &self,
        deadline: Option<Instant>,
        outcome: &mut Outcome,
    ) -> Result<Vec<v2::Outcome>, Fault> {
        let (network, began) = (&self.file.network, Instant::now());
        let (referee, last_round) = self.rounds(deadline).await?;
        outcome.seconds.rounds = Some(began.elapsed().as_secs_f64());

        let round = referee.best_round();
        let finish = async |link: &Link| {
            let response = self.finish(link, round, last_round).await?;
            let share = unpack("beams_sqrt_w", &response.beams_sqrt_w).map(|beams| Share {
                round,
                beams,
                se_bound: response.se_bound.clone(),
            });
            let share = share.and_then(|share| share.check(network, link.node).map(|()| share));
            Ok((share.map_err(|error| Fault::Fatal(link.failure(last_round, error)))?, response))
        };
        let (shares, responses): (Vec<_>, _) =
            self.gather((Kind::Finish, last_round), finish).await?.into_iter().unzip();
        outcome.set_design(network, referee.conclude(network, &shares)?)?;
        Ok(responses)
    }

    /// Runs the rounds, and returns the referee with the number of the last one begun.
    ///
    /// The nodes know the `deadline` and stop computing by themselves. The first round is always seen to its end,
    /// since before it there are no beams. A later one that the messages hold up is left behind.
    async fn rounds(&self, deadline: Option<Instant>) -> Result<(Referee, u32), Fault> {
        let watcher = self.job.progress.until(|| deadline.is_some_and(|deadline| Instant::now() >= deadline));
        let (mut referee, mut last_round) = (Referee::new(&self.file.network, self.plan, &self.job.settings), 0);
        referee.tell(&watcher);
        while let Some(order) = referee.order() {
            last_round = order.round;
            let round = self.round(order, deadline).instrument(tracing::debug_span!("round", round = order.round));
            let reports = match deadline.filter(|_| order.round > 1).and_then(|deadline| deadline.checked_add(GRACE)) {
                Some(limit) => timeout_at(limit, round).await,
                None => Ok(round.await),
            };
            let Ok(reports) = reports else { break };
            referee.judge_watched(&reports?, &watcher);
        }
        self.job.progress.check().map_err(|_| Fault::Fatal(Failure::Interrupted))?;
        Ok((referee, last_round))
    }

    async fn round(&self, order: Order, deadline: Option<Instant>) -> Result<Vec<Report>, Fault> {
        // It runs after the artificial delay. Rounded up, so that a node never stops before the deadline.
        let left_us = |deadline: Instant| deadline.saturating_duration_since(Instant::now()).as_micros() as u64 + 1;
        let call = || v2::Round { time_left_us: deadline.map(left_us), ..v2::Round::new(self.id, order) };
        let step = (Kind::Round, order.round);
        let round = async |link: &Link| {
            let (response, bytes): (v2::Report, _) = link.call(&self.ledger, step, 0, call).await?;
            self.ledger.received(Kind::Report, Party::Node(link.node), bytes);
            Report::try_from(response).map_err(|error| Fault::Fatal(link.failure(order.round, error)))
        };
        self.gather(step, round).await.inspect(|_| tracing::debug!("round ended"))
    }
}
