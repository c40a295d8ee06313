//! What a node does on each call, whichever package it came in: check it, then hand it to its run.
//!
//! `bytes` is a call's encoded length, for the ledger.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use hcran_common::rounds::Arrival;
use hcran_files::NodeFile;
use hcran_proto::convert::{invalid, required};
use hcran_proto::v2::error::Detail;
use hcran_proto::v2::{Feature, Mismatch};
use hcran_proto::{Dialer, Kind, Party, lock, v2};
use tokio::sync::mpsc;
use tonic::Status;
use tracing::Instrument;

use crate::actor::{Actor, Command, answer};
use crate::peer::Peer;
use crate::runs::{Handle, Kept, Runs};
use crate::{Metrics, Radio, Run, tracking};

pub(crate) struct Host {
    pub file: Arc<NodeFile>,
    pub dialer: Arc<dyn Dialer>,
    pub description: v2::DescribeResponse,
    radio: Arc<dyn Radio>,
    metrics: Metrics,
    runs: Mutex<Runs>,
}

impl Host {
    pub fn new(file: Arc<NodeFile>, radio: Arc<dyn Radio>, dialer: Arc<dyn Dialer>, metrics: Metrics) -> Self {
        metrics.list_series(&file);
        let identity = Some(v2::Identity {
            node: Some(file.node().into()),
            drop_id: file.fingerprint.drop_id.clone(),
            network_digest: file.fingerprint.digest(&file.network),
        });
        let description = v2::DescribeResponse { identity, features: Feature::all().map(Into::into).collect() };
        Self { file, dialer, description, radio, metrics, runs: Mutex::default() }
    }

    pub fn run(&self, run_id: u64) -> Result<Handle, Status> {
        lock(&self.runs).get(run_id)
    }

    /// The run of a coordinator's call, with its lease renewed.
    fn controlled(&self, run_id: u64) -> Result<Handle, Status> {
        self.run(run_id).inspect(|handle| handle.run.renew())
    }

    /// Refuses a call that is meant for another node.
    pub fn check(&self, wanted: v2::Identity) -> Result<(), Status> {
        let own = self.description.identity.clone().unwrap_or_default();
        let (mismatch, words) = if wanted.drop_id != own.drop_id {
            (Mismatch::Drop, "its file comes from another drop than the coordinator's".to_owned())
        } else if wanted.node != own.node {
            (Mismatch::Node, format!("its file is that of {}", self.file.node()))
        } else if wanted.network_digest != own.network_digest {
            (Mismatch::Network, "its file and the coordinator's state different networks".to_owned())
        } else {
            return Ok(());
        };
        Err(Detail::Mismatch(mismatch.into()).explain(Status::failed_precondition(words)))
    }

    pub async fn start(self: &Arc<Self>, start: v2::Start, bytes: usize) -> Result<v2::Started, Status> {
        self.open(&start, bytes)?.ask(Command::Ready).await.map(|()| v2::Started {})
    }

    fn open(self: &Arc<Self>, start: &v2::Start, bytes: usize) -> Result<Handle, Status> {
        self.check(start.identity.clone().unwrap_or_default())?;
        Feature::require(&start.features, &self.description.features)?;
        let mut runs = lock(&self.runs);
        if let Ok(handle) = runs.get(start.run_id) {
            handle.run.renew();
            return Ok(handle);
        }
        let run = Arc::new(Run::new(start, &self.file, &*self.dialer, self.metrics.clone()).map_err(invalid)?);
        run.ledger.received(Kind::Start, Party::Coordinator, bytes);
        let (commands, queue) = mpsc::channel(64);
        let handle = Handle { run: run.clone(), commands };
        runs.insert(handle.clone())?;
        let span = tracing::info_span!(parent: None, "run", id = %format_args!("{:016x}", run.id), node = %run.node);
        tokio::spawn(self.clone().attend(run, queue).instrument(span));
        Ok(handle)
    }

    /// Runs the actor until the run finishes or loses its coordinator, then frees it.
    async fn attend(self: Arc<Self>, run: Arc<Run>, mut commands: mpsc::Receiver<Command>) {
        let Self { file, radio, metrics, runs, .. } = &*self;
        metrics.count_opening();
        tracing::info!("run opened");
        let serving = async {
            let served = async {
                let Some(board) = &run.board else {
                    let actor = Actor::new(run.clone(), &file.network);
                    return tokio::select! {
                        biased;
                        served = actor.serve(file.network.clone(), &**radio, &mut commands) => served,
                        failure = radio.failure(&run, run.pace.patience()) => Err(failure),
                    };
                };
                tracking::serve(&run, board, &**radio, &mut commands).await
            };
            let served = async {
                tokio::select! {
                    biased;
                    served = served => served,
                    failure = run.failure() => Err(failure),
                }
            };
            // The actor's state goes with it, so nothing half-changed outlives a panic.
            let failure = match AssertUnwindSafe(served).catch_unwind().await {
                Ok(Ok(finished)) => return Some(finished),
                Ok(Err(failure)) => failure,
                Err(_) => Status::aborted("the run panicked; the node's log has the cause"),
            };
            tracing::warn!(cause = failure.message(), "run failed");
            run.board.iter().for_each(|board| board.close(failure.clone()));
            while let Some(command) = commands.recv().await {
                command.refuse(failure.clone());
            }
            None
        };
        let finished = tokio::select! {
            biased;
            finished = serving => finished,
            () = run.orphaned() => None,
        };
        run.computation.cancel();
        run.peers.values().for_each(Peer::close);
        run.board.iter().for_each(|board| board.close(Status::unavailable("the run has just closed")));
        let kept = finished.as_ref().map(|(outcome, _)| self.keep_for_a_lease(&run, outcome.clone()));
        lock(runs).close(run.id, kept);
        metrics.count_closing(finished.is_some());
        tracing::info!("run {}", if finished.is_some() { "finished" } else { "abandoned" });
        finished.into_iter().for_each(|(outcome, reply)| answer(reply, Ok(outcome)));
    }

    /// A coordinator that is still there asks again within the lease.
    fn keep_for_a_lease(self: &Arc<Self>, run: &Run, outcome: v2::Outcome) -> Kept {
        let (node, id, lease) = (self.clone(), run.id, run.pace.lease());
        let expiry = tokio::spawn(async move {
            tokio::time::sleep(lease).await;
            lock(&node.runs).forget_outcome(id);
        });
        Kept { outcome, expiry: expiry.abort_handle() }
    }

    pub async fn round(&self, round: v2::Round, bytes: usize) -> Result<v2::Report, Status> {
        let (order, handle) = (round.order().map_err(invalid)?, self.controlled(round.run_id)?);
        round.time_left_us.iter().for_each(|&left| handle.run.computation.stop_after(Duration::from_micros(left)));
        handle.call_peers();
        handle.ask(|reply| Command::Round { order, bytes, reply }).await
    }

    pub async fn collect(&self, collect: v2::Collect, bytes: usize) -> Result<v2::SlotReports, Status> {
        let handle = self.controlled(collect.run_id)?;
        let board = tracking::board_of(&handle.run)?;
        if board.ask(&collect).map_err(invalid)? == Arrival::First {
            handle.run.ledger.received(Kind::Collect, Party::Coordinator, bytes);
        }
        handle.call_peers();
        Ok(v2::SlotReports { slots: board.reports(&collect).await? })
    }

    pub async fn measure(&self, measure: v2::Measure, bytes: usize) -> Result<v2::Measurements, Status> {
        let run = self.controlled(measure.run_id)?.run;
        let plans = tracking::plans_of(&run)?;
        if plans.ask(measure.plan as usize).map_err(invalid)? == Arrival::First {
            run.ledger.received(Kind::Measure, Party::Coordinator, bytes);
        }
        Ok(v2::Measurements { gains_tenth_db: plans.measured(measure.plan as usize).await? })
    }

    pub async fn replan(&self, replan: v2::Replan, bytes: usize) -> Result<v2::Replanned, Status> {
        let run = self.controlled(replan.run_id)?.run;
        if tracking::prepare(&run, replan).await? == Arrival::First {
            run.ledger.received(Kind::Replan, Party::Coordinator, bytes);
        }
        Ok(v2::Replanned {})
    }

    pub fn probe(&self, run_id: u64) -> Result<v2::Standing, Status> {
        Ok(self.controlled(run_id)?.run.standing())
    }

    pub async fn finish(&self, finish: v2::Finish, bytes: usize) -> Result<v2::Outcome, Status> {
        let round = required("round", finish.round).map_err(invalid)?;
        match self.controlled(finish.run_id) {
            Ok(handle) => {
                if handle.run.computation.is_busy() {
                    handle.run.computation.cancel();
                }
                handle.ask(|reply| Command::Finish { round, bytes, reply }).await
            }
            Err(closed) => lock(&self.runs).outcome(finish.run_id).ok_or(closed),
        }
    }

    pub fn abandon(&self, run_id: u64) -> v2::Abandoned {
        self.controlled(run_id).iter().for_each(|handle| handle.run.abandon());
        v2::Abandoned {}
    }
}
