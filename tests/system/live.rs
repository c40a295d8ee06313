//! Slots that follow the clock, on real processes that are killed, frozen and interrupted.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Child;

use serde_json::{Value, json};

use crate::checks::{assert_close, column, numbers, read_json};
use crate::faults::signal;
use crate::support::processes::{Desk, Server, stdout, wait_until};

const SLOTS: u64 = 150;
const METHOD: &str = "--best --protocol tracking --exchange-every 2";

/// Slots so long that a busy machine misses none.
struct Live {
    desk: Desk,
    pool: Server,
    mbs: Server,
    coordinator: Child,
}

impl Live {
    fn under_way() -> Self {
        let desk = Desk::new();
        desk.ok(&format!("split --set slots={SLOTS} --set slot_ms=60 --out parts"));
        let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
        let urls = format!("--bbu-pool {} --mbs {}", pool.url, mbs.url);
        let coordinator =
            desk.command(&format!("coordinator parts/network.json {urls} {METHOD} --realtime --json")).spawn();
        let live = Self { coordinator: coordinator.unwrap(), desk, pool, mbs };
        live.let_slots_pass(10);
        live
    }

    fn let_slots_pass(&self, slots: u64) {
        let until = self.pool.metric("hcran_slots_total") + slots;
        wait_until("the pool has made more slots", || self.pool.metric("hcran_slots_total") >= until);
    }

    /// The pool made every slot, and the MBS was silent for a while and then took part again.
    fn assert_only_the_mbs_was_away(self) {
        let result: Value = serde_json::from_str(&stdout(self.coordinator.wait_with_output().unwrap())).unwrap();
        let [pool, mbs] = [0, 1].map(|node| &result["nodes"][node]);
        assert_eq!((&pool["slots"], &pool["missed_slots"]), (&json!(SLOTS), &json!(0)), "{pool}");
        assert_eq!((self.pool.metric("hcran_slots_total"), &result["attempts"]), (SLOTS, &json!(1)));
        let missed = mbs["missed_slots"].as_u64().unwrap();
        assert!((25..SLOTS - 20).contains(&missed) && mbs["slots"] == SLOTS - missed, "{mbs}");
        assert!(
            result["late_slots"].as_u64().unwrap() >= missed && result["warnings"].to_string().contains("mbs-0 missed")
        );
        assert!(pool["news"][0]["age_slots"]["max"].as_f64().unwrap() >= 25.0);
        assert!(self.pool.metric("hcran_news_age_slots{peer=\"mbs-0\"}") < 20);
        assert!(self.mbs.metric("hcran_news_age_slots{peer=\"bbu-pool\"}") < 20);

        let expected = self.desk.json(&format!("solve --set slots={SLOTS} --set slot_ms=60 {METHOD}"));
        let [ours, expected] = [&result, &expected].map(|result| numbers(&column(&result["slots"], "sum_se_bound")));
        assert!(ours.iter().all(|&se| se > 0.0));
        assert_close(&ours[ours.len() - 10..], &expected[ours.len() - 10..], 0.05, "the last slots");
    }
}

#[test]
fn the_pool_makes_every_slot_while_an_mbs_is_killed_and_comes_back() {
    let mut live = Live::under_way();
    live.mbs.child.kill().and_then(|()| live.mbs.child.wait()).unwrap();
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
    let live = Live::under_way();
    signal("STOP", live.coordinator.id());
    live.let_slots_pass(50);
    signal("CONT", live.coordinator.id());
    let result: Value = serde_json::from_str(&stdout(live.coordinator.wait_with_output().unwrap())).unwrap();
    assert_eq!(column(&result["nodes"], "slots"), json!([SLOTS, SLOTS]));
}

#[test]
fn real_time_takes_the_slots_time_and_news_is_at_least_the_delay_old() {
    let flags = "--set slots=20 --set slot_ms=50 --backhaul-delay 200ms --fronthaul";
    let result = Desk::new().json(&format!("run {METHOD} --realtime {flags}"));
    assert!(result["seconds"]["rounds"].as_f64().unwrap() >= 0.95 && result["timeline"]["realtime"] == true);
    for node in result["nodes"].as_array().unwrap() {
        let age = &node["news"][0]["age_slots"];
        assert!(age["count"].as_u64().unwrap() <= 16 && age["mean"].as_f64().unwrap() >= 4.0, "{node}");
    }
}

#[test]
fn a_long_run_shows_progress_and_ctrl_c_keeps_its_slots() {
    let (desk, flags) = (Desk::new(), "--protocol tracking --draws 0");
    for command in ["solve", "run"] {
        let words = format!("{command} {flags} --set slots=9000000 --out result.json");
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
}

#[test]
fn the_rrhs_feed_a_pool_that_is_killed_and_comes_back() {
    let desk = Desk::new();
    desk.ok(&format!("split --set slots={SLOTS} --set slot_ms=60 --fronthaul --out parts"));
    let [mut pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let mut rrhs = desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --timeout 60s", pool.url)).spawn().unwrap();
    let urls = format!("--bbu-pool {} --mbs {}", pool.url, mbs.url);
    let coordinator =
        desk.command(&format!("coordinator parts/network.json {urls} {METHOD} --realtime --json")).spawn();
    wait_until("slot 10", || pool.metric("hcran_slots_total") >= 10);
    pool.child.kill().and_then(|()| pool.child.wait()).unwrap();
    wait_until("slot 40", || mbs.metric("hcran_slots_total") >= 40);
    let _pool = desk.serve("bbu-pool", &pool.url.replace("http://", "--listen "));

    let (ended, have_left) = (coordinator.unwrap().wait_with_output().unwrap(), rrhs.try_wait().unwrap());
    drop(rrhs.kill().and_then(|()| rrhs.wait()));
    let result: Value = serde_json::from_str(&stdout(ended)).unwrap();
    let bounds = numbers(&column(&result["slots"], "sum_se_bound"));
    assert!(have_left.is_none() && bounds[140..].iter().any(|&se| se > 0.7 * bounds[5]), "{bounds:?}");
}
