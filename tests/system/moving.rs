//! Users who travel, and clusters and pilots that follow them.

use std::time::Duration;

use hcran::{C64, Engine, Input, Observation, Outcome};
use hcran_common::network::{Network, NetworkDrop};
use serde_json::Value;

use crate::checks::{assert_close, assert_same_numbers, column, numbers, read_json, scenario};
use crate::engine::{channels, options, stepped};
use crate::ledger::total;
use crate::support::afresh::shares;
use crate::support::processes::Desk;

/// A quarter of a metre a slot, so that few slots have many handovers.
const FAST: &str = "moving=1 speed_kmh=1800";

fn input(keys: &str, seed: u64) -> Input {
    Input::draw(&scenario(keys), seed).unwrap()
}

fn solved(input: &Input, words: &str, delay_ms: u64) -> Outcome {
    let mut options = options(words);
    (options.backhaul_delay, options.keep_slot_beams) = (Duration::from_millis(delay_ms), false);
    hcran::solve(input, &options).unwrap()
}

#[test]
fn at_120_km_h_tracking_keeps_97_percent_of_planning_afresh_in_every_slot() {
    let input = input("moving=1 speed_kmh=120 slots=6000", 1);
    let method = "best+tracking+strongest+latest";
    let [anew, never] = [&format!("{method}+replan-every=200"), method].map(|words| solved(&input, words, 5));
    let [kept, lost] = shares(&input, [&anew, &never], 19);
    assert!(kept > 0.97 && lost < 0.9, "{kept}, {lost}");
    assert!(never.handovers.is_none() && never.warnings.iter().any(|warning| warning.contains("the users move")));
    assert_eq!(anew.handovers, Some(anew.users.iter().map(|user| user.handover_slots.len()).sum()));
    assert!(anew.users.iter().flat_map(|user| &user.handover_slots).all(|slot| slot % 200 == 20));
}

#[test]
fn users_who_stand_still_lose_nothing_and_soon_keep_their_places() {
    let (mut sums, mut late) = ([0.0; 2], 0);
    for input in (0..4).map(|seed| input("slots=4000", seed)) {
        let [once, anew] =
            ["", "+replan-every=200"].map(|more| solved(&input, &format!("best+tracking+strongest{more}"), 0));
        sums = [sums[0] + once.sum_se_realised.unwrap(), sums[1] + anew.sum_se_realised.unwrap()];
        late += anew.users.iter().flat_map(|user| &user.handover_slots).filter(|&&slot| slot > 1000).count();
    }
    // Of 560 chances.
    assert!(sums[1] > 0.995 * sums[0] && late < 12, "{sums:?}, {late}");
}

#[test]
fn no_plan_and_no_weight_depends_on_a_later_slot() {
    let drawn = input(&format!("{FAST} slots=120"), 2);
    let (network, series) = (drawn.drop.network(), channels(&drawn));
    // As an import would have it, with the mean gains of all its slots.
    let imported = |slots: usize, change: f64| {
        let mut layout = network.layout().clone();
        (layout.timeline.slots, layout.motion) = (slots, None);
        layout.sites.iter_mut().flat_map(|site| &mut site.gain_db).for_each(|db| *db += change);
        let (mut drop, mut row) = (NetworkDrop::drawn(Network::new(layout).unwrap(), 0), 0);
        for (k, site) in network.sites().iter().enumerate() {
            let entries = (0..10).flat_map(|m| (row..row + site.antennas).map(move |row| row * 10 + m));
            let of_slot = |(slot, h): (usize, &Vec<C64>)| {
                Vec::from_iter(entries.clone().map(|at| h[at] * if slot < 70 { 1.0 } else { change }))
            };
            drop.set_series(k, series[..slots].iter().enumerate().flat_map(of_slot).collect()).unwrap();
            row += site.antennas;
        }
        hcran::solve(&drop.into(), &options("best+tracking+replan-every=20")).unwrap()
    };
    let (short, long) = (imported(70, 1.0), imported(120, 9.0));
    assert!(short.handovers > Some(5) && short.slot_beams == long.slot_beams[..70]);
}

#[test]
fn run_equals_solve_and_counts_the_plans() {
    let (desk, moving) = (Desk::new(), "--set moving=1 --set speed_kmh=1800 --set slots=100 --replan-every 15");
    let options = [
        "",
        "--best --backhaul-delay 10ms --weight-bits 8",
        "--best --set cells=4 --set cells_per_pool=2 --neighbour-db 25 --exchange-every 3 --backhaul-delay 1ms",
        "--best --set user_antennas=2 --set sound_every=4 --set csi_delay=18 --objective proportional-fair",
        "--best --clusters all --csi known --set sound_every=40",
        "--clusters strongest --scheduler orthogonal --set users=2",
    ];
    for flags in options.map(|flags| format!("--protocol tracking {moving} {flags} --draws 100 --timeout 60s")) {
        let [run, solve] = ["run", "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        ["users", "slots", "handovers", "pilot_changes", "pilots"]
            .iter()
            .for_each(|field| assert_eq!(run[field], solve[field], "{flags}"));
        assert!(solve["handovers"].as_u64() > Some(0), "{flags}");
        let [asked, measured, sent] = ["measure", "measurements", "replan"].map(|kind| total(&run, kind, "count"));
        assert!(asked > 0 && [measured, sent] == [asked; 2] && total(&run, "measure", "bytes") == 14 * asked);
        for row in
            run["messages"].as_array().unwrap().iter().filter(|row| row["kind"] == "news" || row["kind"] == "replan")
        {
            assert_eq!(row["received"], row["count"], "{flags}: {row}");
        }
    }
}

#[test]
fn the_engine_gives_the_weights_of_solve_within_every_limit() {
    for (keys, words) in
        [("", "best+tracking"), ("sound_every=3 csi_delay=2", "best"), ("cells=2", "rzf+neighbour-db=20")]
    {
        let (input, options) =
            (input(&format!("{FAST} slots=60 {keys}"), 3), options(&format!("{words}+replan-every=10")));
        let (outcome, weights) =
            (hcran::solve(&input, &options).unwrap(), stepped(&input, &options, &channels(&input)));
        assert!(outcome.handovers > Some(5));
        for (beams, w) in outcome.slot_beams.iter().zip(&weights) {
            assert!((0..w.len()).all(|at| w[at] == beams[at % beams.len()][at / beams.len()]), "{words}");
            let mut rows = w.chunks(beams.len());
            for site in &outcome.sites {
                let power_w: f64 = rows.by_ref().take(site.antennas).flatten().map(C64::norm_sqr).sum();
                assert!(power_w <= site.max_power_w * (1.0 + 1e-9));
            }
        }
    }
}

#[test]
fn a_user_of_weight_0_gives_up_its_places_and_gets_them_back() {
    let input = input("slots=60", 0);
    for by_estimates in [false, true] {
        let mut engine = Engine::new(&input, &options("best+tracking+strongest+replan-every=10")).unwrap();
        let mut served = Vec::new();
        for (slot, channel) in channels(&input).iter().enumerate() {
            let mut weights = [f64::from(!(31..35).contains(&slot) && !(40..45).contains(&slot)); 10];
            weights[2] *= f64::from(!(5..25).contains(&slot));
            let observation = match slot % 10 {
                _ if !by_estimates => Observation::Channel(channel),
                0 if slot > 0 => Observation::Nothing,
                _ => Observation::Estimate { channel, error_variance: &[1e-16] },
            };
            let w = engine.step(observation, Some(&weights)).unwrap();
            assert_eq!(
                w.iter().any(|&w| w != C64::ZERO),
                !(31..35).contains(&slot) && !(40..50).contains(&slot),
                "{slot}"
            );
            served.push(!engine.serving(2).is_empty());
        }
        assert!(
            (0..60).all(|slot| served[slot] != ((10..30).contains(&slot) || (40..50).contains(&slot))),
            "{served:?}"
        );
    }
}

#[test]
fn files_sweeps_and_the_report_follow_the_users() {
    let (desk, keys) = (Desk::new(), "--set moving=1 --set speed_kmh=1800 --set slots=80");
    let flags = "--best --protocol tracking --replan-every 20 --draws 0";
    let solve = desk.json(&format!("solve {keys} {flags} --report live.html --export w.npz"));
    assert_eq!(desk.read("live.html").matches("class='route'").count(), 10);
    desk.ok(&format!("drop {keys} --out drop.json"));
    assert_same_numbers(&desk.json(&format!("solve drop.json {flags}")), &solve);
    let scored = desk.json("evaluate drop.json --weights w.npz --csi known --draws 0");
    let pre_log = 1.0 - solve["pilots"].as_f64().unwrap() / 50.0;
    assert!(
        (scored["sum_se_realised"].as_f64().unwrap() * pre_log / solve["sum_se_realised"].as_f64().unwrap() - 1.0)
            .abs()
            < 0.03
    );

    desk.ok("split drop.json --replan-every 20 --out parts");
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    let by_hand = desk.json(&format!("{coordinator} --best --protocol tracking --replan-every 20 --unscored"));
    assert_eq!(
        [&by_hand["handovers"], &by_hand["users"][0]["serving"]],
        [&solve["handovers"], &solve["users"][0]["serving"]]
    );

    let sweep: Value = desk.json(&format!(
        "sweep {keys} --scheme best+tracking,best+tracking+replan-every=20 --drops 3 --draws 0 --out sweep"
    ));
    let se = |scheme| crate::checks::mean_of(&sweep, scheme, "sum_se_realised", serde_json::json!([]));
    assert!(se("best+tracking+replan-every=20") > se("best+tracking"));
}

#[test]
fn what_cannot_follow_the_users_is_refused_with_the_reason() {
    let (desk, replan) = (Desk::new(), "--set slots=40 --replan-every 10");
    for (command, words) in [
        ("solve --replan-every 10".to_owned(), "one slot"),
        ("solve --set slots=40 --replan-every 0".to_owned(), "--replan-every"),
        ("solve --set slots=40 --set moving=1 --neighbour-db 10".to_owned(), "--replan-every"),
        ("solve --set slots=40 --set moving=1 --set angular_spread_deg=5".to_owned(), "covariances"),
        (format!("solve {replan} --set angular_spread_deg=5"), "covariances"),
        (format!("solve {replan} --backhaul-delay 1ms"), "tracking"),
        (format!("solve {replan} --pcap w.pcap"), "layers"),
        (format!("solve {replan} --export w.npz --estimates"), "estimates"),
        (format!("run {replan} --protocol tracking --fronthaul"), "measurement"),
    ] {
        desk.refuses(&command, &[words]);
    }
}

#[test]
fn stored_files_of_moving_users_still_open() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.2/moving", ".");
    let (stored, [pool, mbs]) =
        (read_json(&desk.path("result.json")), ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, "")));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let routes = |result: &Value| numbers(&column(&result["users"], "route_m"));
    for command in ["solve scenario.toml", "solve drop.json", &coordinator] {
        let result = desk.json(&format!("{command} --protocol tracking --replan-every 5"));
        assert_close(&routes(&result), &routes(&stored), 1e-9, command);
        assert_close(&numbers(&result["sum_se_bound"]), &numbers(&stored["sum_se_bound"]), 0.02, command);
    }
    assert_eq!(serde_json::to_value(Outcome::read(&desk.path("result.json")).unwrap()).unwrap(), stored);
}
