//! The runs that a node has open, and the last few that it closed.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use hcran_common::rounds::Arrival;
use hcran_proto::v2::{Content, Letter};
use hcran_proto::{Party, no_room, v2};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tonic::Status;

use crate::actor::{Command, Reply};
use crate::{Run, tracking};

/// The most runs that a node has open at once.
pub const MOST_OPEN_RUNS: usize = 64;

/// The way to a run's actor.
#[derive(Clone)]
pub(crate) struct Handle {
    pub run: Arc<Run>,
    pub commands: mpsc::Sender<Command>,
}

impl Handle {
    pub async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Status> {
        // A retry then finds the run's outcome, or learns that it is gone.
        let closed = || Status::unavailable("the run has just closed");
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }

    /// Applies a peer's message of so many `bytes`, once.
    pub async fn deliver(&self, Letter { round, sender, content, .. }: Letter, bytes: usize) -> Result<(), Status> {
        let kind = content.kind();
        match content {
            Content::Round(message) => {
                self.ask(|reply| Command::Deliver { from: sender, round, message, kind, bytes, reply }).await
            }
            Content::News(news) => {
                if tracking::board_of(&self.run)?.post(sender, round, news)? == Arrival::First {
                    self.run.ledger.received(kind, Party::Node(sender), bytes);
                }
                Ok(())
            }
        }
    }
}

/// The outcome of a finished run, with the task that will forget it. Its trace can be large.
pub(crate) struct Kept {
    pub outcome: v2::Outcome,
    pub expiry: AbortHandle,
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.expiry.abort();
    }
}

#[derive(Default)]
pub(crate) struct Runs {
    open: HashMap<u64, Handle>,
    /// Kept so that a repeated Finish gets the same answer, and a late copy of Start opens nothing.
    closed: VecDeque<(u64, Option<Kept>)>,
}

impl Runs {
    pub fn get(&self, id: u64) -> Result<Handle, Status> {
        self.open.get(&id).cloned().ok_or_else(|| Status::not_found(format!("run {id:016x} is not open on this node")))
    }

    pub fn insert(&mut self, handle: Handle) -> Result<(), Status> {
        // A tracking run goes on without this node, which may join it again after it was cut off.
        let is_over =
            |(id, kept): &(u64, Option<Kept>)| *id == handle.run.id && (kept.is_some() || handle.run.board.is_none());
        if self.closed.iter().any(is_over) {
            return Err(Status::failed_precondition(format!("run {:016x} is over", handle.run.id)));
        }
        if self.open.len() >= MOST_OPEN_RUNS {
            return Err(no_room(MOST_OPEN_RUNS));
        }
        self.open.insert(handle.run.id, handle);
        Ok(())
    }

    pub fn close(&mut self, id: u64, outcome: Option<Kept>) {
        self.open.remove(&id);
        self.closed.truncate(MOST_OPEN_RUNS - 1);
        self.closed.push_front((id, outcome));
    }

    pub fn outcome(&self, id: u64) -> Option<v2::Outcome> {
        Some(self.closed.iter().find(|(closed, _)| *closed == id)?.1.as_ref()?.outcome.clone())
    }

    pub fn forget_outcome(&mut self, id: u64) {
        self.closed.iter_mut().filter(|(closed, _)| *closed == id).for_each(|(_, kept)| *kept = None);
    }
}
