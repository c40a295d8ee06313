//! Clusters by gain.

use serde_json::json;

use crate::checks::{assert_close, assert_same_numbers, column, mean_of, numbers, read_json};
use crate::support::processes::Desk;

#[test]
fn strongest_clusters_gain_three_quarters_and_most_of_that_on_the_papers_links() {
    let schemes = "paper,wide:best+strongest,narrow:best+strongest+cluster_db=2";
    let summary = Desk::new().json(&format!("sweep --scheme {schemes} --drops 500 --draws 20 --out study"));
    let mean = |scheme, metric| mean_of(&summary, scheme, metric, json!([]));
    assert!(mean("wide", "sum_se_sampled") >= 1.75 * mean("paper", "sum_se_sampled"));
    assert!(mean("wide", "starved_share") <= 0.01);
    assert!(mean("narrow", "sum_se_sampled") >= 1.6 * mean("paper", "sum_se_sampled"));
    assert!(mean("narrow", "serving_links") <= mean("paper", "serving_links"));
}

#[test]
fn every_way_to_the_strongest_clusters_gives_the_same_numbers() {
    let (desk, clusters) = (Desk::new(), "--clusters strongest --cluster-db 9");
    let scenario = "--seed 3 --set users_per_rrh=2";
    let expected = desk.json(&format!("solve {scenario} {clusters} --best"));
    let serving: Vec<Vec<usize>> = serde_json::from_value(column(&expected["users"], "serving")).unwrap();
    let loads: Vec<usize> = (0..25).map(|k| serving.iter().filter(|sites| sites.contains(&k)).count()).collect();
    assert_eq!(
        (loads.iter().max(), json!(loads.iter().sum::<usize>())),
        (Some(&2), expected["fronthaul_links"].clone())
    );

    desk.ok(&format!("drop {scenario} --out plain.json"));
    desk.ok(&format!("drop {scenario} {clusters} --out clustered.npz"));
    desk.ok(&format!("split plain.json --seed 3 {clusters} --out parts"));
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    for command in [
        format!("run {scenario} {clusters} --fronthaul"),
        format!("solve plain.json --seed 3 {clusters}"),
        "solve clustered.npz --seed 3".to_owned(),
        format!("{coordinator} {clusters}"),
    ] {
        assert_same_numbers(&desk.json(&format!("{command} --best")), &expected);
    }
    desk.refuses(&format!("{coordinator} --clusters strongest"), &["other clusters", "split"]);
    desk.refuses("solve plain.json --set users_per_rrh=5", &["no effect", "--clusters strongest"]);
    desk.refuses("drop --cluster-db 3 --out other.json", &["--cluster-db", "--clusters strongest"]);
    desk.refuses("sweep --cluster-db 3 --scheme paper,best --out study", &["--cluster-db", "none has a use"]);
}

#[test]
fn an_import_chooses_them_among_its_live_links() {
    let desk = Desk::new();
    desk.write("gains.csv", "rrh0,-80,-150\nrrh1,-90,-151\nrrh2,-99,-152\n");
    desk.ok("import --rrh gains.csv --clusters strongest --out drop.json");
    assert_eq!(column(&read_json(&desk.path("drop.json"))["users"], "serving"), json!([[0, 1], []]));
}

#[test]
fn all_clusters_take_every_live_link_and_share_the_pilots_that_were_asked_for() {
    let (desk, scenario) = (Desk::new(), "--seed 3 --set rrhs=6 --set noise_dbm=-85 --set pilots=3");
    desk.ok(&format!("drop {scenario} --out plain.json"));
    let sites = read_json(&desk.path("plain.json"))["sites"].clone();
    let serving = |m: usize| {
        let gain_db = |k: usize| sites[k]["gain_db"][m].as_f64().unwrap();
        let is_macro = (0..6).all(|k| gain_db(k) < gain_db(6));
        if is_macro { vec![6] } else { (0..6).filter(|&k| gain_db(k) + 17.0 + 85.0 >= -20.0).collect() }
    };
    let expected = desk.json(&format!("solve {scenario} --clusters all --best"));
    assert_eq!(column(&expected["users"], "serving"), json!((0..10).map(serving).collect::<Vec<_>>()));
    assert!(expected["pilots"] == 3 && expected["min_pilots"].as_u64() > Some(3));

    desk.ok(&format!("drop {scenario} --clusters all --out all.npz"));
    for command in [&format!("run {scenario} --clusters all --fronthaul"), "solve all.npz --seed 3"] {
        assert_same_numbers(&desk.json(&format!("{command} --best")), &expected);
    }
    let sum_mse = |scheduler| {
        let result = desk.json(&format!("schedule all.npz --model exact --scheduler {scheduler}"));
        assert_eq!(result["pilots"], 3);
        result["sum_mse"].as_f64().unwrap()
    };
    let [exhaustive, refined, psa, dsatur, random] = ["exhaustive", "refined", "psa", "dsatur", "random"].map(sum_mse);
    assert!(exhaustive <= refined && refined <= psa.min(dsatur).min(random));
    assert_eq!(desk.json("solve all.npz")["pilots"], expected["min_pilots"], "the paper's model shares none");
    desk.refuses("solve all.npz --set coherence=4", &["--model exact"]);
}

#[test]
fn known_channels_are_perfect_ones_with_no_pilots_to_pay_for() {
    let desk = Desk::new();
    for flags in
        ["", "--best --clusters all", "--best --set cells=3 --neighbour-db 10", "--protocol tracking --set slots=9"]
    {
        let [known, perfect] = ["known", "perfect"].map(|csi| desk.json(&format!("solve {flags} --csi {csi}")));
        let pre_log = 1.0 - perfect["pilots"].as_f64().unwrap() / 50.0;
        for rate in ["sum_se_bound", "sum_se_sampled", "sum_se_realised"] {
            assert_close(&[known[rate].as_f64().unwrap() * pre_log], &numbers(&perfect[rate]), 1e-12, rate);
        }
        assert!(known["pilots"] == 0 && known["users"][0]["pilot"].is_null());
        assert_same_numbers(&desk.json(&format!("run {flags} --csi known")), &known);
    }
    assert_eq!(desk.json("solve --csi known --set users=60")["pilots"], 0, "more users than symbols");
    desk.refuses("solve --csi known --scheduler psa", &["needs no pilots"]);
}
