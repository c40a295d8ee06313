//! The real coordinator and nodes on a seeded in-memory network that loses, repeats, delays and reorders messages.
//! Time is virtual, so time-outs cost nothing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hcran_common::network::{NetworkDrop, NodeId};
use hcran_common::rounds::{Design, Status as Ending};
use hcran_common::{Invalid, Key, Settings};
use hcran_coordinator::{Failure, Job, coordinate};
use hcran_files::{Holder, NetworkFile, NodeFile, Outcome, Split};
use hcran_node::Metrics;
use hcran_proto::{Dialer, Pace, Role, Wire};
use http_body_util::{BodyExt, Full};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tower::ServiceExt;

use crate::checks::{method, scenario, solve};

const TIMEOUT: Duration = Duration::from_secs(8);

/// The chances of each fault, per message.
#[derive(Clone, Copy, Default)]
struct Weather {
    loss: f64,
    repeat: f64,
    longest_delay_ms: u64,
    /// What every call takes besides.
    latency: Duration,
}

struct State {
    rng: ChaCha8Rng,
    weather: Weather,
    nodes: HashMap<String, Routes>,
    /// Calls to this URL whose path has this text never arrive.
    cut: Option<(&'static str, &'static str)>,
    /// Answers the calls whose path has this text, in place of the node.
    impostor: Option<(&'static str, fn() -> Response<Body>)>,
}

#[derive(Clone)]
struct Air(Arc<Mutex<State>>);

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

    async fn carry(self, url: String, request: Request<Body>) -> Result<Response<Body>, Status> {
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
}

/// A split drop with three nodes.
struct World {
    drop: NetworkDrop,
    network: NetworkFile,
    nodes: Vec<NodeFile>,
}

impl World {
    fn new(seed: u64) -> Self {
        let drop = scenario("cells=2 users=3 rrhs=12 rrh_antennas=2 mbs_antennas=3 pilots=3").draw(seed).unwrap();
        let split = Split::new(&drop, Key::new(0), false);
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
        let routes = routes(self.nodes[node].clone(), Arc::new(air.clone()), metrics.clone()).unwrap();
        air.0.lock().unwrap().nodes.insert(NodeId(node).to_string(), routes);
        metrics
    }

    fn air(&self, seed: u64, weather: Weather) -> (Air, [Metrics; 3]) {
        let air = Air(Arc::new(Mutex::new(State {
            rng: ChaCha8Rng::seed_from_u64(seed),
            weather,
            nodes: HashMap::new(),
            cut: None,
            impostor: None,
        })));
        let metrics = [0, 1, 2].map(|node| self.boot(&air, node));
        (air, metrics)
    }

    async fn run(&self, air: &Air, settings: Settings, deadline: Option<Duration>) -> Result<Outcome, Failure> {
        let mut job = Job::new(
            settings,
            "bbu-pool".into(),
            vec!["mbs-1".into(), "mbs-0".into()],
            Pace::new(TIMEOUT, Duration::ZERO)?,
        );
        job.deadline = deadline;
        coordinate(&self.network, &job, air).await.map(|(outcome, _)| outcome)
    }
}

fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(work)
}

#[track_caller]
fn assert_is(outcome: &Outcome, design: &Design) {
    assert_eq!((outcome.trace.as_ref(), outcome.beams()), (Some(&design.trace), design.beams.clone()));
    assert!(outcome.users.iter().zip(&design.se_bound).all(|(user, &se)| user.se_bound == Some(se)));
}

fn the_promise_holds_in_1000_schedules(methods: [&str; 2]) {
    let worlds: Vec<World> = (0..5).map(World::new).collect();
    let (mut results, mut errors, mut retries, mut restarts) = (0, 0, 0, 0);
    for seed in 0..1000 {
        let (world, mut settings) = (&worlds[seed as usize % 5], method(methods[seed as usize % 2]));
        settings.max_iterations = 3;
        let mut rng = ChaCha8Rng::seed_from_u64(!seed);
        let weather = Weather {
            loss: 0.5 * rng.random::<f64>().powi(2),
            repeat: 0.3 * rng.random::<f64>(),
            longest_delay_ms: rng.random_range(0..2500),
            ..Weather::default()
        };
        let expected = solve(&world.drop, &settings, 0).1;
        in_virtual_time(async {
            let ((air, metrics), began) = (world.air(seed, weather), Instant::now());
            let reboot = async {
                sleep(Duration::from_millis(rng.random_range(0..60_000))).await;
                world.boot(&air, rng.random_range(0..3));
                std::future::pending().await
            };
            let ended =
                tokio::select! { biased; ended = world.run(&air, settings, None) => ended, never = reboot => never };
            // Two attempts at most, each with its rounds and three more steps.
            assert!(began.elapsed() <= TIMEOUT * 2 * (expected.trace.len() as u32 + 3), "schedule {seed}");
            match ended {
                Ok(outcome) => {
                    assert_is(&outcome, &expected);
                    for row in outcome.messages.iter().flatten().filter(|row| row.link == "backhaul") {
                        assert_eq!(
                            (row.count, row.received),
                            (expected.trace.len() as u64, Some(row.count)),
                            "schedule {seed}"
                        );
                        retries += row.retries;
                    }
                    (results, restarts) = (results + 1, restarts + outcome.attempts.unwrap() - 1);
                }
                Err(Failure::Node { node, round, .. }) => {
                    assert!(
                        ["bbu-pool", "mbs-0", "mbs-1"].iter().any(|name| node.contains(name))
                            && round as usize <= expected.trace.len()
                    );
                    errors += 1;
                }
                Err(other) => panic!("schedule {seed}: {other}"),
            }
            sleep(3 * TIMEOUT).await;
            assert!(metrics.iter().all(|metrics| metrics.open_runs() == 0), "schedule {seed} left a run open");
        });
    }
    println!("{results} results, {errors} errors, {retries} retries, {restarts} restarts");
    assert!(
        results > 600 && errors > 0 && retries > 1000 && restarts > 10,
        "{results}, {errors}, {retries}, {restarts}"
    );
}

#[test]
fn the_papers_protocol_keeps_the_promise() {
    the_promise_holds_in_1000_schedules(["paper", "exact"]);
}

#[test]
fn the_priced_protocol_keeps_the_promise() {
    the_promise_holds_in_1000_schedules(["best", "priced+proportional-fair"]);
}

#[test]
fn a_cut_link_ends_the_run_at_the_time_out_and_names_the_node_and_the_round() {
    for (path, round, words) in [
        ("", 0, "no answer"),
        ("Round", 1, "waits for it"),
        ("Beams", 1, "cannot reach mbs-1"),
        ("Finish", 2, "no progress"),
    ] {
        in_virtual_time(async {
            let world = World::new(0);
            let ((air, _), began) = (world.air(0, Weather::default()), Instant::now());
            air.0.lock().unwrap().cut = Some(("mbs-1", path));
            let message = world.run(&air, method("max-iterations=2"), None).await.unwrap_err().to_string();
            assert!(began.elapsed().abs_diff(TIMEOUT) < Duration::from_millis(100));
            assert!([words, "mbs-1", &format!("round {round}")].iter().all(|word| message.contains(word)), "{message}");
        });
    }
}

#[test]
fn a_link_on_which_every_call_takes_a_quarter_of_the_time_out_carries_the_run() {
    let (world, settings) = (World::new(0), method("max-iterations=2"));
    let weather = Weather { latency: TIMEOUT / 4, ..Weather::default() };
    let outcome = in_virtual_time(world.run(&world.air(0, weather).0, settings, None));
    assert_is(&outcome.unwrap(), &solve(&world.drop, &settings, 0).1);
}

#[test]
fn an_oversized_message_is_not_sent_again() {
    for path in ["Start", "Beams"] {
        in_virtual_time(async {
            let world = World::new(0);
            let ((air, _), began) = (world.air(0, Weather::default()), Instant::now());
            air.0.lock().unwrap().impostor = Some((path, || Status::resource_exhausted("too large").into_http()));
            let message = world.run(&air, method("paper"), None).await.unwrap_err().to_string();
            assert!(began.elapsed() < TIMEOUT / 8 && message.contains("too large"), "{message}");
        });
    }
}

#[test]
fn a_node_that_only_says_that_it_is_computing_is_believed_for_ten_time_outs() {
    in_virtual_time(async {
        let world = World::new(0);
        let ((air, _), began) = (world.air(0, Weather::default()), Instant::now());
        let computing = || {
            // One frame of two bytes: `computing` is true.
            let body = Full::new(tonic::codegen::Bytes::from_static(&[0, 0, 0, 0, 2, 8, 1]));
            let ok = Status::ok("").into_http::<()>().headers().clone();
            Response::new(Body::new(body.with_trailers(async { Some(Ok(ok)) })))
        };
        air.0.lock().unwrap().cut = Some(("bbu-pool", "Start"));
        air.0.lock().unwrap().impostor = Some(("Probe", computing));
        let ended = tokio::time::timeout(20 * TIMEOUT, world.run(&air, method("paper"), None)).await;
        let message = ended.expect("it waits for ever").unwrap_err().to_string();
        assert!(began.elapsed() > 10 * TIMEOUT && message.contains("says that it is computing"), "{message}");
    });
}

#[test]
fn a_deadline_returns_the_last_complete_round_whenever_it_strikes() {
    let (world, weather) = (World::new(1), Weather { longest_delay_ms: 100, ..Weather::default() });
    let mut rounds_seen = std::collections::BTreeSet::new();
    for (seed, words) in (0..60).flat_map(|seed| [(seed, "rho=0"), (seed, "best+rho=0")]) {
        let deadline = Some(Duration::from_millis(10 * seed));
        let outcome = in_virtual_time(world.run(&world.air(seed, weather).0, method(words), deadline)).unwrap();
        let rounds = outcome.iterations.unwrap();
        assert_eq!(outcome.status, Some(Ending::Deadline));
        assert!(rounds > 0, "before the first round there are no beams");
        assert_is(&outcome, &solve(&world.drop, &method(&format!("{words}+max-iterations={rounds}")), 0).1);
        rounds_seen.insert(rounds);
    }
    assert!(rounds_seen.contains(&1) && rounds_seen.len() > 3);
}

#[test]
fn coordinators_at_the_same_time_do_not_disturb_each_other() {
    let world = World::new(2);
    let (air, _) = world.air(0, Weather { loss: 0.02, repeat: 0.2, longest_delay_ms: 50, ..Weather::default() });
    let [a, b] = [method("paper"), method("best")];
    let (first, second) = in_virtual_time(async { tokio::join!(world.run(&air, a, None), world.run(&air, b, None)) });
    assert_is(&first.unwrap(), &solve(&world.drop, &a, 0).1);
    assert_is(&second.unwrap(), &solve(&world.drop, &b, 0).1);
}
