//! The BBU pool's end of the fronthaul in a tracking run: pilots in and weights out, slot after slot.

use std::sync::{Arc, Mutex, Weak};

use hcran_common::network::Timeline;
use hcran_common::replanning::Stage;
use hcran_common::{C64, Invalid};
use hcran_files::NodeFile;
use hcran_node::{Run, SlotRadio};
use hcran_proto::convert::{invalid, required};
use hcran_proto::metadata::SilentRrhs;
use hcran_proto::{Kind, Party, Watched, lock, v2};
use prost::Message;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::call::Calls;
use crate::convert;
use crate::fronthaul::{Fronthaul, not_open};

/// By run id. A closed run stays until the next one opens, so that an RRH can ask again for its last weights.
pub(crate) type Feeds = Mutex<Vec<(u64, Weak<Run>, Arc<Watched<Exchanges>>)>>;

#[derive(Default)]
pub(crate) struct Exchanges {
    /// The slot whose pilots are wanted; the earlier ones are over.
    wanted: usize,
    /// Wakes the pool alone when pilots come, and not the other RRHs' calls.
    arrivals: Arc<Watched<()>>,
    is_closed: bool,
    is_real_time: bool,
    /// In the order of the roster.
    rrhs: Vec<Rrh>,
}

#[derive(Clone, Default)]
struct Rrh {
    /// Of the wanted slot, per subcarrier. A call for a slot with no pilots has none.
    pilots: Option<Vec<Vec<C64>>>,
    /// Whether it has called since the last slot began. Real time waits for no other.
    is_present: bool,
    /// The slot of its last call, and its last weights with their slot.
    called_for: Option<usize>,
    weights: Option<(usize, Vec<v2::Weights>)>,
    calls: Calls,
}

/// The pool's radio in one run.
pub(crate) struct Feed {
    file: Arc<NodeFile>,
    run: Arc<Run>,
    exchanges: Arc<Watched<Exchanges>>,
    /// Per RRH in the present slot: its pilots if they came, and its weights so far.
    pilots: Vec<Option<Vec<Vec<C64>>>>,
    weights: Vec<Vec<v2::Weights>>,
    observed: Vec<Vec<C64>>,
}

impl Feed {
    pub fn new(file: Arc<NodeFile>, run: &Arc<Run>, feeds: &Feeds) -> Self {
        let (network, sites) = (&file.network, file.network.roster().sites_of(file.node()));
        let exchanges = Arc::new(Watched::<Exchanges>::default());
        exchanges.update(|exchanges| exchanges.rrhs = vec![Rrh { is_present: true, ..Rrh::default() }; sites.len()]);
        let mut feeds = lock(feeds);
        feeds.retain(|(id, other, _)| other.strong_count() > 0 && *id != run.id);
        feeds.push((run.id, Arc::downgrade(run), exchanges.clone()));
        let observed =
            sites.iter().map(|&k| vec![C64::ZERO; run.plan.pilots() * network.sites()[k].antennas]).collect();
        Self { pilots: Vec::new(), weights: vec![Vec::new(); sites.len()], observed, file, run: run.clone(), exchanges }
    }

    fn sites(&self) -> &[usize] {
        self.file.network.roster().sites_of(self.file.node())
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.exchanges.update(|exchanges| exchanges.is_closed = true);
    }
}

#[tonic::async_trait]
impl SlotRadio for Feed {
    async fn open(&mut self, slot: usize, until: Option<Instant>) {
        let (wanted, arrivals) = self.exchanges.quietly(|exchanges| {
            exchanges.is_real_time = until.is_some();
            (std::mem::replace(&mut exchanges.wanted, slot), exchanges.arrivals.clone())
        });
        if wanted != slot {
            self.exchanges.update(|exchanges| exchanges.rrhs.iter_mut().for_each(|rrh| rrh.pilots = None));
        }
        let have_come = |exchanges: &mut Exchanges| {
            let is_awaited = |rrh: &Rrh| rrh.pilots.is_none() && (rrh.is_present || until.is_none());
            let awaited = exchanges.rrhs.iter().zip(self.sites()).filter(|(rrh, _)| is_awaited(rrh));
            self.run.set_awaited(awaited.map(|(_, &site)| Party::Rrh(self.file.index_of(site))));
            (!exchanges.rrhs.iter().any(is_awaited)).then_some(())
        };
        let all_have_come = arrivals.wait(|()| self.exchanges.quietly(have_come));
        match until {
            Some(until) => timeout_at(until, all_have_come).await.unwrap_or_default(),
            None => all_have_come.await,
        }
        let take = |rrh: &mut Rrh| {
            rrh.is_present = rrh.pilots.is_some();
            rrh.pilots.take()
        };
        self.pilots = self.exchanges.quietly(|exchanges| exchanges.rrhs.iter_mut().map(take).collect());
    }

    /// An RRH whose pilots did not come has received nothing, and so gets no weights.
    fn observed(&mut self, _stage: &Stage, _slot: usize, subcarrier: usize) -> Result<&[Vec<C64>], Invalid> {
        for (observed, pilots) in self.observed.iter_mut().zip(&self.pilots) {
            match pilots {
                Some(pilots) => observed.copy_from_slice(&pilots[subcarrier]),
                None => observed.fill(C64::ZERO),
            }
        }
        Ok(&self.observed)
    }

    fn transmit(&mut self, beams: &[C64]) -> Result<(), Invalid> {
        let weights = convert::weights(&self.file, beams, &self.run)?;
        self.weights.iter_mut().zip(weights).for_each(|(so_far, weights)| so_far.push(weights));
        Ok(())
    }

    fn close(&mut self, slot: usize) -> SilentRrhs {
        let (sites, mut silent) = (self.file.network.roster().sites_of(self.file.node()), SilentRrhs::default());
        self.exchanges.update(|exchanges| {
            let (is_real_time, timeline) = (exchanges.is_real_time, self.file.network.timeline());
            exchanges.wanted = slot + 1;
            for (place, rrh) in exchanges.rrhs.iter_mut().enumerate() {
                let (site, weights) = (self.file.index_of(sites[place]), std::mem::take(&mut self.weights[place]));
                rrh.pilots = None;
                if weights.is_empty() || self.pilots[place].is_none() {
                    silent.no_pilots.push(site);
                } else if is_real_time && rrh.calls.has_hung_up() {
                    silent.no_weights.push(site);
                    rrh.is_present = false;
                } else {
                    let response = reply(weights, slot + 1, is_real_time, timeline);
                    let bytes = response.encoded_len();
                    self.run.ledger.sent(Kind::SlotWeights, Party::Rrh(site), slot as u32 + 1, bytes, false);
                    rrh.weights = Some((slot, response.bundles));
                }
            }
        });
        silent
    }
}

fn reply(bundles: Vec<v2::Weights>, next_slot: usize, is_real_time: bool, timeline: &Timeline) -> v2::SlotWeights {
    let time_left = timeline.slot() * (timeline.slots - next_slot) as u32;
    let time_left_us = is_real_time.then_some(time_left.as_micros() as u64);
    v2::SlotWeights { bundles, next_slot: next_slot as u32, time_left_us }
}

impl Fronthaul {
    pub async fn exchange_slot(&self, request: v2::SlotPilots, bytes: usize) -> Result<v2::SlotWeights, Status> {
        let ((site, place), network) = (self.caller(request.site)?, &self.file.network);
        let own = self.sites()[place];
        let slot = required("slot", request.slot).map_err(invalid)? as usize;
        Invalid::unless_within("slot", slot, 0..=network.timeline().slots - 1).map_err(invalid)?;
        let feed = lock(&self.feeds).iter().find(|feed| feed.0 == request.run_id).cloned();
        let (_, run, exchanges) = feed.ok_or_else(|| not_open(request.run_id))?;

        let mut _call = None;
        if let Some(run) = run.upgrade() {
            let subcarriers = if network.timeline().is_sounded(slot) { network.timeline().subcarriers } else { 0 };
            let length = 2 * run.plan.pilots() * network.sites()[own].antennas;
            Invalid::unless_length(
                "received",
                request.received_sqrt_w.len(),
                subcarriers * length,
                "subcarrier, pilot, antenna and part",
            )
            .map_err(invalid)?;
            let pilots =
                request.received_sqrt_w.chunks(length).map(|parts| convert::pilots(network, &run.plan, own, parts));
            let pilots = pilots.collect::<Result<_, _>>().map_err(invalid)?;
            let arrivals = exchanges.quietly(|exchanges| {
                if slot > exchanges.wanted {
                    return Err(Status::failed_precondition(format!("slot {slot} is out of turn")));
                }
                let rrh = &mut exchanges.rrhs[place];
                let again = rrh.called_for >= Some(slot);
                run.ledger.arrived(Kind::SlotPilots, Party::Rrh(site), bytes, again);
                (rrh.is_present, rrh.called_for) = (true, rrh.called_for.max(Some(slot)));
                if slot == exchanges.wanted {
                    (rrh.pilots, _call) = (Some(pilots), Some(rrh.calls.open()));
                }
                Ok(exchanges.arrivals.clone())
            })?;
            arrivals.update(|()| ());
        }
        let answer = |exchanges: &Exchanges| {
            let weights = exchanges.rrhs[place].weights.as_ref().filter(|(of_slot, _)| *of_slot == slot);
            let is_over =
                exchanges.wanted > slot && (!exchanges.is_closed || exchanges.wanted == network.timeline().slots);
            if !is_over {
                return exchanges.is_closed.then(|| Err(not_open(request.run_id)));
            }
            let weights = weights.map(|(_, weights)| weights.clone()).unwrap_or_default();
            Some(Ok(reply(weights, exchanges.wanted, exchanges.is_real_time, network.timeline())))
        };
        exchanges.wait(answer).await
    }
}
