//! Several BBU pools, and nodes that know only their neighbours.

use std::collections::{BTreeMap, BTreeSet};

use hcran::network::{Network, NetworkDrop, SiteKind};
use hcran::{Input, Options, Outcome};
use hcran_common::{Key, pilots, rates};
use serde_json::Value;

use crate::checks::{assert_close, assert_same_numbers, column, method, numbers, read_json, scenario};
use crate::ledger::total;
use crate::support::processes::Desk;

fn solved(drop: &NetworkDrop, words: &str, draws: usize) -> Outcome {
    let mut options = Options::from(method(words));
    options.draws = draws;
    hcran::solve(&drop.clone().into(), &options).unwrap()
}

/// Whether site `k` and user `m` are linked at `threshold_db`, straight from the definition.
fn is_linked(network: &Network, k: usize, m: usize, threshold_db: f64) -> bool {
    let site = &network.sites()[k];
    let is_strong = site.gain_db[m] + site.max_power_dbm - network.layout().noise_dbm >= threshold_db;
    network.users()[m].serving.contains(&k) || (is_strong && !network.served_by(k).is_empty())
}

#[test]
fn a_threshold_that_leaves_out_only_links_with_no_path_changes_no_number() {
    let methods = ["paper", "best", "exact+restarts=1", "priced", "perfect", "best+alpha-fair", "exact+mmse", "rzf"];
    for (keys, methods) in [
        ("", &methods[..]),
        ("cells_per_pool=2", &methods),
        ("cells_per_pool=2 angular_spread_deg=20 users=3", &["paper", "best"]),
        ("cells_per_pool=3 slots=5", &["tracking+exchange_every=2", "best+tracking+exchange_every=1", "best"]),
    ] {
        let whole = scenario(&format!("cells=5 users=6 rrhs=12 coherence=200 {keys}")).draw(1).unwrap();
        let (mut layout, users) = (whole.network().layout().clone(), whole.network().users().len());
        for (k, site) in layout.sites.iter_mut().enumerate() {
            for m in (0..users).filter(|&m| !is_linked(whole.network(), k, m, 10.0)) {
                site.gain_db[m] = f64::NEG_INFINITY;
                let entries = site.antennas.pow(2);
                site.covariance.iter_mut().for_each(|all| all[m * entries..][..entries].fill(0.0.into()));
            }
        }
        let mut drop = NetworkDrop::drawn(Network::new(layout).unwrap(), 1);
        for k in (0..drop.network().sites().len()).filter(|_| keys.contains("slots")) {
            let series = (0..5).flat_map(|seed| NetworkDrop::drawn(drop.network().clone(), seed).channel(k).to_vec());
            drop.set_series(k, series.collect()).unwrap();
        }
        for words in methods {
            let [dense, sparse] = ["", "+neighbour_db=-900"].map(|more| solved(&drop, &format!("{words}{more}"), 64));
            assert!(sparse.links.unwrap() < users * drop.network().roster().sites().len() / 2);
            let figures = |outcome: &Outcome| {
                let se = outcome.users.iter().flat_map(|user| [user.se_bound, user.se_realised, user.se_sampled]);
                Vec::from_iter(se.flatten())
            };
            assert_eq!(sparse.iterations, dense.iterations, "{keys} {words}");
            assert_close(&[sparse.sum_mse], &[dense.sum_mse], 1e-12, words);
            assert_close(&figures(&sparse), &figures(&dense), 1e-6, &format!("{keys} {words}"));
        }
    }
}

#[test]
fn the_rates_count_every_link_and_the_bound_stays_below_them() {
    let drop = scenario("cells=19 coherence=200").draw(2).unwrap();
    let all = solved(&drop, "best", 0).sum_se_realised.unwrap();
    for (words, kept) in [("best+neighbour_db=10", 0.98..1.01), ("best+neighbour_db=30", 0.8..0.95)] {
        let (outcome, settings) = (solved(&drop, words, 256), method(words));
        let sparse = Input::from(drop.clone()).clustered(&settings).unwrap().into_owned();
        let plan = pilots::schedule(sparse.drop.network(), &settings, Key::new(2)).unwrap();
        let realised = Vec::from_iter(outcome.users.iter().filter_map(|user| user.se_realised));
        assert_eq!(realised, rates::realised(&drop, &plan, &outcome.beams()).unwrap());
        let [bound, sampled, realised] =
            [outcome.sum_se_bound, outcome.sum_se_sampled, outcome.sum_se_realised].map(Option::unwrap);
        assert!(kept.contains(&(realised / all)), "{words}: {realised} of {all}");
        assert!(bound < sampled && (sampled / realised - 1.0).abs() < 0.04, "{words}: {bound}, {sampled}, {realised}");
        assert!(outcome.users.iter().all(|user| user.se_bound.unwrap() < user.se_sampled.unwrap() + 0.05), "{words}");
        let again = rates::bound(&sparse.drop, &plan, &settings, &outcome.beams()).unwrap();
        assert_close(&again, &Vec::from_iter(outcome.users.iter().filter_map(|user| user.se_bound)), 1e-9, words);
    }
}

#[test]
fn a_pool_whose_users_fill_several_tasks_has_the_bounds_of_the_dense_kernels() {
    let keys = "cells=40 users=30 rrhs=12 rrh_antennas=1 mbs_antennas=1 users_per_rrh=6 cover_m=300 coherence=200";
    let (drop, words) = (scenario(keys).draw(0).unwrap(), "dsatur+exact+mr");
    let [dense, sparse] = ["", "+neighbour_db=-900"].map(|more| solved(&drop, &format!("{words}{more}"), 0));
    assert!(drop.network().roster().users_of(hcran_common::network::NodeId::BBU_POOL).len() > 1_024);
    let bounds = |outcome: &Outcome| Vec::from_iter(outcome.users.iter().filter_map(|user| user.se_bound));
    assert_close(&bounds(&sparse), &bounds(&dense), 1e-9, words);
}

#[test]
fn the_search_by_links_finds_pilots_as_good_as_the_search_on_all_gains() {
    let mse = |seed: u64, words: &str| {
        let input = Input::draw(&scenario("cells=19 coherence=200"), seed).unwrap();
        hcran::schedule(&input, &method(words).into()).unwrap().sum_mse
    };
    let mean = |words: &str| (0..4).map(|seed| mse(seed, words)).sum::<f64>();
    let [psa, refined] = ["psa", "refined"].map(|word| [mean(word), mean(&format!("{word}+neighbour_db=-900"))]);
    assert_close(&psa[..1], &psa[1..], 1e-9, "PSA");
    assert!(refined[1] < 0.9 * psa[1] && refined[1] < 1.05 * refined[0], "{psa:?}, {refined:?}");
}

#[test]
fn a_user_is_served_within_one_pool_whatever_the_clusters() {
    let input = Input::draw(&scenario("cells=7 cells_per_pool=2 cover_m=400 coherence=200"), 0).unwrap();
    for words in ["paper", "strongest"] {
        let outcome = hcran::schedule(&input, &method(words).into()).unwrap();
        let rrhs = outcome.sites.iter().filter(|site| site.kind == SiteKind::Rrh);
        assert_eq!(BTreeSet::from_iter(rrhs.map(|site| site.pool.unwrap())).len(), 4);
        let pools = |serving: &[usize]| BTreeSet::from_iter(serving.iter().map(|&k| outcome.sites[k].pool)).len();
        assert!(outcome.users.iter().all(|user| pools(&user.serving) == 1));
        assert!(outcome.users.iter().any(|user| user.serving.len() > 3));
    }
}

#[test]
fn run_equals_solve_with_pools_and_neighbours() {
    let desk = Desk::new();
    for (method, processes) in [
        ("", ""),
        ("--objective max-min", ""),
        ("--best --weight-bits 9", "--fronthaul"),
        ("--neighbour-db 15", ""),
        ("--neighbour-db 15 --best --clusters strongest --restarts 2 --weight-bits 9", "--fronthaul"),
        ("--neighbour-db 40 --beams mmse --set users=1", ""),
        ("--neighbour-db 15 --best --set angular_spread_deg=20", ""),
        ("--best --protocol tracking --set slots=9 --exchange-every 2 --backhaul-delay 1ms", ""),
        ("--neighbour-db 15 --protocol tracking --set slots=9 --exchange-every 2 --backhaul-delay 1ms", "--fronthaul"),
    ] {
        let flags = format!("--set cells=4 --set cells_per_pool=2 --set users=5 --set rrhs=9 {method} --draws 20");
        let [ran, solved] = [format!("run {processes} --timeout 60s"), "solve".into()]
            .map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&ran, &solved);
        assert_eq!((&ran["users"], &ran["slots"]), (&solved["users"], &solved["slots"]), "{method}");
        let rrhs = ran["messages"].as_array().unwrap().iter().filter(|row| row["kind"] == "pilots");
        for (rrh, pool) in rrhs.map(|row| (row["from"].as_str().unwrap(), &row["to"])) {
            let site = &ran["sites"][rrh["rrh-".len()..].parse::<usize>().unwrap()];
            assert_eq!(pool, if site["pool"] == 0 { "bbu-pool" } else { "bbu-pool-1" });
        }
    }
}

#[test]
fn the_ledger_has_two_messages_a_round_for_each_node_that_reaches_another() {
    let keys = "cells=12 cells_per_pool=3 coherence=200";
    let drop = scenario(keys).draw(0).unwrap();
    let (network, roster) = (drop.network(), drop.network().roster());
    // The users of the second node that the first has a link to.
    let mut reached = BTreeMap::<_, BTreeSet<usize>>::new();
    for (k, m) in roster.sites().iter().flat_map(|&k| roster.users().iter().map(move |&m| (k, m))) {
        let pair = [k, network.users()[m].serving[0]].map(|site| roster.node_of(site).to_string());
        if pair[0] != pair[1] && is_linked(network, k, m, 10.0) {
            reached.entry(pair).or_default().insert(m);
        }
    }
    assert!(reached.len() < 16 * 15 * 2 / 3);
    let sets = keys.split(' ').map(|key| format!(" --set {key}")).collect::<String>();
    for (words, flags) in [("best", "--best"), ("paper", "--max-iterations 3"), ("tracking", "--protocol tracking")] {
        let result = Desk::new().json(&format!("run {sets} {flags} --neighbour-db 10 --draws 0 --timeout 60s"));
        let (rounds, settings) = (result["iterations"].as_u64().unwrap(), method(&format!("{words}+neighbour_db=10")));
        let sparse = network.reclustered(&settings).unwrap().unwrap();
        let bytes = rounds as usize * hcran_study::backhaul_bytes_per_round(&sparse, &settings);
        assert_eq!(total(&result, "backhaul", "bytes"), bytes, "{words}");
        if words != "best" {
            continue;
        }
        assert_eq!(total(&result, "backhaul", "count"), 2 * reached.len() * rounds as usize);
        for row in result["messages"].as_array().unwrap().iter().filter(|row| row["link"] == "backhaul") {
            let ends = if row["kind"] == "leaks" { ["from", "to"] } else { ["to", "from"] };
            let users = reached[&ends.map(|end| row[end].as_str().unwrap().to_owned())].len() as u64;
            let bytes = 23 + u64::from(users >= 16) + 8 * users;
            assert_eq!([&row["count"], &row["received"], &row["bytes"]], [rounds, rounds, rounds * bytes], "{row}");
        }
    }
}

#[test]
fn messages_per_node_do_not_grow_with_the_city() {
    let settings = method("best+neighbour_db=10");
    for (cells, cells_per_pool) in [(37, 0), (37, 1), (150, 0), (150, 1), (150, 7)] {
        let drop = scenario(&format!("cells={cells} cells_per_pool={cells_per_pool}")).draw(0).unwrap();
        let network = drop.network().reclustered(&settings).unwrap().unwrap();
        let contacts = network.roster().nodes().flat_map(|node| network.seen_by(node).unwrap().contacts(node));
        let messages: usize = contacts.map(|peer| usize::from(peer.is_heard) + usize::from(peer.is_reaching)).sum();
        assert!(messages <= 50 * network.roster().nodes().len(), "{cells} cells by {cells_per_pool}: {messages}");
    }
}

#[test]
fn a_nodes_file_has_only_its_own_links_and_a_new_split_removes_it() {
    let desk = Desk::new();
    desk.ok("split --set cells=19 --set cells_per_pool=7 --neighbour-db 10 --fronthaul --compose --out parts");
    let drop = scenario("cells=19 cells_per_pool=7").draw(0).unwrap();
    let (file, k) = (read_json(&desk.path("parts/mbs-18.json")), 19 * 25 + 18);
    let linked = Vec::from_iter((0..190).filter(|&m| is_linked(drop.network(), k, m, 10.0)));
    assert_eq!(file["neighbours"]["excerpt"]["users"], Value::from(linked.clone()));
    let channel = linked.iter().flat_map(|m| drop.channel(k)[10 * m..][..10].to_vec()).flat_map(|h| [h.re, h.im]);
    assert_eq!(numbers(&file["sites"][0]["channel"]), Vec::from_iter(channel));
    assert!(linked.len() < 40 && numbers(&column(&file["sites"], "gain_db")).len() == linked.len());

    desk.ok("split --out parts");
    assert_eq!(desk.path("parts").read_dir().unwrap().count(), 3);
}

#[test]
fn weights_within_the_clusters_are_evaluated_and_what_cannot_work_is_refused() {
    let (desk, flags) = (Desk::new(), "--set cells=3 --best --neighbour-db 10 --draws 50");
    let solved = desk.json(&format!("solve {flags} --export w.npz --estimates"));
    let scored = desk.json(&format!("evaluate {flags} --weights w.npz"));
    for field in ["se_bound", "se_sampled", "se_realised"] {
        let [found, expected] = [&scored, &solved].map(|result| numbers(&column(&result["users"], field)));
        assert_close(&found, &expected, 1e-9, field);
    }
    desk.ok("solve --set cells=3 --clusters strongest --export wide.npz");
    desk.refuses(&format!("evaluate {flags} --weights wide.npz"), &["leave the clusters", "--neighbour-db"]);
    desk.refuses("solve --neighbour-db 10 --objective max-min", &["max-min makes no sense"]);
    desk.refuses("solve --neighbour-db nan", &["--neighbour-db"]);
    desk.refuses("solve --set cells=1001 --set users=1 --set rrhs=0", &["number of MBSs", "--neighbour-db"]);
    desk.refuses("solve --set cells=2000 --set shadowing_db=30 --neighbour-db 10", &["within reach", "10000"]);
    desk.refuses("drop --set cells=450 --out d.json", &["users × sites", "--neighbour-db"]);

    desk.ok("split --set cells=3 --set cells_per_pool=2 --neighbour-db 10 --out parts");
    let scheduled = desk.json("schedule --set cells=3 --set cells_per_pool=2 --neighbour-db 10");
    assert_eq!(desk.json("schedule parts/network.json")["users"], scheduled["users"]);
    desk.refuses("schedule parts/network.json --neighbour-db 5", &["when the drop is split"]);
    desk.refuses("schedule parts/network.json --set noise_dbm=-90", &["which links"]);
    desk.refuses("coordinator parts/network.json --bbu-pool a:1 --mbs b:1 c:1 d:1", &["--bbu-pool", "2, one per"]);

    desk.ok("drop --set cells=3 --set cover_m=900 --out drop.json");
    let mut drop = read_json(&desk.path("drop.json"));
    let shared = drop["users"].as_array().unwrap().iter().find_map(|user| user["serving"][1].as_u64()).unwrap();
    for (site, words) in [(shared as usize, "RRHs of one pool"), (75, "an MBS is a node")] {
        drop["sites"][site]["pool"] = 1.into();
        desk.write("edited.json", drop.to_string());
        desk.refuses("solve edited.json", &[words]);
    }
}

#[test]
fn an_edited_excerpt_is_refused_or_has_another_fingerprint() {
    let desk = Desk::new();
    desk.ok("split --set cells=3 --set users=3 --set rrhs=6 --neighbour-db 10 --out parts");
    let file = read_json(&desk.path("parts/bbu-pool.json"));
    let read = |file: &Value| hcran_files::NodeFile::parse(&file.to_string());
    let (mut paths, fingerprint) = (vec!["/neighbours".to_owned()], read(&file).unwrap().fingerprint);
    while let Some(path) = paths.pop() {
        match file.pointer(&path).unwrap() {
            Value::Object(fields) => paths.extend(fields.keys().map(|key| format!("{path}/{key}"))),
            Value::Array(entries) => paths.extend((0..entries.len()).map(|index| format!("{path}/{index}"))),
            _ => {}
        }
        for wrong in [0.into(), 1.into(), 999_999.into(), (-1).into(), Value::Array(Vec::new()), Value::Null] {
            let mut edited = file.clone();
            *edited.pointer_mut(&path).unwrap() = wrong;
            let is_same = edited == file || edited.pointer(&path).unwrap().as_f64() == Some(0.0);
            assert!(is_same || !read(&edited).is_ok_and(|edited| edited.fingerprint == fingerprint), "{path}");
        }
    }
}

#[test]
fn a_city_past_the_limits_of_a_stored_network_is_solved_and_its_network_file_read() {
    let desk = Desk::new();
    let flags = "--set cells=1020 --set users=10 --set rrhs=1 --set coherence=200 --neighbour-db 20";
    let result = desk.json(&format!("solve {flags} --max-iterations 2 --draws 0"));
    let [bound, realised] = ["sum_se_bound", "sum_se_realised"].map(|field| result[field].as_f64().unwrap());
    assert!(0.0 < bound && bound < realised && result["users"].as_array().unwrap().len() == 10_200);

    let input = Input::draw(&scenario("cells=1020 users=10 rrhs=1 coherence=200"), 0).unwrap();
    let sparse = input.clustered(&method("neighbour_db=20")).unwrap();
    let mut text = Vec::new();
    hcran_files::Split::new(&sparse.drop, Key(0), false).write_network(&mut text).unwrap();
    desk.write("network.json", text);
    assert_eq!(desk.json("schedule network.json --neighbour-db 20")["links"], result["links"]);
}
