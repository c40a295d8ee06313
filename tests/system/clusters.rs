//! Clusters by gain.

use serde_json::json;

use crate::checks::{assert_same_numbers, column, mean_of, read_json};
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
