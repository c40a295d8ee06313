//! RRHs in a process of their own, quantised weights and the capture.

use hcran_common::network::NodeId;
use hcran_proto::v1::fronthaul_service_client::FronthaulServiceClient;
use hcran_proto::{Dialer, GrpcDialer, Role, v1};
use serde_json::Value;
use tonic::Code;

use crate::checks::{assert_failed, assert_same_numbers, numbers, read_json, scenario};
use crate::ledger::total;
use crate::support::processes::{Desk, stdout, wait_until};

/// What `rrh --once` has `printed` is the beam of every RUE in the `result`.
#[track_caller]
pub fn assert_weights_of(printed: &str, result: &Value) {
    let links: Vec<Value> = serde_json::from_str(printed).unwrap();
    for (m, user) in result["users"].as_array().unwrap().iter().enumerate().filter(|(_, user)| user["serving"][0] != 25)
    {
        let weights: Vec<f64> =
            links.iter().filter(|link| link["user"] == m).flat_map(|link| numbers(&link["w"])).collect();
        assert_eq!(weights, numbers(&user["beam"]), "user {m}");
    }
}

#[test]
fn a_slot_that_fits_no_message_is_refused_at_the_start() {
    let desk = Desk::new();
    let widen = |keys: &str| {
        desk.ok(&format!("drop {keys} --set slots=2 --out drop.json"));
        let mut drop = read_json(&desk.path("drop.json"));
        drop["subcarriers"] = 4096.into();
        desk.write("drop.json", drop.to_string());
    };
    widen("--set rrh_antennas=64 --set pilots=5");
    for time in ["", "--realtime"] {
        let words = ["5 pilots × 64 antennas × 4096 subcarriers of rrh-", "20971520 bytes"];
        desk.refuses(&format!("run drop.json --protocol tracking --fronthaul {time}"), &words);
    }
    widen("--set rrhs=0 --set mbs_antennas=512");
    desk.refuses("run drop.json --protocol tracking", &["the weights of mbs-0 on 4096 subcarriers"]);
}

#[test]
fn the_fronthaul_changes_no_number_and_its_traffic_follows_the_formulas() {
    let (desk, drop) = (Desk::new(), scenario("").draw(0).unwrap());
    let served: Vec<usize> =
        drop.network().roster().sites_of(NodeId::BBU_POOL).iter().map(|&k| drop.network().served_by(k).len()).collect();
    let field = |bytes: usize| bytes + 2 + usize::from(bytes >= 128);
    for (flags, bits) in [("", 0), ("--best", 0), ("--weight-bits 9", 9)] {
        let result = desk.json(&format!("run --fronthaul {flags} --timeout 60s"));
        assert_same_numbers(&result, &desk.json(&format!("solve {flags}")));
        let pilots = result["pilots"].as_u64().unwrap() as usize;
        let weights = |users: &usize| {
            field(4 * users) + if bits == 0 { field(16 * 4 * users) } else { 2 + field(users * (1 + bits)) }
        };
        let each = [
            ("plan-request", 5),
            ("pilot-plan", 77 + field(5 + 2 * field(4 * 10))),
            ("pilots", 14 + field(16 * pilots * 4)),
            ("weights-request", 14),
        ];
        for (kind, bytes) in each
            .map(|(kind, bytes)| (kind, bytes * served.len()))
            .into_iter()
            .chain([("weights", served.iter().map(weights).sum())])
        {
            assert_eq!((total(&result, kind, "count"), total(&result, kind, "bytes")), (served.len(), bytes), "{kind}");
        }
    }
}

#[tokio::test]
async fn a_pool_without_channels_waits_for_its_rrhs_and_sends_them_the_weights_of_solve() {
    let desk = Desk::new();
    desk.ok("split --fronthaul --out parts");
    assert!(!desk.read("parts/bbu-pool.json").contains("channel"));
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    assert_failed(
        &desk.command(&format!("{coordinator} --timeout 2s")).output().unwrap(),
        3,
        &["error: rrh-", "bbu-pool waits for it"],
    );

    for flags in ["", "--weight-bits 7"] {
        let running = desk.command(&format!("{coordinator} {flags} --timeout 60s")).spawn().unwrap();
        let site = Some(scenario("").draw(0).unwrap().network().roster().sites()[0] as u32);
        let mut client = FronthaulServiceClient::new(GrpcDialer::new(None).dial(&nodes[0].url, Role::BbuPool).unwrap());
        let plan = client.get_pilot_plan(v1::GetPilotPlanRequest { site }).await.unwrap().into_inner();
        let length = 8 * plan.pilots as usize;
        for (site, received) in [
            (site, vec![0.0; 2]),
            (site, vec![f64::NAN; length]),
            (site, vec![1e200; length]),
            (Some(25), vec![0.0; length]),
        ] {
            let answer = client.send_pilots(v1::SendPilotsRequest { run_id: plan.run_id, site, received }).await;
            assert_eq!(answer.unwrap_err().code(), Code::InvalidArgument);
        }

        let printed = desk.ok(&format!("rrh parts/rrhs.json --bbu-pool {} --once", nodes[0].url));
        stdout(running.wait_with_output().unwrap());
        assert_weights_of(&printed, &desk.json(&format!("solve {flags}")));
    }
}

#[test]
fn the_rrhs_serve_a_new_run_while_a_dead_coordinators_is_still_open() {
    let desk = Desk::new();
    desk.ok("split --fronthaul --out parts");
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    let rrhs = desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --once", nodes[0].url)).spawn().unwrap();
    let mut doomed =
        desk.command(&format!("{coordinator} --backhaul-delay 100ms --rho 0 --timeout 600s")).spawn().unwrap();
    wait_until("the rounds have begun", || nodes[0].metric("hcran_rounds_total") > 0);
    doomed.kill().and_then(|()| doomed.wait()).unwrap();
    assert_same_numbers(&desk.json(&coordinator), &desk.json("solve"));
    assert_eq!(nodes[0].metric("hcran_open_runs"), 1);
    assert_weights_of(&stdout(rrhs.wait_with_output().unwrap()), &desk.json("solve"));
}

#[test]
fn fewer_bits_leave_less_se_and_the_capture_has_the_documented_size() {
    let desk = Desk::new();
    let [coarse, fine] = [3, 14].map(|bits| desk.json(&format!("solve --best --weight-bits {bits}")));
    let share = |result: &Value| {
        result["sum_se_bound"].as_f64().unwrap() / result["quantisation"]["unquantised_sum_se_bound"].as_f64().unwrap()
    };
    assert!(share(&coarse) < 0.99 && (share(&fine) - 1.0).abs() < 1e-3);

    desk.ok("solve --weight-bits 9 --pcap weights.pcap");
    let drop = scenario("").draw(0).unwrap();
    let links: usize = (0..25).map(|k| drop.network().served_by(k).len()).sum();
    let (record, shortest_frame) = (16, 60);
    assert_eq!(std::fs::read(desk.path("weights.pcap")).unwrap().len(), 24 + links * (record + shortest_frame));
    desk.ok("run --protocol tracking --set slots=3 --weight-bits 9 --pcap weights.pcap");
    assert_eq!(std::fs::read(desk.path("weights.pcap")).unwrap().len(), 24 + 3 * links * (record + shortest_frame));
}
