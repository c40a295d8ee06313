//! The real coordinator and nodes on a seeded in-memory network that loses, repeats, delays and reorders messages.
//! Time is virtual, so time-outs cost nothing. It carries the calls of `hcran.v1`, or the streams of `hcran.v2`.

mod plans;
mod rounds;
mod streams;
mod tracking;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hcran_common::network::{NetworkDrop, NodeId};
use hcran_common::{Invalid, Key, Settings};
use hcran_coordinator::{Failure, Job, coordinate};
use hcran_files::{Holder, NetworkFile, NodeFile, Outcome, Split};
use hcran_node::Metrics;
use hcran_proto::{Dialer, Pace, Role, Wire};
use http_body_util::{BodyExt, Full};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::watch;
use tokio::time::sleep;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, Request, Response};
use tonic::service::Routes;
use tower::ServiceExt;

use crate::checks::scenario;

const TIMEOUT: Duration = Duration::from_secs(8);

/// The chances of each fault, per message.
#[derive(Clone, Copy, Default)]
struct Weather {
    loss: f64,
    repeat: f64,
    longest_delay_ms: u64,
    /// What every call takes besides.
    latency: Duration,
    has_streams: bool,
    /// As a proxy may.
    strips_metadata: bool,
}

impl Weather {
    fn drawn(rng: &mut ChaCha8Rng, has_streams: bool) -> Self {
        Self {
            loss: 0.5 * rng.random::<f64>().powi(2),
            repeat: 0.3 * rng.random::<f64>(),
            longest_delay_ms: rng.random_range(0..2500),
            has_streams,
            ..Self::default()
        }
    }
}

type Answer = fn() -> Response<Body>;

struct State {
    rng: ChaCha8Rng,
    weather: Weather,
    nodes: HashMap<String, Routes>,
    /// Dropped when the node starts afresh, which breaks its streams.
    lives: HashMap<String, watch::Sender<()>>,
    /// Calls to this URL whose path has this text never arrive.
    cut: Option<(&'static str, &'static str)>,
    /// Answers the calls whose path has this text, in place of the node.
    impostor: Option<(&'static str, Answer)>,
}

/// With the life of the node that dials.
#[derive(Clone)]
struct Air(Arc<Mutex<State>>, Option<watch::Receiver<()>>);

impl Air {
    fn happens(&self, chance: fn(&Weather) -> f64) -> bool {
        let State { rng, weather, .. } = &mut *self.0.lock().unwrap();
        rng.random_bool(chance(weather))
    }

    /// One message's journey. Half of the losses show as a broken connection, and the rest as silence.
    async fn travel(&self) -> Result<(), Status> {
        if self.happens(|weather| weather.loss) {
            return if self.happens(|_| 0.5) {
                Err(Status::unavailable("connection reset"))
            } else {
                std::future::pending().await
            };
        }
        let delay_ms = {
            let State { rng, weather, .. } = &mut *self.0.lock().unwrap();
            (weather.longest_delay_ms as f64 * rng.random::<f64>().powi(4)) as u64
        };
        sleep(Duration::from_millis(delay_ms)).await;
        Ok(())
    }

    async fn carry(self, url: String, mut request: Request<Body>) -> Result<Response<Body>, Status> {
        let strips = self.0.lock().unwrap().weather.strips_metadata;
        let strip = |headers: &mut HeaderMap| {
            let is_kept = |name: &str| !strips || name.starts_with("grpc-") || ["content-type", "te"].contains(&name);
            *headers = headers
                .iter()
                .filter(|(name, _)| is_kept(name.as_str()))
                .map(|(a, b)| (a.clone(), b.clone()))
                .collect();
        };
        strip(request.headers_mut());
        let mut response = self.deliver(url, request).await?;
        strip(response.headers_mut());
        Ok(response)
    }

    async fn deliver(self, url: String, request: Request<Body>) -> Result<Response<Body>, Status> {
        if self.0.lock().unwrap().cut.is_some_and(|(to, path)| to == url && request.uri().path().contains(path)) {
            return std::future::pending().await;
        }
        if let Some((_, answer)) =
            self.0.lock().unwrap().impostor.filter(|(path, _)| request.uri().path().contains(path))
        {
            return Ok(answer());
        }
        let latency = self.0.lock().unwrap().weather.latency;
        sleep(latency).await;
        if ["/Control", "/Exchange"].iter().any(|stream| request.uri().path().ends_with(stream)) {
            return self.carry_stream(&url, request).await;
        }
        let (head, body) = request.into_parts();
        let bytes = body.collect().await?.to_bytes();
        // A copy travels on after its sender has given up, as a packet does.
        let send_copy = || {
            let (air, url, request) =
                (self.clone(), url.clone(), Request::from_parts(head.clone(), Body::new(Full::new(bytes.clone()))));
            tokio::spawn(async move {
                air.travel().await?;
                let node = air.0.lock().unwrap().nodes[&url].clone();
                Ok::<_, Status>(node.oneshot(request).await.unwrap())
            })
        };
        while self.happens(|weather| weather.repeat) {
            send_copy();
        }
        let response = send_copy().await.unwrap()?;
        self.travel().await.map(|()| response)
    }
}

impl Dialer for Air {
    fn dial(&self, url: &str, _: Role) -> Result<Wire, Invalid> {
        let (air, url) = (self.clone(), url.to_owned());
        Ok(Wire::new(tower::service_fn(move |request| air.clone().carry(url.clone(), request))))
    }

    fn carries_streams(&self) -> bool {
        self.0.lock().unwrap().weather.has_streams
    }
}

/// A split drop with three nodes.
struct World {
    drop: NetworkDrop,
    network: NetworkFile,
    nodes: Vec<NodeFile>,
}

impl World {
    fn new(seed: u64) -> Self {
        Self::with(seed, "")
    }

    fn with(seed: u64, keys: &str) -> Self {
        let keys = format!("cells=2 users=3 rrhs=12 rrh_antennas=2 mbs_antennas=3 pilots=3 {keys}");
        Self::of(scenario(&keys).draw(seed).unwrap())
    }

    fn of(drop: NetworkDrop) -> Self {
        Self::under(drop, &Settings::default())
    }

    fn under(drop: NetworkDrop, settings: &Settings) -> Self {
        let seed = drop.seed();
        let split = Split::new(&drop, Key::new(seed), false).under(settings).unwrap();
        let text = |holder: Option<Holder>| {
            let mut bytes = Vec::new();
            if let Some(holder) = holder {
                split.write_node(holder, &mut bytes)
            } else {
                split.write_network(&mut bytes)
            }
            .unwrap();
            String::from_utf8(bytes).unwrap()
        };
        let nodes = split.holders().map(|holder| NodeFile::parse(&text(Some(holder))).unwrap()).collect();
        Self { network: NetworkFile::parse(&text(None)).unwrap(), nodes, drop }
    }

    /// Starts `node` afresh behind its name.
    fn boot(&self, air: &Air, node: usize) -> Metrics {
        let (routes, metrics) =
            (if node == 0 { hcran_bbu_pool::routes } else { hcran_mbs_node::routes }, Metrics::default());
        let (life, lived) = watch::channel(());
        let routes =
            routes(self.nodes[node].clone(), Arc::new(Air(air.0.clone(), Some(lived))), metrics.clone()).unwrap();
        air.0.lock().unwrap().lives.insert(NodeId(node).to_string(), life);
        air.0.lock().unwrap().nodes.insert(NodeId(node).to_string(), routes);
        metrics
    }

    fn air(&self, seed: u64, weather: Weather) -> (Air, [Metrics; 3]) {
        let air = Air(
            Arc::new(Mutex::new(State {
                rng: ChaCha8Rng::seed_from_u64(seed),
                weather,
                nodes: HashMap::new(),
                lives: HashMap::new(),
                cut: None,
                impostor: None,
            })),
            None,
        );
        let metrics = [0, 1, 2].map(|node| self.boot(&air, node));
        (air, metrics)
    }

    async fn run(&self, air: &Air, settings: Settings, deadline: Option<Duration>) -> Result<Outcome, Failure> {
        let mut job = job(settings, Duration::ZERO);
        job.deadline = deadline;
        coordinate(&self.network, &job, air).await.map(|(outcome, _)| outcome)
    }

    /// Runs `job` while, some time within `within_ms`, one node starts afresh. Returns which, if it came to that.
    async fn run_with_a_reboot(
        &self,
        (air, job): (&Air, &Job),
        rng: &mut ChaCha8Rng,
        within_ms: u64,
    ) -> (Result<Outcome, Failure>, Option<usize>) {
        let mut rebooted = None;
        let reboot = async {
            sleep(Duration::from_millis(rng.random_range(0..within_ms))).await;
            let node = rng.random_range(0..3);
            self.boot(air, node);
            rebooted = Some(node);
            std::future::pending().await
        };
        let ended =
            tokio::select! { biased; ended = coordinate(&self.network, job, air) => ended, never = reboot => never };
        (ended.map(|(outcome, _)| outcome), rebooted)
    }
}

fn job(settings: Settings, delay: Duration) -> Job {
    Job::new(settings, "bbu-pool".into(), vec!["mbs-1".into(), "mbs-0".into()], Pace::new(TIMEOUT, delay).unwrap())
}

fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(work)
}
