//! A node's Prometheus metrics.

use std::io;
use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use hcran_proto::Kind;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

type ByLabel = Family<[(&'static str, &'static str); 1], Counter>;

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
}

impl Metrics {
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
        // A series that appears only with its first count hides that count from a rate.
        ["finished", "abandoned"].into_iter().for_each(|end| drop(counts.closed_runs.get_or_create(&[("end", end)])));
        registry.register("open_runs", "Runs whose state the node holds", counts.open_runs.clone());
        registry.register("closed_runs", "Runs that finished or were abandoned", counts.closed_runs.clone());
        registry.register("rounds", "Rounds begun", counts.rounds.clone());
        registry.register("backhaul_messages", "First sends to peers", counts.messages.clone());
        registry.register("backhaul_bytes", "Encoded bytes of first sends to peers", counts.bytes.clone());
        registry.register("backhaul_retries", "Further sends to peers", counts.retries.clone());
        let mut page = String::new();
        prometheus_client::encoding::text::encode(&mut page, &registry).map(|()| page).unwrap_or_default()
    }
}
