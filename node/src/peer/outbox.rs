//! The last few messages for one peer. They are kept so that a new stream can bring what the last one lost.

use std::collections::VecDeque;

use hcran_proto::Watched;
use hcran_proto::v2::Letter;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

#[derive(Default)]
pub(super) struct Outbox(Watched<State>);

#[derive(Default)]
struct State {
    /// Each with the time before which it must not leave, if there is an artificial delay.
    letters: VecDeque<(Letter, Option<Instant>)>,
    /// Counted from the run's first letter: the first that is kept, and the first that has never left.
    first: usize,
    unsent: usize,
    /// In real time only the newest letter that is due leaves, and none leaves twice.
    is_real_time: bool,
    /// The one reader that may go on, and the status with which the last one ends.
    reader: usize,
    refusal: Option<Status>,
}

/// One stream's place in the letters.
pub(super) struct Reader {
    id: usize,
    next: usize,
}

impl Outbox {
    /// Adds a letter, and keeps the `most` newest.
    pub fn post(&self, letter: Letter, due: Option<Instant>, most: usize, is_real_time: bool) {
        self.0.update(|state| {
            state.letters.push_back((letter, due));
            state.is_real_time = is_real_time;
            if state.letters.len() > most {
                state.letters.pop_front();
                state.first += 1;
            }
        });
    }

    /// A new reader, which ends the one before.
    pub fn reader(&self) -> Reader {
        self.end(None);
        self.0.quietly(|state| Reader { id: state.reader, next: 0 })
    }

    /// Ends the reader.
    pub fn end(&self, refusal: Option<Status>) {
        self.0.update(|state| (state.reader, state.refusal) = (state.reader + 1, refusal));
    }

    /// The next letter, and whether it has left before. At the reader's end, the refusal if there is one.
    pub async fn next(&self, reader: &mut Reader) -> Result<(Letter, bool), Option<Status>> {
        loop {
            let due = |state: &State| {
                if state.reader != reader.id {
                    return Some(Err(state.refusal.clone()));
                }
                reader.next = reader.next.max(state.first).max(if state.is_real_time { state.unsent } else { 0 });
                state.letters.get(reader.next - state.first).map(|(_, due)| Ok(*due))
            };
            if let Some(due) = self.0.wait(due).await?.filter(|&due| due > Instant::now()) {
                sleep_until(due).await;
            } else if let Some(taken) = self.0.update(|state| state.take(reader)) {
                return Ok(taken);
            }
        }
    }

    /// Waits until every letter has left.
    pub async fn emptied(&self) {
        self.0.wait(|state| (state.unsent >= state.first + state.letters.len()).then_some(())).await;
    }
}

impl State {
    fn take(&mut self, reader: &mut Reader) -> Option<(Letter, bool)> {
        let is_due = |place: &usize| self.letters[*place].1.is_none_or(|due| due <= Instant::now());
        let mut due = (reader.next.checked_sub(self.first)?..self.letters.len()).take_while(is_due);
        let place = if self.is_real_time { due.last() } else { due.next() }?;
        reader.next = self.first + place + 1;
        let has_left = reader.next <= self.unsent;
        self.unsent = self.unsent.max(reader.next);
        Some((self.letters[place].0.clone(), has_left))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use hcran_common::network::NodeId;
    use hcran_proto::v2::Content;

    use super::*;

    fn post(outbox: &Outbox, rounds: std::ops::Range<u32>, is_real_time: bool) {
        for round in rounds {
            let letter = Letter { run_id: 1, round, sender: NodeId(0), content: Content::News(Default::default()) };
            outbox.post(letter, None, 2, is_real_time);
        }
    }

    fn read(outbox: &Outbox, reader: &mut Reader) -> Vec<(u32, bool)> {
        std::iter::from_fn(|| outbox.next(reader).now_or_never()?.ok())
            .map(|(letter, again)| (letter.round, again))
            .collect()
    }

    #[test]
    fn a_new_stream_gets_the_kept_letters_again_and_ends_the_old_one() {
        let outbox = Outbox::default();
        let mut first = outbox.reader();
        post(&outbox, 1..3, false);
        assert_eq!(read(&outbox, &mut first), [(1, false), (2, false)]);
        post(&outbox, 3..4, false);
        assert_eq!(read(&outbox, &mut outbox.reader()), [(2, true), (3, false)]);
        assert!(outbox.next(&mut first).now_or_never().is_some_and(|ended| ended.is_err()));
    }

    #[test]
    fn in_real_time_stale_news_is_dropped_and_none_is_sent_twice() {
        let outbox = Outbox::default();
        post(&outbox, 1..1000, true);
        assert_eq!(read(&outbox, &mut outbox.reader()), [(999, false)]);
        assert_eq!(read(&outbox, &mut outbox.reader()), []);
    }
}
