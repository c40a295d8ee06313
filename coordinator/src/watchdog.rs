//! Watches a step that takes long, and works out whose fault it is.
//!
//! When one node is stuck, every other waits for it, so a call that hangs proves nothing. Probes tell them apart.

use futures_util::future::join_all;
use hcran_proto::{Caller, Kind, Ledger, Pace, Party, Stopwatch, v2};
use tokio::time::sleep;
use tonic::{Code, Response, Status};

use crate::failure::{Failure, Fault};
use crate::link::Link;

type Probed = Result<v2::Standing, Status>;

/// The time-outs for which a node's word that it is computing holds without proof.
const UNPROVEN_TIMEOUTS: u32 = 10;

pub(crate) struct Watchdog<'a> {
    pub links: &'a [Link<'a>],
    pub ledger: &'a Ledger,
    pub pace: Pace,
    pub stopwatch: &'a Stopwatch,
    pub run_id: u64,
    /// What the step sends, and in which round.
    pub step: (Kind, u32),
}

impl Watchdog<'_> {
    /// Returns when a node has lost the run, or when none has made progress for the time-out.
    pub async fn bark(&self) -> Fault {
        let ((kind, round), now) = (self.step, || self.stopwatch.now());
        let (mut give_up, mut probed) = (now() + self.pace.patience(), Vec::new());
        let (mut last_proof, mut work) = (now(), vec![0; self.links.len()]);
        let mut pending = self.links.len();
        // What a probe shows may have happened as early as the one before.
        let renewed = || now() + self.pace.patience() - (self.pace.attempt() - 4 * self.pace.delay());
        loop {
            let probing = async {
                sleep(self.pace.attempt()).await;
                let links = if kind == Kind::Describe { &[] } else { self.links };
                join_all(links.iter().map(|link| self.probe(link))).await
            };
            match self.stopwatch.within(give_up, probing).await {
                Some(answers) => probed = answers,
                None => return Fault::Fatal(self.blame(&probed)),
            }
            // A node may not have the run yet at its start, and has closed it once it has finished.
            let forgot =
                |(_, answer): &(&Link, &Probed)| answer.as_ref().is_err_and(|status| status.code() == Code::NotFound);
            if let Some((link, _)) =
                self.links.iter().zip(&probed).find(forgot).filter(|_| matches!(kind, Kind::Round | Kind::Collect))
            {
                return Fault::Lost(link.failure(round, "it no longer knows the run"));
            }
            for (work, answer) in work.iter_mut().zip(&probed) {
                if let Some(answer) = answer.as_ref().ok().filter(|answer| answer.computing && answer.work > *work) {
                    (last_proof, *work) = (now(), answer.work);
                }
            }
            // On a busy machine the answers come one by one.
            let still_pending = self.links.iter().filter(|link| link.is_pending()).count();
            if still_pending < std::mem::replace(&mut pending, still_pending) {
                give_up = renewed();
            }
            let is_computing = |answer: &Probed| answer.as_ref().is_ok_and(|answer| answer.computing);
            if let Some((link, _)) = self.links.iter().zip(&probed).find(|(_, answer)| is_computing(answer)) {
                let longest = UNPROVEN_TIMEOUTS * self.pace.timeout();
                if now() - last_proof > longest {
                    let cause = format!("it says that it is computing, but has shown no progress for {longest:?}");
                    return Fault::Fatal(link.failure(round, cause));
                }
                give_up = renewed();
            }
        }
    }

    async fn probe(&self, link: &Link<'_>) -> Probed {
        let (node, probe) = (Party::Node(link.node), v2::Probe { run_id: self.run_id });
        let count = |bytes| self.ledger.sent(Kind::Probe, node, self.step.1, bytes, false);
        let send = async |_| link.attempt(probe.into(), count).await.map(Response::new);
        let (standing, bytes) = Caller::new(self.pace).attempt((), send).await?;
        self.ledger.arrived(Kind::ProbeReply, node, bytes, false);
        Ok(standing)
    }

    fn blame(&self, probed: &[Probed]) -> Failure {
        let (round, waited) = (self.step.1, format!("no progress for {:?}", self.pace.timeout()));
        let answer = |link: &Link| probed.get(link.index).and_then(|answer| answer.as_ref().ok());
        let direct = |link: &Link| {
            link.failure(round, format!("{waited} ({})", link.caller.trouble().as_deref().unwrap_or("no answer")))
        };
        if let Some(silent) = self.links.iter().find(|link| link.is_pending() && answer(link).is_none()) {
            return direct(silent);
        }
        let waits = self.links.iter().filter_map(|link| Some((link, answer(link)?.awaited.first()?.read()?)));
        let suspects =
            waits.map(|(waiter, name)| (waiter, name, self.links.iter().find(|link| Party::Node(link.node) == name)));
        let trouble = |link: Option<&Link>| {
            link.and_then(answer).map(|answer| answer.trouble.as_str()).filter(|text| !text.is_empty())
        };
        // The likeliest is one that does not answer, then one that says that it cannot send.
        match suspects.min_by_key(|&(_, _, suspect)| (suspect.and_then(answer).is_some(), trouble(suspect).is_none())) {
            Some((waiter, name, suspect)) => {
                let detail = trouble(suspect).map(|trouble| format!(", and it {trouble}")).unwrap_or_default();
                let cause = format!("{waited}: {} waits for it{detail}", waiter.node);
                Failure::Node { node: suspect.map_or_else(|| name.to_string(), Link::name), round, cause }
            }
            None => direct(self.links.iter().find(|link| link.is_pending()).unwrap_or(&self.links[0])),
        }
    }
}
