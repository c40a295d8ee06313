//! What real processes send: how many messages, how many bytes, and what is in them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hcran_common::{Csi, Key, pilots, training};
use serde_json::Value;

use crate::checks::{column, method, numbers, scenario};
use crate::relay::{Recordings, relay};
use crate::support::dense::Estimates;
use crate::support::processes::Desk;

/// The sum of one `field` over the ledger's rows whose link or kind is `name`.
pub fn total(result: &Value, name: &str, field: &str) -> usize {
    let rows = result["messages"].as_array().unwrap().iter().filter(|row| row["kind"] == name || row["link"] == name);
    rows.map(|row| row[field].as_u64().unwrap() as usize).sum()
}

#[test]
fn counts_and_bytes_follow_the_documented_formulas() {
    let protocols = [
        ("paper", "", ["equalisers", "beams"]),
        ("exact", "--model exact", ["equalisers", "beams"]),
        ("best", "--best", ["prices", "leaks"]),
        ("max-min", "--objective max-min", ["prices", "leaks"]),
        ("mr", "--beams mr", ["leaks", "leaks"]),
    ];
    for (keys, (words, flags, kinds)) in
        ["cells=1", "cells=4", "rrhs=0", "cover_m=900"].into_iter().flat_map(|keys| protocols.map(|p| (keys, p)))
    {
        let result = Desk::new().json(&format!("run --set {keys} {flags} --draws 0 --timeout 60s"));
        let (drop, rounds) = (scenario(keys).draw(0).unwrap(), result["iterations"].as_u64().unwrap() as usize);
        let nodes = drop.network().roster().nodes().len();
        kinds
            .iter()
            .for_each(|kind| assert_eq!(total(&result, kind, "count"), nodes * (nodes - 1) * rounds, "{keys} {flags}"));
        let exchanges = if words == "mr" { 1 } else { 2 };
        assert_eq!(total(&result, "backhaul", "count"), exchanges * nodes * (nodes - 1) * rounds);
        assert_eq!(
            total(&result, "backhaul", "bytes"),
            rounds * hcran_study::backhaul_bytes_per_round(drop.network(), &method(words))
        );

        let probes = total(&result, "probe", "count") + total(&result, "probe-reply", "count");
        assert_eq!(total(&result, "control", "count") - probes, nodes * (2 * rounds + 5));
        for (kind, bytes) in [("round", 26 * rounds), ("report", 36 * rounds), ("finish", 14), ("describe", 0)] {
            assert_eq!(total(&result, kind, "bytes"), nodes * bytes, "{kind}");
        }
        assert_eq!(total(&result, "description", "bytes"), 97 * nodes);
        for row in result["messages"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["kind"] != "describe" && row["kind"] != "probe")
        {
            assert_eq!((&row["received"], &row["received_bytes"]), (&row["count"], &row["bytes"]), "{row}");
            let has_coordinator = row["from"] == "coordinator" || row["to"] == "coordinator";
            assert_eq!(has_coordinator, row["link"] == "control", "{row}");
        }
    }
}

#[test]
fn the_trace_has_a_line_for_every_message_of_the_ledger() {
    let desk = Desk::new();
    let result = desk.json("run --fronthaul --trace trace.jsonl");
    let lines: Vec<Value> = desk.read("trace.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for row in result["messages"].as_array().unwrap() {
        let same = |line: &&Value| {
            ["link", "kind", "from", "to"].iter().all(|field| line[field] == row[field]) && line["retry"] == false
        };
        let bytes: Vec<u64> = lines.iter().filter(same).map(|line| line["bytes"].as_u64().unwrap()).collect();
        assert_eq!(
            (Some(bytes.len() as u64), Some(bytes.iter().sum())),
            (row["count"].as_u64(), row["bytes"].as_u64()),
            "{row}"
        );
    }
}

#[test]
fn no_byte_on_the_wire_is_a_channel_a_pilot_or_an_estimate() {
    for (words, flags) in [("paper", ""), ("exact", "--model exact"), ("best", "--best")] {
        let (desk, recordings) = (Desk::new(), Recordings::default());
        desk.ok("split --out parts");
        let nodes = [desk.serve("bbu-pool", ""), desk.serve("mbs-0", "")];
        let [pool, mbs] = [0, 1].map(|node| relay(&nodes[node].url, Duration::ZERO, &recordings));
        let result = desk.json(&format!("coordinator parts/network.json --bbu-pool {pool} --mbs {mbs} {flags}"));

        let doubles = |recording: &Arc<Mutex<Vec<u8>>>| -> Vec<f64> {
            recording
                .lock()
                .unwrap()
                .windows(8)
                .map(|bytes| f64::from_le_bytes(bytes.try_into().unwrap()).abs())
                .collect()
        };
        let mut sent: Vec<f64> =
            recordings.lock().unwrap().iter().flat_map(doubles).filter(|x| x.is_finite()).collect();
        sent.sort_by(f64::total_cmp);
        let was_sent = |x: f64| {
            sent.get(sent.partition_point(|&y| y < x.abs() * (1.0 - 1e-10)))
                .is_some_and(|&y| y <= x.abs() * (1.0 + 1e-10))
        };
        assert!(numbers(&column(&result["users"], "beam")).into_iter().all(was_sent), "the tap must see the beams");

        let (drop, settings) = (scenario("").draw(0).unwrap(), method(words));
        let plan = pilots::schedule(drop.network(), &settings, Key::new(0)).unwrap();
        let sites = drop.network().roster().sites();
        let mut secrets = training::observe_sites(&drop, &plan, Csi::Estimated, sites).unwrap().concat();
        secrets.extend(sites.iter().flat_map(|&k| drop.channel(k).into_owned()));
        let estimates = Estimates::new(&drop, &plan, &settings);
        secrets.extend((0..100).flat_map(|pair| Vec::from(estimates.stacked(pair / 10, pair % 10).data)));
        assert!(secrets.len() > 1000);
        assert!(!secrets.iter().flat_map(|z| [z.re, z.im]).filter(|&x| x != 0.0).any(was_sent), "{flags}");
    }
}

#[test]
fn each_file_of_a_split_holds_only_its_own_channels() {
    let desk = Desk::new();
    desk.ok("split --set cells=2 --seed 424242 --out parts");
    let holders = |name: &str| {
        let text = desk.read(&format!("parts/{name}.json"));
        assert!(!text.contains("424242,") && !text.contains("seed"));
        let sites = serde_json::from_str::<Value>(&text).unwrap()["sites"].as_array().unwrap().clone();
        (0..sites.len())
            .filter(|&k| sites[k]["channel"].is_array() || sites[k]["pilot_noise"].is_array())
            .collect::<Vec<_>>()
    };
    assert_eq!((holders("network"), holders("mbs-0"), holders("mbs-1")), (vec![], vec![50], vec![51]));
    assert!(holders("bbu-pool").last().is_some_and(|&last| last < 50));
}
