//! Real processes that are killed, frozen and restarted in mid-run.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};

use serde_json::Value;

use crate::checks::{assert_failed, assert_same_numbers, read_json};
use crate::support::processes::{Desk, Server, stdout, wait_until};

const NODES: [&str; 2] = ["bbu-pool", "mbs-0"];
/// Exactly 20 rounds.
const METHOD: &str = "--rho 0 --max-iterations 20";
const FINISHED: &str = "hcran_closed_runs_total{end=\"finished\"}";

pub fn signal(name: &str, pid: impl std::fmt::Display) {
    assert!(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")]).status().unwrap().success());
}

/// The state letter of a process that has not ended.
fn state(pid: u32) -> Option<char> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit(") ").next()?.chars().next().filter(|&state| state != 'Z')
}

struct Cluster {
    desk: Desk,
    nodes: [Server; 2],
}

impl Cluster {
    fn new() -> Self {
        let desk = Desk::new();
        desk.ok("split --out parts");
        Self { nodes: NODES.map(|name| desk.serve(name, "")), desk }
    }

    fn coordinator(&self, flags: &str) -> Child {
        let urls = format!("--bbu-pool {} --mbs {}", self.nodes[0].url, self.nodes[1].url);
        self.desk.command(&format!("coordinator parts/network.json {urls} {METHOD} --json {flags}")).spawn().unwrap()
    }

    /// Starts a slow run, and returns once both nodes are past its first rounds and have not finished it.
    fn in_mid_run(&self, timeout: &str) -> Child {
        let coordinator = self.coordinator(&format!("--backhaul-delay 25ms --timeout {timeout}"));
        wait_until("round 3", || self.nodes.iter().all(|node| node.metric("hcran_rounds_total") >= 3));
        self.assert_in_mid_run(0);
        coordinator
    }

    /// Called after a fault, on a node that it spared, this shows that the fault came in time.
    fn assert_in_mid_run(&self, node: usize) {
        assert!(self.nodes[node].metric("hcran_rounds_total") < 20 && self.nodes[node].metric(FINISHED) == 0);
    }

    fn restart(&mut self, node: usize) {
        let listen = self.nodes[node].url.replace("http://", "--listen ");
        self.nodes[node] = self.desk.serve(NODES[node], &listen);
    }

    fn kill(&mut self, node: usize) {
        self.nodes[node].child.kill().and_then(|()| self.nodes[node].child.wait()).unwrap();
    }

    #[track_caller]
    fn assert_right(&self, coordinator: Child) -> Value {
        let result = serde_json::from_str(&stdout(coordinator.wait_with_output().unwrap())).unwrap();
        assert_same_numbers(&result, &self.desk.json(&format!("solve {METHOD}")));
        result
    }
}

#[test]
fn a_node_that_dies_or_freezes_is_named_with_the_round() {
    for (node, fault) in [(0, "KILL"), (1, "KILL"), (0, "STOP"), (1, "STOP")] {
        let cluster = Cluster::new();
        let coordinator = cluster.in_mid_run("2s");
        signal(fault, cluster.nodes[node].child.id());
        cluster.assert_in_mid_run(1 - node);
        let output = coordinator.wait_with_output().unwrap();
        assert_failed(&output, 3, &[&format!("error: {} (", NODES[node])]);
        let round: u32 = String::from_utf8_lossy(&output.stderr)
            .split("in round ")
            .nth(1)
            .unwrap()
            .split(':')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((3..20).contains(&round));
    }
}

#[test]
fn a_node_that_comes_back_gives_the_same_result_under_a_new_id() {
    for node in [0, 1] {
        let mut cluster = Cluster::new();
        let coordinator = cluster.in_mid_run("20s");
        cluster.kill(node);
        cluster.assert_in_mid_run(1 - node);
        cluster.restart(node);
        assert_eq!(cluster.assert_right(coordinator)["attempts"], 2);
    }
}

#[test]
fn a_process_that_thaws_in_time_carries_on() {
    for role in 0..3 {
        let cluster = Cluster::new();
        let coordinator = cluster.in_mid_run("20s");
        let pid = cluster.nodes.get(role).map_or(coordinator.id(), |node| node.child.id());
        signal("STOP", pid);
        std::thread::sleep(std::time::Duration::from_millis(2500));
        assert_eq!(state(pid), Some('T'));
        cluster.assert_in_mid_run(usize::from(role == 0));
        signal("CONT", pid);
        assert_eq!(cluster.assert_right(coordinator)["attempts"], 1);
    }
}

#[test]
fn the_nodes_free_the_run_of_a_dead_or_frozen_coordinator_and_serve_the_next() {
    for fault in ["KILL", "STOP"] {
        let cluster = Cluster::new();
        let mut first = cluster.in_mid_run("2s");
        signal(fault, first.id());
        wait_until("the run is freed", || cluster.nodes.iter().all(|node| node.metric("hcran_open_runs") == 0));
        cluster.assert_in_mid_run(0);
        cluster.assert_right(cluster.coordinator(""));
        if fault == "STOP" {
            signal("CONT", first.id());
            let output = first.wait_with_output().unwrap();
            let log = String::from_utf8_lossy(&output.stderr).into_owned();
            assert!(log.contains("the coordinator failed in round") && log.contains("it stood still"), "{log}");
            let result = serde_json::from_str(&stdout(output)).unwrap();
            assert_same_numbers(&result, &cluster.desk.json(&format!("solve {METHOD}")));
        } else {
            first.wait().unwrap();
        }
    }
}

#[test]
fn services_start_in_any_order() {
    let mut cluster = Cluster::new();
    (0..2).for_each(|node| cluster.kill(node));
    let coordinator = cluster.coordinator("--timeout 30s");
    std::thread::sleep(std::time::Duration::from_millis(500));
    [1, 0].into_iter().for_each(|node| cluster.restart(node));
    assert!(crate::ledger::total(&cluster.assert_right(coordinator), "describe", "retries") > 0);
}

#[test]
fn sigterm_stops_a_busy_node_cleanly() {
    let mut cluster = Cluster::new();
    let coordinator = cluster.in_mid_run("1s");
    signal("TERM", cluster.nodes[1].child.id());
    assert!(cluster.nodes[1].child.wait().unwrap().success());
    assert_failed(&coordinator.wait_with_output().unwrap(), 3, &["mbs-0"]);
}

#[test]
fn nodes_of_another_drop_or_role_are_refused() {
    let cluster = Cluster::new();
    let (desk, [pool, mbs]) = (&cluster.desk, [0, 1].map(|node| &cluster.nodes[node].url));
    desk.ok("split --seed 1 --out other");
    desk.refuses(&format!("coordinator other/network.json --bbu-pool {pool} --mbs {mbs}"), &["another drop"]);
    desk.refuses(&format!("coordinator parts/network.json --bbu-pool {mbs} --mbs {pool}"), &["found", "expected"]);
    desk.refuses(&format!("coordinator parts/network.json --bbu-pool {pool}"), &["--mbs", "0 entries"]);
    let mut edited = read_json(&desk.path("parts/network.json"));
    edited["noise_dbm"] = (-90).into();
    desk.write("edited.json", edited.to_string());
    desk.refuses(&format!("coordinator edited.json --bbu-pool {pool} --mbs {mbs}"), &["different networks"]);
    desk.refuses("mbs-node parts/bbu-pool.json --listen 0", &["bbu-pool", "an MBS"]);
}

/// The children of `run` that have this `text` in their command line, where a zero byte ends each word.
pub fn children_of(run: &Child, text: &str) -> Vec<u32> {
    let reads = |pid: u32, file: &str, text: &str| {
        std::fs::read_to_string(format!("/proc/{pid}/{file}")).is_ok_and(|all| all.contains(text))
    };
    let is_child = |&pid: &u32| reads(pid, "status", &format!("PPid:\t{}\n", run.id())) && reads(pid, "cmdline", text);
    let pids = std::fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(is_child).collect()
}

/// Starts a slow `run`, and returns it with its pool, MBS, RRHs and coordinator.
fn family(desk: &Desk) -> (Child, [u32; 4]) {
    let run = desk.command("run --fronthaul --backhaul-delay 300ms --timeout 2s --rho 0").spawn().unwrap();
    wait_until("four children run", || children_of(&run, "--child").len() == 4);
    let children = ["bbu-pool\0", "mbs-node\0", "rrh\0", "coordinator\0"].map(|name| children_of(&run, name)[0]);
    (run, children)
}

#[test]
fn dead_rrhs_end_a_run_before_its_rounds_do() {
    let desk = Desk::new();
    let (mut run, [.., rrhs, _]) = family(&desk);
    let mut log = BufReader::new(run.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(log.any(|line| line.contains("rounds") && !line.contains(" 0 of")), "no round ended");
    signal("KILL", rrhs);
    let error = log.last().unwrap();
    assert!(error.contains("rrh-") && error.contains("hung up before it had its weights"), "{error}");
    assert_eq!(run.wait().unwrap().code(), Some(3));
}

#[test]
fn run_leaves_no_process_behind_however_it_ends() {
    let desk = Desk::new();
    for fault in ["INT", "KILL", "TERM"] {
        let (mut run, children) = family(&desk);
        signal(fault, run.id());
        assert!(!run.wait().unwrap().success());
        wait_until("the children are gone", || children.iter().all(|&pid| state(pid).is_none()));
    }
}

#[test]
fn run_does_not_hang_on_a_frozen_child() {
    let desk = Desk::new();
    for (child, status, word) in [(0, 3, "error: bbu-pool ("), (3, 1, "coordinator has been silent")] {
        let (run, children) = family(&desk);
        signal("STOP", children[child]);
        assert_failed(&run.wait_with_output().unwrap(), status, &[word]);
        assert!(children.iter().all(|&pid| state(pid).is_none()));
    }
}

#[test]
fn a_node_that_gets_no_time_for_a_while_sets_off_no_retry() {
    let cluster = Cluster::new();
    let coordinator = cluster.in_mid_run("20s");
    signal("STOP", cluster.nodes[1].child.id());
    std::thread::sleep(std::time::Duration::from_secs(6));
    cluster.assert_in_mid_run(0);
    signal("CONT", cluster.nodes[1].child.id());
    let result: Value = serde_json::from_str(&stdout(coordinator.wait_with_output().unwrap())).unwrap();
    let retries = ["backhaul", "control"].map(|link| crate::ledger::total(&result, link, "retries"));
    assert_eq!((retries, &result["attempts"]), ([0, 0], &1.into()));
}
