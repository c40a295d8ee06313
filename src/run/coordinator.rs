//! What the parent of a run makes of its coordinator's news.

use std::io;
use std::time::Duration;

use hcran_common::network::Network;
use hcran_common::rounds::tracking::Cadence;
use hcran_pipeline::slots::{Scorer, plan_of};

use super::child::{Child, News, Silence};
use crate::{C64, Ending, Error, Input, Options, Outcome, Progress};

pub struct Coordinator {
    pub child: Child,
    pub timeout: Duration,
    pub progress: Progress,
}

impl Coordinator {
    /// The result of a protocol with rounds.
    pub fn outcome(&mut self) -> Result<Outcome, Error> {
        match self.news()? {
            News::Finished(mut outcome, log) => {
                outcome.log = log;
                Ok(*outcome)
            }
            _ => Err(trouble("said something unexpected")),
        }
    }

    /// The result of an unscored run. One that is stopped has the slots until then.
    pub fn rows(mut self) -> Result<Outcome, Error> {
        match self.outcome() {
            Err(Error::Interrupted) => {
                self.child.stop();
                self.progress = Progress::default();
                self.outcome()
            }
            ended => ended,
        }
    }

    /// The result of a tracking run. Each slot is scored as it comes, so a run that is stopped has those until then.
    pub fn slots(mut self, input: &Input, options: &Options, realtime: bool) -> Result<Outcome, Error> {
        let News::Scheduled(mut outcome, mut attendance) = self.news()? else {
            return Err(trouble("said something unexpected"));
        };
        let network = input.drop.network();
        let mut scorer = Scorer::new(&input.drop, &plan_of(&outcome, network)?, options)?;
        // Once stopped, it only waits for the ledger.
        let mut is_closing = false;
        loop {
            match self.news() {
                Ok(News::Slot(_)) if is_closing => {}
                Ok(News::Slot(beams)) => {
                    let (inaccurate, weights): (Vec<_>, Vec<_>) = beams.subcarriers.into_iter().unzip();
                    let by_user = |network: &Network| {
                        let of_subcarrier = |weights: Vec<[f64; 2]>| {
                            network.beams_by_user(&Vec::from_iter(weights.into_iter().map(|[re, im]| C64::new(re, im))))
                        };
                        weights.into_iter().map(of_subcarrier).collect()
                    };
                    let mut counted = attendance.clone();
                    match scorer.add(counted.add(&beams.nodes), Box::new(by_user)) {
                        Err(Error::Interrupted) => continue,
                        added => attendance = added.map(|()| counted)?,
                    }
                    for is_inaccurate in inaccurate
                        .into_iter()
                        .take(network.timeline().subcarriers.div_ceil(options.settings.bundle as usize))
                    {
                        scorer.tally.add_design(if is_inaccurate { Ending::Inaccurate } else { Ending::Converged });
                    }
                }
                Ok(News::Plan(decision)) => scorer.expect(&decision)?,
                Ok(News::Warning(warning)) => outcome.warnings.push(warning),
                Ok(News::Finished(finished, log)) => {
                    (outcome.messages, outcome.attempts, outcome.log) = (finished.messages, finished.attempts, log);
                    outcome.seconds = finished.seconds;
                    break;
                }
                Err(Error::Interrupted) if !is_closing && scorer.tally.slots() > 0 => {
                    self.child.stop();
                    (is_closing, self.progress) = (true, Progress::default());
                }
                Err(error) if is_closing => {
                    outcome.warnings.push(format!("there is no ledger and no trace: {error}"));
                    break;
                }
                Ok(_) => return Err(trouble("said something unexpected")),
                Err(error) => return Err(error),
            }
        }
        let cadence = Cadence::new(network, &options.settings, options.backhaul_delay);
        outcome.iterations = Some(cadence.exchanges(scorer.tally.slots()));
        attendance.write(&mut outcome);
        scorer.write(&mut outcome, realtime).map(|()| *outcome)
    }

    fn news(&mut self) -> Result<News, Error> {
        match self.child.news(self.timeout, &self.progress) {
            Ok(News::Failed(failure)) => Err(failure.into()),
            Ok(news) => Ok(news),
            Err(Silence::Unwanted) => Err(Error::Interrupted),
            Err(Silence::Frozen) => Err(trouble(&format!("has been silent for {:?}", self.timeout))),
            Err(Silence::Exited(status)) => Err(trouble(&format!("ended without a result ({status})"))),
        }
    }
}

fn trouble(what: &str) -> Error {
    io::Error::other(format!("the coordinator {what}")).into()
}
