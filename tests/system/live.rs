//! Slots that follow the clock, on real processes that are killed, frozen and interrupted.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Child;

use serde_json::{Value, json};

use crate::checks::{assert_close, column, numbers, read_json};
use crate::faults::{children_of, signal};
use crate::ledger::total;
use crate::support::processes::{Desk, Server, stdout, wait_until};

/// A node that restarts needs about 40 slots to learn its averages again.
const SLOTS: u64 = 200;
/// Few RRHs, so that a busy machine keeps up with their calls.
const DROP: &str = "--set slot_ms=60 --set rrhs=6";
const METHOD: &str = "--best --protocol tracking --exchange-every 2";

/// Slots so long that a busy machine misses none.
struct Live {
    desk: Desk,
    pool: Server,
    mbs: Server,
    coordinator: Option<Child>,
    rrhs: Option<Child>,
    timeout: &'static str,
}

impl Drop for Live {
    fn drop(&mut self) {
        self.coordinator.iter_mut().chain(&mut self.rrhs).for_each(kill);
    }
}

fn kill(child: &mut Child) {
    drop(child.kill().and_then(|()| child.wait()));
}

fn has_warning(result: &Value, words: &str) -> bool {
    result["warnings"].to_string().contains(words)
}

impl Live {
    fn under_way() -> Self {
        Self::with("", "10s")
    }

    fn with(split: &str, timeout: &'static str) -> Self {
        let live = Self::start(&format!("--set slots={SLOTS} {DROP} {split}"), timeout);
        live.let_slots_pass(10);
        live
    }

    fn start(split: &str, timeout: &'static str) -> Self {
        let desk = Desk::new();
        desk.ok(&format!("split {split} --out parts"));
        let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
        let flags = format!("--bbu-pool {} --mbs {} {METHOD} --timeout {timeout}", pool.url, mbs.url);
        let mut live = Self { coordinator: None, rrhs: None, desk, pool, mbs, timeout };
        if split.contains("--fronthaul") {
            live.start_rrhs();
        }
        let mut coordinator = live.desk.command(&format!("coordinator parts/network.json {flags} --realtime --json"));
        live.coordinator = Some(coordinator.spawn().unwrap());
        live
    }

    fn start_rrhs(&mut self) {
        let words = format!("rrh parts/rrhs.json --bbu-pool {} --timeout {}", self.pool.url, self.timeout);
        self.rrhs = Some(self.desk.command(&words).spawn().unwrap());
    }

    fn result(&mut self) -> Value {
        serde_json::from_str(&stdout(self.coordinator.take().unwrap().wait_with_output().unwrap())).unwrap()
    }

    /// In the last slots all took part again, and gave the bound of `solve`. A busy machine may spoil some.
    fn assert_recovered(&self, result: &Value) {
        let expected = self.desk.json(&format!("solve --set slots={SLOTS} {DROP} {METHOD}"));
        let is_whole =
            |&slot: &usize| result["slots"][slot]["late"] == false && result["slots"][slot]["silent_rrhs"].is_null();
        let whole: Vec<usize> = (SLOTS as usize - 30..SLOTS as usize).filter(is_whole).collect();
        assert!(whole.len() >= 5, "{}", result["slots"]);
        let [ours, expected] = [result, &expected].map(|result| {
            Vec::from_iter(whole.iter().map(|&slot| result["slots"][slot]["sum_se_bound"].as_f64().unwrap()))
        });
        assert_close(&ours, &expected, 0.05, "the last slots");
    }

    fn let_slots_pass(&self, slots: u64) {
        let until = self.pool.metric("hcran_slots_total") + slots;
        wait_until("the pool has made more slots", || self.pool.metric("hcran_slots_total") >= until);
    }

    /// The pool made every slot, and the MBS was silent for a while and then took part again.
    fn assert_only_the_mbs_was_away(mut self) {
        let result = self.result();
        let [pool, mbs] = [0, 1].map(|node| &result["nodes"][node]);
        assert_eq!((&pool["slots"], &pool["missed_slots"]), (&json!(SLOTS), &json!(0)), "{pool}");
        assert_eq!((self.pool.metric("hcran_slots_total"), &result["attempts"]), (SLOTS, &json!(1)));
        let missed = mbs["missed_slots"].as_u64().unwrap();
        assert!((25..SLOTS - 20).contains(&missed) && mbs["slots"] == SLOTS - missed, "{mbs}");
        assert!(
            result["late_slots"].as_u64().unwrap() >= missed
                && has_warning(&result, &format!("mbs-0 missed {missed} slots"))
        );
        let overdue = pool["news"][0]["overdue_slots"].as_u64().unwrap();
        assert!(
            overdue >= 15
                && has_warning(&result, &format!("bbu-pool designed {overdue} slots while the news of mbs-0"))
        );
        assert!(pool["news"][0]["age_slots"]["max"].as_f64().unwrap() >= 25.0);
        assert!(self.pool.metric("hcran_news_age_slots{peer=\"mbs-0\"}") < 20);
        assert!(self.mbs.metric("hcran_news_age_slots{peer=\"bbu-pool\"}") < 20);
        self.assert_recovered(&result);
    }
}

#[test]
fn the_pool_makes_every_slot_while_an_mbs_is_killed_and_comes_back() {
    let mut live = Live::under_way();
    kill(&mut live.mbs.child);
    live.let_slots_pass(30);
    live.mbs = live.desk.serve("mbs-0", &live.mbs.url.replace("http://", "--listen "));
    live.assert_only_the_mbs_was_away();
}

#[test]
fn the_pool_makes_every_slot_while_an_mbs_is_frozen() {
    let live = Live::under_way();
    signal("STOP", live.mbs.child.id());
    live.let_slots_pass(35);
    signal("CONT", live.mbs.child.id());
    live.assert_only_the_mbs_was_away();
}

#[test]
fn no_slot_waits_for_the_coordinator() {
    let mut live = Live::with("", "4s");
    let coordinator = live.coordinator.as_ref().unwrap().id();
    signal("STOP", coordinator);
    live.let_slots_pass(75);
    signal("CONT", coordinator);
    assert_eq!(column(&live.result()["nodes"], "slots"), json!([SLOTS, SLOTS]));
}

#[test]
fn a_coordinator_that_stood_still_until_the_nodes_left_takes_the_blame() {
    let mut live = Live::with("", "2s");
    let coordinator = live.coordinator.as_ref().unwrap().id();
    signal("STOP", coordinator);
    wait_until("the run is freed", || live.pool.metric("hcran_open_runs") + live.mbs.metric("hcran_open_runs") == 0);
    signal("CONT", coordinator);
    let result = live.result();
    assert!(has_warning(&result, "the coordinator stood still"), "{}", result["warnings"]);
    live.assert_recovered(&result);
}

#[test]
fn a_node_that_comes_back_with_another_drops_file_is_named_for_that() {
    let mut live = Live::under_way();
    kill(&mut live.mbs.child);
    live.desk.ok(&format!("split --set slots={SLOTS} --set slot_ms=60 --seed 1 --out parts"));
    live.mbs = live.desk.serve("mbs-0", &live.mbs.url.replace("http://", "--listen "));
    let result = live.result();
    let cause = format!("mbs-0 ({}) came back and could not join: its file comes from another drop", live.mbs.url);
    assert!(
        has_warning(&result, &cause) && has_warning(&result, "mbs-0 did not close the run"),
        "{}",
        result["warnings"]
    );
}

#[test]
fn real_time_takes_the_slots_time_and_news_is_at_least_the_delay_old() {
    let flags = "--set slots=20 --set slot_ms=50 --backhaul-delay 200ms";
    let result = Desk::new().json(&format!("run {METHOD} --realtime {flags}"));
    assert!(result["seconds"]["rounds"].as_f64().unwrap() >= 0.95 && result["timeline"]["realtime"] == true);
    for node in result["nodes"].as_array().unwrap() {
        let age = &node["news"][0]["age_slots"];
        let [count, mean, late] = [&age["count"], &age["mean"], &node["late_slots"]].map(|x| x.as_f64().unwrap());
        // A late slot can have news that was made after it.
        assert!(count - late <= 16.0 && count * mean >= 4.0 * (count - late) - 1e-9, "{node}");
    }
}

#[test]
fn a_long_run_shows_progress_and_ctrl_c_keeps_its_slots() {
    let (desk, flags) = (Desk::new(), "--protocol tracking --draws 0");
    for command in ["solve", "run"] {
        let trace = if command == "run" { "--trace trace.jsonl" } else { "" };
        let words = format!("{command} {flags} --set slots=9000000 --out result.json {trace}");
        let mut child = desk.command(&words).process_group(0).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
        assert!(log.any(|line| line.unwrap().contains("9000000")), "no progress was shown");
        // A terminal signals the whole group.
        signal("INT", format!("-{}", child.id()));
        assert!(child.wait_with_output().unwrap().status.success());
        let result = read_json(&desk.path("result.json"));
        assert_eq!(result["ending"], "interrupted");
        let expected = desk.json(&format!("solve {flags} --set slots=30"));
        assert_eq!(result["slots"].as_array().unwrap()[..30], expected["slots"].as_array().unwrap()[..]);
    }
    let result = read_json(&desk.path("result.json"));
    let slots = result["slots"].as_array().unwrap().len();
    assert_eq!(column(&result["nodes"], "slots"), json!([slots, slots]));
    assert_eq!(result["warnings"], json!([format!("stopped after {slots} of 9000000 slots")]));
    let news = total(&result, "news", "count");
    assert!(news >= 2 * slots.div_ceil(20) && total(&result, "outcome", "count") == 2);
    assert_eq!(desk.read("trace.jsonl").lines().filter(|line| line.contains("\"news\"")).count(), news);
}

#[test]
fn the_rrhs_rejoin_a_pool_that_was_killed_or_frozen_for_longer_than_any_time_out() {
    for fault in ["KILL", "STOP"] {
        let mut live = Live::with("--fronthaul", "2s");
        signal(fault, live.pool.child.id());
        let until = live.mbs.metric("hcran_slots_total") + 72;
        wait_until("twice the time-out has passed", || live.mbs.metric("hcran_slots_total") >= until);
        if fault == "KILL" {
            live.pool = live.desk.serve("bbu-pool", &live.pool.url.replace("http://", "--listen "));
        } else {
            signal("CONT", live.pool.child.id());
        }
        let result = live.result();
        assert!(result["nodes"][0]["missed_slots"].as_u64().unwrap() >= 60, "{fault}");
        live.assert_recovered(&result);
    }
}

#[test]
fn every_slot_that_an_rrh_was_silent_in_is_counted_and_named() {
    let mut live = Live::with("--fronthaul", "10s");
    live.rrhs.iter_mut().for_each(kill);
    live.let_slots_pass(30);
    live.start_rrhs();
    let result = live.result();
    let (pool, mut losses) = (&result["nodes"][0], 0);
    let mut rrhs = numbers(&column(&result["users"], "serving"));
    rrhs.sort_by(f64::total_cmp);
    rrhs.dedup();
    for site in rrhs.iter().map(|&site| site as usize).filter(|&site| result["sites"][site]["kind"] == "rrh") {
        let [pilots, weights] = ["missed_pilots", "undelivered_weights"].map(|loss| {
            let slots = pool[loss][site.to_string()].as_u64().unwrap_or(0);
            assert_eq!(live.pool.metric(&format!("hcran_{loss}_total{{rrh=\"rrh-{site}\"}}")), slots);
            slots
        });
        let is_to_it = |row: &&Value| row["kind"] == "slot-weights" && row["to"] == format!("rrh-{site}");
        let delivered =
            result["messages"].as_array().unwrap().iter().find(is_to_it).unwrap()["count"].as_u64().unwrap();
        assert!(pilots >= 25 && pool["slots"] == delivered + pilots + weights, "{pool}");
        losses += pilots + weights;
    }
    let rows = result["slots"].as_array().unwrap().iter();
    assert_eq!(rows.filter_map(|row| row["silent_rrhs"].as_u64()).sum::<u64>(), losses);
    let first = format!("bbu-pool got no pilots from RRHs, which were then silent: rrh-{} in", rrhs[0]);
    assert!(has_warning(&result, &first), "{}", result["warnings"]);
    live.assert_recovered(&result);
}

#[test]
fn weights_that_never_reach_their_rrhs_deliver_nothing() {
    let mut live = Live::start("--set slots=3 --set slot_ms=1000 --fronthaul", "10s");
    live.let_slots_pass(1);
    // Half-way between the pilots of slot 1 and its weights.
    std::thread::sleep(std::time::Duration::from_millis(500));
    live.rrhs.iter_mut().for_each(kill);
    let result = live.result();
    let (pool, bounds) = (&result["nodes"][0], numbers(&column(&result["slots"], "sum_se_bound")));
    assert_eq!((&pool["undelivered_weights"]["4"], &pool["missed_pilots"]["4"]), (&json!(1), &json!(1)));
    assert!(has_warning(&result, "bbu-pool had weights that never reached their RRHs: rrh-4 in 1"));
    let solved = live.desk.json(&format!("solve --set slots=1 --set slot_ms=1000 {METHOD}"));
    assert_eq!(solved["sum_se_bound"], bounds[0]);
    assert_eq!(column(&result["slots"], "silent_rrhs"), json!([null, 11, 11]));
    // The RUEs have only what slot 0 gave them.
    for (ours, first) in result["users"].as_array().unwrap().iter().zip(solved["users"].as_array().unwrap()) {
        if ours["serving"][0] != 25 {
            assert_close(&[3.0 * numbers(&ours["se_bound"])[0]], &numbers(&first["se_bound"]), 1e-12, "an RUE");
        }
    }
}

#[test]
fn run_tells_of_dead_rrhs_and_late_slots_and_exports_the_weights_that_it_scored() {
    let (desk, drop) = (Desk::new(), "--best --set slots=400 --set slot_ms=20");
    let words = format!("run {drop} --protocol tracking --realtime --fronthaul --out result.json --export w.npz");
    let mut run = desk.command(&words).spawn().unwrap();
    let mut log = BufReader::new(run.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("400 slots")), "no progress was shown");
    let [pool, rrhs] = ["bbu-pool\0", "rrh\0"].map(|name| children_of(&run, name)[0]);
    signal("STOP", pool);
    std::thread::sleep(std::time::Duration::from_millis(80));
    signal("CONT", pool);
    std::thread::sleep(std::time::Duration::from_millis(500));
    signal("KILL", rrhs);
    assert!(stdout(run.wait_with_output().unwrap()).contains("no pilots from 11 RRHs"));

    let result = read_json(&desk.path("result.json"));
    assert!(has_warning(&result, "bbu-pool got no pilots") && result["late_slots"].as_u64().unwrap() >= 2);
    assert_eq!(result["slots"][399]["silent_rrhs"], 11);
    let exported = desk.json(&format!("evaluate {drop} --weights w.npz"));
    for se in ["sum_se_bound", "sum_se_realised"] {
        let [ours, expected] = [&result, &exported].map(|result| numbers(&column(&result["slots"], se)));
        assert_close(&ours, &expected, 1e-9, se);
    }
    assert_close(&numbers(&result["sum_se_sampled"]), &numbers(&exported["sum_se_sampled"]), 1e-9, "sampled");
}
