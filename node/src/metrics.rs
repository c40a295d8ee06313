//! A node's Prometheus metrics.

use std::io;
use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use hcran_common::network::NodeId;
use hcran_files::NodeFile;
use hcran_proto::{Kind, Party, v2};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

type ByLabel = Family<[(&'static str, &'static str); 1], Counter>;
type ByRrh = Family<[(&'static str, String); 1], Counter>;

/// Counts over all runs. Clones share them.
#[derive(Clone, Default)]
pub struct Metrics(Arc<Counts>);

#[derive(Default)]
struct Counts {
    open_runs: Gauge,
    closed_runs: ByLabel,
    rounds: Counter,
    messages: ByLabel,
    bytes: ByLabel,
    retries: ByLabel,
    slots: Counter,
    late_slots: Counter,
    missed_slots: Counter,
    missed_pilots: ByRrh,
    undelivered_weights: ByRrh,
    slot_seconds: SlotSeconds,
    news_age: Family<[(&'static str, String); 1], Gauge>,
}

struct SlotSeconds(Histogram);

impl Default for SlotSeconds {
    /// From 16 µs to half a second.
    fn default() -> Self {
        Self(Histogram::new(exponential_buckets(16e-6, 2.0, 16)))
    }
}

fn rrh_label(site: usize) -> [(&'static str, String); 1] {
    [("rrh", Party::Rrh(site).to_string())]
}

impl Metrics {
    /// Makes every series of the node of `file`. One that appears only with its first count hides that from a rate.
    pub(crate) fn list_series(&self, file: &NodeFile) {
        let (counts, roster) = (&self.0, file.network.roster());
        ["finished", "abandoned"].into_iter().for_each(|end| drop(counts.closed_runs.get_or_create(&[("end", end)])));
        for kind in [Kind::Equalisers, Kind::Beams, Kind::Prices, Kind::Leaks, Kind::News] {
            for family in [&counts.messages, &counts.bytes, &counts.retries] {
                drop(family.get_or_create(&[("kind", kind.name())]));
            }
        }
        for &site in roster.sites_of(file.node()).iter().filter(|_| file.needs_fronthaul()) {
            for family in [&counts.missed_pilots, &counts.undelivered_weights] {
                drop(family.get_or_create(&rrh_label(file.index_of(site))));
            }
        }
        for peer in roster.nodes().filter(|&peer| peer != file.node()) {
            counts.news_age.get_or_create(&[("peer", peer.to_string())]).set(-1);
        }
    }

    /// The runs whose state the node holds now.
    pub fn open_runs(&self) -> i64 {
        self.0.open_runs.get()
    }

    pub(crate) fn count_opening(&self) {
        self.0.open_runs.inc();
    }

    pub(crate) fn count_closing(&self, finished: bool) {
        self.0.open_runs.dec();
        self.0.closed_runs.get_or_create(&[("end", if finished { "finished" } else { "abandoned" })]).inc();
    }

    pub(crate) fn count_round(&self) {
        self.0.rounds.inc();
    }

    pub(crate) fn count_message(&self, kind: Kind, bytes: usize, retry: bool) {
        let label = [("kind", kind.name())];
        if retry {
            self.0.retries.get_or_create(&label).inc();
        } else {
            self.0.messages.get_or_create(&label).inc();
            self.0.bytes.get_or_create(&label).inc_by(bytes as u64);
        }
    }

    /// The slots that were finished before their end.
    #[doc(hidden)]
    pub fn slots_on_time(&self) -> u64 {
        self.0.slots.get().saturating_sub(self.0.late_slots.get())
    }

    pub(crate) fn count_missed(&self, slots: usize) {
        self.0.missed_slots.inc_by(slots as u64);
    }

    /// Counts a slot that was designed.
    pub(crate) fn count_slot(&self, report: &v2::SlotReport, nodes: impl Iterator<Item = NodeId>) {
        self.0.slots.inc();
        self.0.late_slots.inc_by(report.late.into());
        self.0.slot_seconds.0.observe(f64::from(report.work_us) / 1e6);
        for (peer, &age) in nodes.zip(&report.news_age_slots).filter(|(_, age)| **age >= 0) {
            self.0.news_age.get_or_create(&[("peer", peer.to_string())]).set(age.into());
        }
        for (family, sites) in [
            (&self.0.missed_pilots, &report.rrhs_without_pilots),
            (&self.0.undelivered_weights, &report.rrhs_without_weights),
        ] {
            sites.iter().for_each(|&site| _ = family.get_or_create(&rrh_label(site as usize)).inc());
        }
    }

    /// Serves `GET /metrics` for ever.
    pub async fn serve(self, listener: TcpListener) -> io::Result<()> {
        let page = move || {
            std::future::ready((
                [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
                self.page(),
            ))
        };
        axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(page))).await
    }

    fn page(&self) -> String {
        let (mut registry, counts) = (Registry::with_prefix("hcran"), &self.0);
        registry.register("open_runs", "Runs whose state the node holds", counts.open_runs.clone());
        registry.register("closed_runs", "Runs that finished or were abandoned", counts.closed_runs.clone());
        registry.register("rounds", "Rounds begun", counts.rounds.clone());
        registry.register("backhaul_messages", "First sends to peers", counts.messages.clone());
        registry.register("backhaul_bytes", "Encoded bytes of first sends to peers", counts.bytes.clone());
        registry.register("backhaul_retries", "Further sends to peers", counts.retries.clone());
        registry.register("slots", "Slots designed", counts.slots.clone());
        registry.register("late_slots", "Slots finished after their end", counts.late_slots.clone());
        registry.register(
            "missed_slots",
            "Slots left out to catch up with the clock, or for want of a plan",
            counts.missed_slots.clone(),
        );
        registry.register("missed_pilots", "Slots designed without an RRH's pilots", counts.missed_pilots.clone());
        registry.register(
            "undelivered_weights",
            "Slots whose weights an RRH never got",
            counts.undelivered_weights.clone(),
        );
        registry.register("slot_seconds", "The work on one slot", counts.slot_seconds.0.clone());
        registry.register("news_age_slots", "The age of a peer's news in the last slot", counts.news_age.clone());
        let mut page = String::new();
        prometheus_client::encoding::text::encode(&mut page, &registry).map(|()| page).unwrap_or_default()
    }
}
