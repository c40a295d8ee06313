//! What a run that plans anew shares with its coordinator: measurements go out, and plans come in.

use std::collections::BTreeMap;

use hcran_common::network::NodeId;
use hcran_common::replanning::{Calendar, Epoch, Stage};
use hcran_common::rounds::Arrival;
use hcran_common::rounds::tracking::Tracker;
use hcran_common::{Invalid, Settings};
use hcran_proto::Watched;
use tonic::Status;

/// All that a node needs under one plan. It is built before that plan's first slot.
pub(super) struct Prepared {
    pub stage: Stage,
    pub tracker: Tracker,
}

impl Prepared {
    pub fn new(whole: &Epoch, settings: &Settings, node: NodeId) -> Result<Self, Invalid> {
        let epoch = whole.seen_by(node)?;
        let (network, tracker) =
            (epoch.network.clone(), Tracker::new(epoch.network.clone(), &epoch.plan, settings, node)?);
        Ok(Self { stage: Stage::new(epoch, settings, network.roster().sites_of(node))?, tracker })
    }
}

pub(crate) struct Plans {
    pub(super) calendar: Calendar,
    state: Watched<State>,
}

/// All by the plans' numbers.
#[derive(Default)]
struct State {
    measured: BTreeMap<usize, Vec<i32>>,
    ready: BTreeMap<usize, Prepared>,
    /// The highest that has been asked for, and that the slots have taken.
    asked: usize,
    taken: usize,
    closed: Option<Status>,
}

impl Plans {
    pub fn new(calendar: Calendar) -> Self {
        Self { calendar, state: Watched::default() }
    }

    /// Forgets the oldest of more than can be on their way.
    fn insert<T>(&self, by_number: &mut BTreeMap<usize, T>, number: usize, value: T) {
        by_number.insert(number, value);
        if by_number.len() > self.calendar.most_under_way() {
            by_number.pop_first();
        }
    }

    pub(super) fn check(&self, number: usize) -> Result<(), Invalid> {
        Invalid::unless_within("the number of a later plan", number, 1..=self.calendar.last())
    }

    pub fn ask(&self, number: usize) -> Result<Arrival, Invalid> {
        self.check(number)?;
        let asked = self.state.quietly(|state| std::mem::replace(&mut state.asked, number));
        Ok(if asked < number { Arrival::First } else { Arrival::Repeat })
    }

    /// Waits for the gains on which that plan is to rest.
    pub async fn measured(&self, number: usize) -> Result<Vec<i32>, Status> {
        let look = |state: &State| match state.measured.range(number..).next() {
            Some((&of_plan, gains)) => Some(Ok(if of_plan == number { gains.clone() } else { Vec::new() })),
            None => state.closed.clone().map(Err),
        };
        self.state.wait(look).await
    }

    pub(super) fn file(&self, number: usize, gains: Vec<i32>) {
        self.state.update(|state| self.insert(&mut state.measured, number, gains));
    }

    pub(super) fn post(&self, prepared: Prepared) -> Arrival {
        let number = prepared.stage.epoch.number;
        self.state.update(|state| {
            if number <= state.taken || state.ready.contains_key(&number) {
                return Arrival::Repeat;
            }
            self.insert(&mut state.ready, number, prepared);
            Arrival::First
        })
    }

    /// The plans that have come, up to the one whose pilots are sent in `slot`. It `waits` for that one if it is told to.
    pub(super) async fn take(&self, slot: usize, waits: bool) -> impl Iterator<Item = Prepared> + use<> {
        let wanted = self.calendar.needed(slot);
        self.state
            .wait(|state| (!waits || state.taken >= wanted || state.ready.contains_key(&wanted)).then_some(()))
            .await;
        self.state.quietly(|state| {
            let later = state.ready.split_off(&(wanted + 1));
            let due = std::mem::replace(&mut state.ready, later);
            state.taken = due.keys().fold(state.taken, |taken, &number| taken.max(number));
            due.into_values()
        })
    }

    pub(super) fn close(&self, status: Status) {
        self.state.update(|state| _ = state.closed.get_or_insert(status));
    }
}
