//! The tracking protocol on real processes, in simulated time.

use hcran_common::network::NodeId;
use serde_json::json;

use crate::checks::{assert_same_numbers, column, method, numbers, read_json, scenario};
use crate::fronthaul::assert_weights_of;
use crate::ledger::total;
use crate::support::processes::{Desk, stdout};

const TRACKING: &str = "--protocol tracking --set slots=45 --set speed_kmh=50 --timeout 60s";

#[test]
fn run_equals_solve_with_every_option() {
    let desk = Desk::new();
    let options = [
        "",
        "--best",
        "--model exact --backhaul-delay 5ms",
        "--best --backhaul-delay 10s",
        "--best --objective proportional-fair --exchange-every 1",
        "--csi perfect --exchange-every 7 --backhaul-delay 6ms",
        "--best --set cells=7 --exchange-every 3 --backhaul-delay 1ms",
        "--best --weight-bits 6",
        "--set rrhs=0",
        "--set cover_m=900",
    ];
    for (seed, flags) in options.into_iter().enumerate() {
        let flags = format!("{TRACKING} {flags} --seed {seed} --draws 90");
        let solve = desk.json(&format!("solve {flags}"));
        assert_eq!((&solve["ending"], solve["slots"].as_array().unwrap().len()), (&json!("completed"), 45));
        for command in ["run", "run --fronthaul"].iter().take(if flags.contains("perfect") { 1 } else { 2 }) {
            let run = desk.json(&format!("{command} {flags}"));
            assert_same_numbers(&run, &solve);
            for field in ["users", "slots", "timeline", "settings", "quantisation"] {
                assert_eq!(run[field], solve[field], "{command} {flags}: {field}");
            }
        }
    }
}

#[test]
fn a_weight_buys_its_user_rate() {
    let desk = Desk::new();
    desk.ok("drop --out drop.json");
    let mut drop = read_json(&desk.path("drop.json"));
    let [none, usual, heavy] = [0.0, 1.0, 20.0].map(|weight| {
        drop["users"][1]["weight"] = json!(weight);
        desk.write("drop.json", drop.to_string());
        let [run, solve] = ["run", "solve"].map(|command| desk.json(&format!("{command} drop.json --best {TRACKING}")));
        assert_same_numbers(&run, &solve);
        numbers(&column(&run["users"], "se_bound"))[1]
    });
    assert!(none < 1e-9 && heavy > usual + 0.1, "{none}, {usual}, {heavy}");
}

#[test]
fn services_started_by_hand_track_over_mutual_tls_and_the_fronthaul() {
    let (desk, flags) = (Desk::new(), "--best --protocol tracking --backhaul-delay 2ms");
    desk.ok("certs --out certs");
    desk.ok("split --set slots=45 --fronthaul --out parts");
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, "--tls certs"));
    let rrhs = desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --tls certs --once", pool.url)).spawn();
    let urls = format!("--bbu-pool {} --mbs {}", pool.url, mbs.url);
    let result = desk.json(&format!("coordinator parts/network.json {urls} {flags} --tls certs"));
    let solved = desk.json(&format!("solve --set slots=45 {flags}"));
    assert_same_numbers(&result, &solved);
    assert_eq!(column(&result["slots"], "sum_se_bound"), column(&solved["slots"], "sum_se_bound"));
    assert_weights_of(&stdout(rrhs.unwrap().wait_with_output().unwrap()), &solved);

    // The news of slots 0, 20 and 40 is used from 4 slots later on.
    for (node, peer) in [(&pool, "mbs-0"), (&mbs, "bbu-pool")] {
        assert_eq!((node.metric("hcran_slots_total"), node.metric("hcran_slot_seconds_count")), (45, 45));
        assert_eq!(node.metric(&format!("hcran_news_age_slots{{peer=\"{peer}\"}}")), 4);
        assert_eq!(node.metric("hcran_backhaul_messages_total{kind=\"news\"}"), 3);
    }
    assert_eq!(result["nodes"][1]["news"][0]["age_slots"]["max"], 23.0);
}

#[test]
fn counts_and_bytes_follow_the_documented_formulas() {
    let list = |bytes: usize| bytes + 2 + usize::from(bytes >= 128);
    for (keys, every, slots) in [("cells=1", 20, 100_usize), ("cells=4", 7, 15), ("cells=2", 1, 1)] {
        let flags = format!("--set {keys} --set slots={slots} --exchange-every {every} --draws 0 --timeout 60s");
        let result = Desk::new().json(&format!("run --protocol tracking --fronthaul {flags}"));
        let drop = scenario(keys).draw(0).unwrap();
        let (network, roster) = (drop.network(), drop.network().roster());
        let (nodes, exchanges) = (roster.nodes().len(), slots.div_ceil(every));
        let sent = |kind: &str| (total(&result, kind, "count"), total(&result, kind, "bytes"));

        let per_exchange = hcran_study::backhaul_bytes_per_round(network, &method("tracking"));
        let users = |node| list(8 * roster.users_of(node).len());
        assert_eq!(per_exchange, (nodes - 1) * roster.nodes().map(|node| 21 + 2 * users(node)).sum::<usize>());
        assert_eq!(sent("news"), (nodes * (nodes - 1) * exchanges, exchanges * per_exchange), "{keys}");
        assert_eq!((sent("backhaul"), total(&result, "news", "received")), (sent("news"), sent("news").0));
        assert_eq!(result["iterations"], exchanges);

        let calls = nodes * slots.div_ceil(64);
        assert_eq!((sent("collect"), sent("slot-reports").0), ((calls, 19 * calls - 5 * nodes), calls));
        assert_eq!(total(&result, "control", "count") - sent("probe").0 - sent("probe-reply").0, 2 * calls + 5 * nodes);

        let (rrhs, pilots) = (roster.sites_of(NodeId::BBU_POOL), result["pilots"].as_u64().unwrap() as usize);
        let weights =
            |&k: &usize| 5 + list(list(4 * network.served_by(k).len()) + list(64 * network.served_by(k).len()));
        assert_eq!(sent("slot-pilots"), (slots * rrhs.len(), slots * rrhs.len() * (19 + list(64 * pilots))));
        assert_eq!(sent("slot-weights"), (slots * rrhs.len(), slots * rrhs.iter().map(weights).sum::<usize>()));
    }
}

#[test]
fn a_deadline_keeps_the_slots_until_then() {
    let (desk, flags) = (Desk::new(), "--protocol tracking --draws 0");
    for command in ["solve", "run"] {
        let cut = desk.json(&format!("{command} {flags} --set slots=5000000 --deadline 50ms"));
        let slots = cut["slots"].as_array().unwrap().len();
        assert_eq!(cut["status"], "deadline");
        assert_eq!(cut["slots"], desk.json(&format!("solve {flags} --set slots={slots}"))["slots"]);
    }
}
