//! Files stored by any version must open whole in every later one. Never regenerate `tests/stored`.

use serde_json::Value;

use crate::checks::{assert_close, column, numbers, project, read_json};
use crate::support::processes::Desk;

/// A desk with the files of each version.
fn stored_versions() -> impl Iterator<Item = Desk> {
    project("tests/stored").read_dir().unwrap().map(|version| {
        let desk = Desk::new();
        desk.fetch(&format!("tests/stored/{}", version.unwrap().file_name().display()), ".");
        desk
    })
}

#[test]
fn stored_scenarios_drops_node_files_and_results_still_open() {
    for desk in stored_versions() {
        let stored = read_json(&desk.path("result.json"));
        let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
        let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
        for command in ["solve scenario.toml", "solve drop.json", &coordinator] {
            let beams = numbers(&column(&desk.json(command)["users"], "beam"));
            assert_close(&beams, &numbers(&column(&stored["users"], "beam")), 1e-6, command);
        }
        let reread = serde_json::to_value(hcran_files::Outcome::read(&desk.path("result.json")).unwrap()).unwrap();
        stored.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(&reread[field], value, "{field}"));
    }
}

#[test]
fn a_stored_sweep_still_merges_and_resumes() {
    for desk in stored_versions() {
        let stored = desk.read("sweep/summary.csv");
        for command in
            ["merge sweep", "sweep scenario.toml --vary pilots=2,3 --scheme paper,best --drops 3 --out sweep"]
        {
            desk.ok(command);
            assert_eq!(desk.read("sweep/summary.csv"), stored);
        }
    }
}

#[test]
fn a_sweep_of_0_1_0_resumes_with_a_given_rho_and_warns_of_other_units() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.0", ".");
    let flags = "--vary pilots=2,3 --scheme paper,best --drops 3 --rho 1e-3 --out sweep";
    assert!(desk.json(&format!("sweep scenario.toml {flags}"))["warnings"].is_null());
    let added = desk.json(&format!("sweep scenario.toml {}", flags.replace("--drops 3", "--drops 4")));
    assert!(added["warnings"][0].as_str().unwrap().contains("lower than those that were added"));
    desk.write("sweep/study.json", desk.read("sweep/study.json").replace("-100.0", "-90.0"));
    assert!(desk.json("merge sweep")["warnings"][0].as_str().unwrap().contains("depend on the units"));
}

#[test]
fn stored_files_with_slots_still_open() {
    let (desk, flags) = (Desk::new(), "--protocol tracking --exchange-every 2");
    desk.fetch("tests/stored/0.1.1/slots", ".");
    let stored = read_json(&desk.path("result.json"));
    let bounds = |result: &Value| numbers(&column(&result["slots"], "sum_se_bound"));
    // Tracking may get better. Other channels would be off by far more.
    let today = bounds(&desk.json(&format!("solve scenario.toml {flags}")));
    assert_close(&today, &bounds(&stored), 0.02, "the stored result");
    let assert_as_stored =
        |command: &str| assert_close(&bounds(&desk.json(&format!("{command} {flags}"))), &today, 1e-6, command);
    ["solve drop.json", "solve drop.npz"].into_iter().for_each(assert_as_stored);
    for parts in ["parts", "series"] {
        desk.fetch(&format!("tests/stored/0.1.1/slots/{parts}"), "parts");
        let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
        assert_as_stored(&format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url));
    }
    assert_eq!(serde_json::to_value(hcran_files::Outcome::read(&desk.path("result.json")).unwrap()).unwrap(), stored);
    let summary = desk.read("sweep/summary.csv");
    desk.ok("sweep scenario.toml --vary backhaul_delay_ms=0,1 --scheme tracking,best --drops 3 --out sweep");
    assert_eq!(desk.read("sweep/summary.csv"), summary);
}

#[test]
fn stored_files_with_covariances_ceilings_and_added_drops_still_open() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.1/comparisons", ".");
    for name in ["max-min.json", "evaluated.json"] {
        let reread = serde_json::to_value(hcran_files::Outcome::read(&desk.path(name)).unwrap()).unwrap();
        assert_eq!(reread, read_json(&desk.path(name)));
    }
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let stored = numbers(&read_json(&desk.path("max-min.json"))["sum_se_bound"]);
    for command in ["solve drop.json", "evaluate drop.json --weights w.npz", &coordinator] {
        let result = desk.json(&format!("{command} --clusters strongest --objective max-min"));
        assert_close(&numbers(&result["sum_se_bound"]), &stored, 2e-3, command);
    }
    let summary = desk.read("sweep/summary.csv");
    desk.ok("sweep drop.json --scheme mmse,best+strongest+alpha-fair --drops 3 --out sweep");
    assert_eq!(desk.read("sweep/summary.csv"), summary);
}

#[test]
fn stored_files_with_pools_and_neighbours_still_open() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.1/city", ".");
    let stored = read_json(&desk.path("result.json"));
    let nodes = ["bbu-pool", "bbu-pool-1", "mbs-0", "mbs-1"].map(|name| desk.serve(name, ""));
    let [a, b, c, d] = nodes.each_ref().map(|node| &node.url);
    let coordinator = format!("coordinator parts/network.json --bbu-pool {a} --bbu-pool {b} --mbs {c} {d}");
    for command in ["solve scenario.toml", "solve drop.json", &coordinator] {
        let beams = numbers(&column(&desk.json(&format!("{command} --neighbour-db 10"))["users"], "beam"));
        assert_close(&beams, &numbers(&column(&stored["users"], "beam")), 1e-6, command);
    }
    assert_eq!(serde_json::to_value(hcran_files::Outcome::read(&desk.path("result.json")).unwrap()).unwrap(), stored);
}

#[test]
fn stored_files_with_rare_soundings_and_shared_pilots_still_open() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.2/sounding", ".");
    let stored = read_json(&desk.path("result.json"));
    let bounds = |result: &Value| numbers(&column(&result["slots"], "sum_se_bound"));
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    for command in ["solve scenario.toml --clusters all", "solve drop.json", "solve drop.npz", &coordinator] {
        let result = desk.json(&format!("{command} --model exact --protocol tracking --estimator latest"));
        assert_eq!((&result["timeline"], &result["pilots"]), (&stored["timeline"], &stored["pilots"]));
        assert_close(&bounds(&result), &bounds(&stored), 0.02, command);
    }
    assert_eq!(serde_json::to_value(hcran_files::Outcome::read(&desk.path("result.json")).unwrap()).unwrap(), stored);
    let summary = desk.read("sweep/summary.csv");
    desk.ok("sweep scenario.toml --vary sound_every=1,3 --scheme best+tracking,best+rzf+latest --drops 3 --out sweep");
    assert_eq!(desk.read("sweep/summary.csv"), summary);
}

#[test]
fn a_stored_result_with_its_baseline_still_opens() {
    let path = crate::checks::project("tests/stored/0.1.2/compared/result.json");
    let outcome = hcran_files::Outcome::read(&path).unwrap();
    assert!(outcome.baseline.is_some() && outcome.conditions.is_some());
    assert_eq!(serde_json::to_value(outcome).unwrap(), read_json(&path));
}
