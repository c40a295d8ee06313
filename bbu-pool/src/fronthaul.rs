//! The BBU pool's end of the fronthaul. It keeps the ledger for both ends, in which a call has `bytes`.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hcran_common::{C64, Csi, Invalid, Protocol};
use hcran_files::NodeFile;
use hcran_node::{Radio, Run, SlotRadio};
use hcran_proto::convert::{invalid, required};
use hcran_proto::{Kind, Party, v2};
use prost::Message;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use crate::call::Calls;
use crate::convert;
use crate::slots::{Feed, Feeds};

pub(crate) struct Fronthaul {
    pub file: Arc<NodeFile>,
    pub feeds: Feeds,
    /// Oldest first. A closed run stays until the next one opens, so that an RRH can ask again for its weights.
    exchanges: watch::Sender<Vec<Exchange>>,
}

/// One run's dealings with every active RRH, in the order of the roster.
struct Exchange {
    run_id: u64,
    run: Weak<Run>,
    rrhs: Vec<Dealings>,
}

#[derive(Clone, Default)]
struct Dealings {
    /// The connections on which it got the plan. A restarted RRH comes on a new one.
    offered_to: Vec<Option<SocketAddr>>,
    received: Option<Vec<C64>>,
    weights: Option<v2::Weights>,
    has_weights: bool,
    calls: Calls,
}

impl Fronthaul {
    pub fn new(file: Arc<NodeFile>) -> Self {
        Self { file, feeds: Feeds::default(), exchanges: watch::Sender::default() }
    }

    pub fn sites(&self) -> &[usize] {
        self.file.network.roster().sites_of(self.file.node())
    }

    /// The calling RRH's index in the whole network, and its place among the active ones.
    pub fn caller(&self, site: Option<u32>) -> Result<(usize, usize), Status> {
        if !self.file.needs_fronthaul() {
            return Err(Status::failed_precondition(
                "this BBU pool has its channels in its file; split the drop for a fronthaul",
            ));
        }
        let site = required("site", site).map_err(invalid)? as usize;
        let place = self.sites().binary_search_by_key(&site, |&own| self.file.index_of(own));
        let refusal =
            |_| Invalid::field("site", site, format_args!("an RRH that serves a user in {}", self.file.node()));
        place.map(|place| (site, place)).map_err(refusal).map_err(invalid)
    }

    /// Waits until `look` finds something. It also looks now and then unprompted, since a run can lapse silently.
    async fn wait<T>(&self, mut look: impl FnMut(&[Exchange]) -> Option<T>) -> T {
        let mut changes = self.exchanges.subscribe();
        loop {
            if let Some(found) = look(&changes.borrow_and_update()) {
                return found;
            }
            drop(tokio::time::timeout(Duration::from_millis(250), changes.changed()).await);
        }
    }

    /// Changes the dealings of one run, if it is known.
    fn update<T>(&self, run_id: u64, change: impl FnOnce(&mut Exchange) -> T) -> Result<T, Status> {
        let mut changed = None;
        self.exchanges.send_modify(|exchanges| changed = exchanges.iter_mut().find(|e| e.run_id == run_id).map(change));
        changed.ok_or_else(|| not_open(run_id))
    }

    /// Waits until every RRH is `done`, and meanwhile tells the run who is not.
    async fn wait_for_all(&self, run: &Run, done: impl Fn(&Dealings) -> bool) {
        let all_done = |exchanges: &[Exchange]| {
            let rrhs = &exchanges.iter().find(|exchange| exchange.run_id == run.id)?.rrhs;
            run.set_awaited(
                rrhs.iter()
                    .zip(self.sites())
                    .filter(|(rrh, _)| !done(rrh))
                    .map(|(_, &site)| Party::Rrh(self.file.index_of(site))),
            );
            rrhs.iter().all(&done).then_some(())
        };
        self.wait(all_done).await;
    }
}

pub(crate) fn not_open(run_id: u64) -> Status {
    Status::not_found(format!("run {run_id:016x} is not open on this BBU pool"))
}

#[tonic::async_trait]
impl Radio for Fronthaul {
    async fn receive(&self, run: &Arc<Run>) -> Result<Vec<Vec<C64>>, Status> {
        if run.settings.csi != Csi::Estimated {
            return Err(Status::invalid_argument(
                "perfect or known CSI makes no sense over the fronthaul, which carries noisy pilots",
            ));
        }
        if run.settings.replan_every.is_some() {
            return Err(Status::invalid_argument(
                "‹replan_every› makes no sense over the fronthaul, which carries no measurement",
            ));
        }
        convert::check_size(&self.file, &run.plan).map_err(invalid)?;
        self.exchanges.send_modify(|exchanges| {
            exchanges.retain(|exchange| exchange.run.strong_count() > 0 && exchange.run_id != run.id);
            exchanges.push(Exchange {
                run_id: run.id,
                run: Arc::downgrade(run),
                rrhs: vec![Dealings::default(); self.sites().len()],
            });
        });
        self.wait_for_all(run, |rrh| rrh.received.is_some()).await;
        self.update(run.id, |exchange| {
            exchange.rrhs.iter_mut().flat_map(|rrh| rrh.received.as_mut().map(std::mem::take)).collect()
        })
    }

    async fn failure(&self, run: &Run, patience: Duration) -> Status {
        let mut gone_since = vec![None; self.sites().len()];
        let gone_too_long = |exchanges: &[Exchange]| {
            let rrhs = &exchanges.iter().find(|exchange| exchange.run_id == run.id)?.rrhs;
            gone_since.iter_mut().zip(rrhs).position(|(since, rrh)| {
                *since = (rrh.calls.has_hung_up() && !rrh.has_weights).then(|| since.unwrap_or_else(Instant::now));
                since.is_some_and(|since| since.elapsed() >= patience)
            })
        };
        let rrh = Party::Rrh(self.file.index_of(self.sites()[self.wait(gone_too_long).await]));
        Status::aborted(format!("{rrh} hung up before it had its weights, and was not back within {patience:?}"))
    }

    async fn slots(&self, run: &Arc<Run>) -> Result<Box<dyn SlotRadio>, Status> {
        let feed = Feed::new(self.file.clone(), run, &self.feeds);
        self.receive(run).await?;
        Ok(Box::new(feed))
    }

    async fn transmit(&self, run: &Run, beams: &[C64]) -> Result<(), Status> {
        let weights = convert::weights(&self.file, beams, run).map_err(invalid)?;
        self.update(run.id, |exchange| {
            exchange.rrhs.iter_mut().zip(weights).for_each(|(rrh, weights)| rrh.weights = Some(weights))
        })?;
        self.wait_for_all(run, |rrh| rrh.has_weights).await;
        Ok(())
    }
}

impl Fronthaul {
    /// The next run for an RRH that calls on this `connection`. `offer` makes the reply, and measures it.
    pub async fn next_run<T>(
        &self,
        (call, bytes): (v2::GetPlan, usize),
        connection: Option<SocketAddr>,
        offer: impl FnOnce(&Run) -> (T, usize),
    ) -> Result<T, Status> {
        let (site, place) = self.caller(call.site)?;
        let wanting = |exchanges: &[Exchange]| {
            let needs_pilots = exchanges.iter().filter(|exchange| exchange.rrhs[place].received.is_none());
            let missed = exchanges.iter().rev().filter(|exchange| {
                !exchange.rrhs[place].offered_to.contains(&connection)
                    && !exchange.rrhs.iter().all(|rrh| rrh.has_weights)
            });
            needs_pilots.chain(missed).find_map(|exchange| exchange.run.upgrade())
        };
        let run = self.wait(wanting).await;
        let (offer, offer_bytes) = offer(&run);
        let again = self.update(run.id, |exchange| {
            let offered_to = &mut exchange.rrhs[place].offered_to;
            let again = !offered_to.is_empty();
            offered_to.retain(|&other| other != connection);
            offered_to.push(connection);
            again
        })?;
        run.ledger.arrived(Kind::PlanRequest, Party::Rrh(site), bytes, again);
        run.ledger.sent(Kind::PilotPlan, Party::Rrh(site), 0, offer_bytes, again);
        Ok(offer)
    }

    pub fn take_pilots(&self, request: &v2::Pilots, bytes: usize) -> Result<(), Status> {
        let (site, place) = self.caller(request.site)?;
        let store = |exchange: &mut Exchange| {
            let run = exchange.run.upgrade().ok_or_else(|| not_open(request.run_id))?;
            let received =
                convert::pilots(&self.file.network, &run.plan, self.sites()[place], &request.received_sqrt_w)
                    .map_err(invalid)?;
            let stored = &mut exchange.rrhs[place].received;
            run.ledger.arrived(Kind::Pilots, Party::Rrh(site), bytes, stored.is_some());
            stored.get_or_insert(received);
            Ok(())
        };
        self.update(request.run_id, store)?
    }

    pub async fn weights(&self, request: v2::GetWeights, bytes: usize) -> Result<v2::Weights, Status> {
        let ((site, place), run_id) = (self.caller(request.site)?, request.run_id);
        let tracks = |exchange: &mut Exchange| {
            exchange.run.upgrade().is_some_and(|run| run.settings.protocol == Protocol::Tracking)
        };
        if self.update(run_id, tracks)? {
            return Err(Status::failed_precondition("this run has weights for every slot, in answer to its pilots"));
        }
        let _call = self.update(run_id, |exchange| exchange.rrhs[place].calls.open())?;
        let ready_or_gone = |exchanges: &[Exchange]| match exchanges.iter().find(|exchange| exchange.run_id == run_id) {
            Some(exchange) if exchange.rrhs[place].weights.is_none() && exchange.run.strong_count() > 0 => None,
            exchange => Some(exchange.and_then(|exchange| exchange.rrhs[place].weights.clone())),
        };
        let weights = self.wait(ready_or_gone).await.ok_or_else(|| not_open(run_id))?;
        self.update(run_id, |exchange| {
            let again = std::mem::replace(&mut exchange.rrhs[place].has_weights, true);
            if let Some(run) = exchange.run.upgrade() {
                run.ledger.arrived(Kind::WeightsRequest, Party::Rrh(site), bytes, again);
                run.ledger.sent(Kind::Weights, Party::Rrh(site), 0, weights.encoded_len(), again);
            }
        })?;
        Ok(weights)
    }
}
