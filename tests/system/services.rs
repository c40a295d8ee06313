//! The services on a slow link, beside restarted RRHs, and after their own faults.

use std::sync::Arc;
use std::time::Duration;

use hcran_common::C64;
use hcran_files::NodeFile;
use hcran_node::{MOST_OPEN_RUNS, Metrics, NodeService, OwnAntennas, Radio, Run};
use hcran_proto::v1::control_service_server::ControlService;
use hcran_proto::{GrpcDialer, v1};
use tonic::{Code, Request, Status};

use crate::checks::{assert_failed, assert_same_numbers, read_json};
use crate::fronthaul::assert_weights_of;
use crate::ledger::total;
use crate::relay::{Recordings, relay};
use crate::requests::start_request;
use crate::support::processes::{Desk, Server, stdout, wait_until};

fn cluster(desk: &Desk, flags: &str) -> [Server; 2] {
    desk.ok(&format!("split {flags} --out parts"));
    ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""))
}

#[test]
fn messages_of_300_kb_cross_a_link_of_1_mbit_per_second_once() {
    let (desk, keys) = (Desk::new(), "--set rrhs=0 --set users=19 --set mbs_antennas=1024");
    let nodes = cluster(&desk, keys);
    let [pool, mbs] = [0, 1].map(|node| relay(&nodes[node].url, Duration::from_micros(8), &Recordings::default()));
    let result = desk.json(&format!(
        "coordinator parts/network.json --bbu-pool {pool} --mbs {mbs} --max-iterations 1 --timeout 30s"
    ));
    assert_same_numbers(&result, &desk.json(&format!("solve {keys} --max-iterations 1 --draws 0")));
    assert!(total(&result, "beams", "bytes") > 300_000 && total(&result, "beams", "retry_bytes") < 300_000);
}

#[test]
fn rrhs_that_restart_in_mid_run_get_their_weights() {
    let desk = Desk::new();
    let nodes = cluster(&desk, "--fronthaul");
    let rrhs = || desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --once", nodes[0].url)).spawn().unwrap();
    let mut first = rrhs();
    let urls = format!("--bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    let coordinator =
        desk.command(&format!("coordinator parts/network.json {urls} --backhaul-delay 50ms --json")).spawn().unwrap();
    wait_until("the rounds have begun", || nodes[0].metric("hcran_rounds_total") > 0);
    first.kill().and_then(|()| first.wait()).unwrap();
    assert_eq!(nodes[0].metric("hcran_open_runs"), 1, "the kill came too late");

    let mut second = rrhs();
    let ended = coordinator.wait_with_output().unwrap();
    if !ended.status.success() {
        second.kill().unwrap();
    }
    let weights = second.wait_with_output().unwrap();
    let solved = desk.json("solve");
    assert_same_numbers(&serde_json::from_str(&stdout(ended)).unwrap(), &solved);
    assert_weights_of(&stdout(weights), &solved);
}

#[test]
fn rrhs_outwait_an_idle_pool_but_not_a_dead_one() {
    let desk = Desk::new();
    let [pool, _] = cluster(&desk, "--fronthaul");
    let mut rrhs =
        desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --timeout 1500ms", pool.url)).spawn().unwrap();
    std::thread::sleep(Duration::from_secs(3));
    assert!(rrhs.try_wait().unwrap().is_none());
    drop(pool);
    wait_until("they give up", || rrhs.try_wait().unwrap().is_some());
    assert_failed(&rrhs.wait_with_output().unwrap(), 3, &["has not answered for 1.5s"]);
}

#[test]
fn rrhs_whose_network_was_edited_take_no_part() {
    let desk = Desk::new();
    let nodes = cluster(&desk, "--fronthaul");
    let mut edited = read_json(&desk.path("parts/rrhs.json"));
    edited["pilot_power_dbm"]["rue"] = 0.into();
    desk.write("edited.json", edited.to_string());
    let urls = format!("--bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    let mut coordinator =
        desk.command(&format!("coordinator parts/network.json {urls} --timeout 60s")).spawn().unwrap();
    let output = desk.command(&format!("rrh edited.json --bbu-pool {} --once", nodes[0].url)).output().unwrap();
    coordinator.kill().and_then(|()| coordinator.wait()).unwrap();
    assert_failed(&output, 3, &["different networks"]);
}

struct Broken;

#[tonic::async_trait]
impl Radio for Broken {
    async fn receive(&self, _: &Arc<Run>) -> Result<Vec<Vec<C64>>, Status> {
        panic!("a radio that panics on purpose");
    }
}

/// A BBU pool in this process, and the request that opens a run on it with a time-out of a minute.
fn pool(radio: impl FnOnce(Arc<NodeFile>) -> Arc<dyn Radio>) -> (NodeService, Metrics, v1::StartRequest) {
    let (desk, metrics) = (Desk::new(), Metrics::default());
    let (start, _) = start_request(&desk, &cluster(&desk, ""));
    let file = Arc::new(NodeFile::read(&desk.path("parts/bbu-pool.json")).unwrap());
    (NodeService::new(file.clone(), radio(file), Arc::new(GrpcDialer::new(None)), metrics.clone()), metrics, start)
}

#[tokio::test(start_paused = true)]
async fn a_run_that_panics_says_so_and_is_freed() {
    let (node, metrics, start) = pool(|_| Arc::new(Broken));
    for run_id in 1..=MOST_OPEN_RUNS as u64 + 1 {
        let status = node.start(Request::new(v1::StartRequest { run_id, ..start.clone() })).await.unwrap_err();
        assert_eq!(status.code(), Code::Aborted, "{status}");
        tokio::time::sleep(Duration::from_secs(121)).await;
        assert_eq!(metrics.open_runs(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_finished_runs_outcome_is_kept_for_the_lease_and_no_longer() {
    let (node, _, start) = pool(|file| Arc::new(OwnAntennas(file)));
    node.start(Request::new(start)).await.unwrap();
    for (after_s, is_kept) in [(0, true), (119, true), (2, false)] {
        tokio::time::sleep(Duration::from_secs(after_s)).await;
        let answer = node.finish(Request::new(v1::FinishRequest { run_id: 1, round: Some(0) })).await;
        assert_eq!(answer.is_ok(), is_kept);
    }
}
