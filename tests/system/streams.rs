//! Users with several antennas.

use hcran::network::{GivenChannels, Network, NetworkDrop, Site, SiteKind, User};
use hcran::{C64, Input, Outcome, Scenario};
use nalgebra::DMatrix;
use serde_json::json;

use crate::checks::{assert_close, assert_same_numbers, column, mean_of, method, numbers, read_json, scenario};
use crate::engine::options;
use crate::ledger::total;
use crate::support::processes::Desk;

/// The scenario with these `keys`, whose users have 1, 2 and 3 antennas in turn.
fn mixed(keys: &str, seed: u64) -> NetworkDrop {
    let mut layout = scenario(&format!("coherence=200 {keys}")).draw(seed).unwrap().network().layout().clone();
    layout.users.iter_mut().zip(0..).for_each(|(user, m)| user.antennas = 1 + m % 3);
    NetworkDrop::drawn(Network::new(layout).unwrap(), seed)
}

#[test]
fn one_user_and_one_site_reach_the_water_filling_capacity() {
    for (seed, (user_antennas, site_antennas, snr_db)) in
        (0..).zip([(2, 2, 0.0), (4, 8, -12.0), (4, 8, 15.0), (4, 2, 30.0), (3, 3, 60.0), (4, 4, 5.0)])
    {
        let (site, mut user) =
            (Site::new(SiteKind::Rrh, site_antennas, 30.0, vec![snr_db - 130.0]), User::new(vec![0]));
        user.antennas = user_antennas;
        let drop = NetworkDrop::drawn(Network::new(Scenario::default().layout(vec![site], vec![user])).unwrap(), seed);
        let channel = DMatrix::from_row_slice(user_antennas, site_antennas, &drop.channel(0));
        let gains = channel.singular_values().map(|value| value * value / 1e-13);
        for most in [1, 4] {
            let level =
                |used: usize| (1.0 + gains.iter().take(used).map(|gain| gain.recip()).sum::<f64>()) / used as f64;
            let used = (1..=gains.len().min(most)).rfind(|&used| level(used) * gains[used - 1] > 1.0).unwrap();
            let capacity: f64 = gains.iter().take(used).map(|gain| (level(used) * gain).log2()).sum();
            let result = hcran::solve(&drop.clone().into(), &options(&format!("best+known+streams={most}"))).unwrap();
            assert!((result.sum_se_realised.unwrap() - capacity).abs() < 1e-3, "seed {seed}: {capacity}, {result:?}");
            assert_eq!(result.users[0].streams, Some(used), "seed {seed}");
        }
    }
}

/// Each user's Σ log₂(1 + SINR) with the textbook's MMSE receiver, from the beams of the result alone.
fn linear_rates(drop: &NetworkDrop, result: &Outcome) -> Vec<f64> {
    let (network, beams) = (drop.network(), drop.network().split_streams(result.beams()));
    let of_user = |m: usize| {
        let antennas = network.antennas_of(m);
        let arrivals = DMatrix::from_fn(antennas.len(), beams.len(), |antenna, stream| {
            let of_site = |(k, span): (usize, std::ops::Range<usize>)| -> C64 {
                let row = drop.channel(k)[(antennas.start + antenna) * span.len()..].to_vec();
                row.iter().zip(&beams[stream][span]).map(|(h, w)| h.conj() * w).sum()
            };
            network.beam_spans(stream).map(of_site).sum::<C64>() / network.noise_w().sqrt()
        });
        let of_stream = |stream: usize| {
            let (own, others) = (arrivals.column(stream), arrivals.clone().remove_column(stream));
            let rest = &others * others.adjoint() + DMatrix::identity(antennas.len(), antennas.len());
            (1.0 + own.dotc(&rest.lu().solve(&own).unwrap()).re).log2()
        };
        antennas.clone().map(of_stream).sum::<f64>() * (1.0 - result.pilots as f64 / 200.0)
    };
    (0..result.users.len()).map(of_user).collect()
}

#[test]
fn every_method_keeps_the_limits_and_states_the_rates_of_a_linear_receiver() {
    for (seed, (keys, words)) in (0..).zip([
        ("", "paper"),
        ("", "exact+proportional-fair"),
        ("cells=2", "best"),
        ("", "best+known"),
        ("", "best+rzf+known"),
        ("", "best+mr+streams=2"),
        ("", "best+alpha-fair+streams=1"),
        ("angular_spread_deg=10", "best+restarts=2"),
        ("pilots=4", "best+all"),
        ("cells=3", "best+neighbour_db=10"),
    ]) {
        let (input, mut options) = (Input::from(mixed(keys, seed)), options(words));
        options.draws = 2_000;
        let result = hcran::solve(&input, &options).unwrap();
        let [bound, sampled, realised] = [0, 1, 2].map(|kind| {
            Vec::from_iter(
                result.users.iter().map(|user| [user.se_bound, user.se_sampled, user.se_realised][kind].unwrap()),
            )
        });
        assert_close(&realised, &linear_rates(&input.clustered(&options.settings).unwrap().drop, &result), 1e-7, words);
        assert!(result.sites.iter().all(|site| site.power_w.unwrap() <= site.max_power_w * (1.0 + 1e-9)), "{words}");
        if words.contains("known") {
            assert_close(&bound, &realised, 1e-7, words);
            assert_close(&sampled, &realised, 1e-7, words);
        } else if words != "paper" {
            assert!(bound.iter().zip(&sampled).all(|(bound, sampled)| *bound <= 1.01 * sampled), "{words}");
        }
        for (user, antennas) in result.users.iter().zip([1, 2, 3].into_iter().cycle()) {
            let most = options.settings.streams.map_or(antennas, |most| antennas.min(most as usize));
            let length: usize = user.serving.iter().map(|&k| result.sites[k].antennas).sum();
            let streams = Vec::from_iter(user.beam.as_ref().unwrap().chunks(length));
            let used = streams.iter().take_while(|beam| beam.iter().any(|&weight| weight != [0.0; 2])).count();
            assert_eq!((streams.len(), user.streams), (most, Some(used)), "{words}");
            assert!(user.pilots.iter().enumerate().all(|(own, pilot)| !user.pilots[..own].contains(pilot)), "{words}");
        }
    }
}

#[test]
fn a_second_antenna_pays_for_its_pilots_and_beats_every_baseline() {
    let summary = Desk::new().json(
        "sweep --set coherence=200 --vary user_antennas=1,2 --scheme paper,best,best+rzf,best+mmse,best+mmse+streams=1 \
         --drops 8 --out study",
    );
    let se = |scheme: &str, antennas: f64| mean_of(&summary, scheme, "sum_se_realised", json!([antennas]));
    ["paper", "best"].into_iter().for_each(|scheme| assert!(se(scheme, 2.0) > 1.3 * se(scheme, 1.0), "{scheme}"));
    ["best+rzf", "best+mmse", "best+mmse+streams=1"]
        .into_iter()
        .for_each(|plain| assert!(se("best", 2.0) > 1.1 * se(plain, 2.0)));
}

#[test]
fn several_nodes_come_close_to_one_that_holds_all_sites() {
    let [mut apart, mut together] = [0.0; 2];
    for seed in 0..6 {
        let drop = scenario("cells=2 users=6 user_antennas=2 coherence=200 bue_pilot_dbm=17").draw(seed).unwrap();
        let mut layout = drop.network().layout().clone();
        layout.sites.iter_mut().for_each(|site| site.kind = SiteKind::Rrh);
        let given = |k: usize| GivenChannels { channel: Some(drop.channel(k).into()), pilot_noise: None };
        let channels = (0..layout.sites.len()).map(given).collect();
        let one = NetworkDrop::new(Network::new(layout).unwrap(), channels, seed).unwrap();
        for (sum, drop) in [(&mut apart, drop), (&mut together, one)] {
            *sum += hcran::solve(&drop.into(), &options("best+orthogonal")).unwrap().sum_se_bound.unwrap();
        }
    }
    assert!(apart > 0.98 * together, "{apart} of {together}");
}

#[test]
fn run_equals_solve_and_the_ledger_follows_the_formula() {
    let desk = Desk::new();
    for (keys, words, flags, only_run) in [
        ("", "paper", "", "--fronthaul"),
        ("", "exact+streams=2", "--model exact --streams 2 --weight-bits 9", "--fronthaul"),
        ("cells=2", "best", "--best", ""),
        ("", "best+mmse", "--best --beams mmse", ""),
        ("cells=4 users=4", "best+neighbour_db=20", "--best --neighbour-db 20", "--fronthaul"),
        ("slots=25", "best+tracking+streams=2", "--best --protocol tracking --streams 2", "--fronthaul"),
        ("slots=25 cells=4 users=4", "tracking+neighbour_db=20", "--protocol tracking --neighbour-db 20", ""),
    ] {
        let input = Input::from(mixed(keys, 1));
        hcran_files::write_drop(&desk.path("drop.json"), &input.drop).unwrap();
        let [run, solve] = [&format!("run --timeout 60s {only_run}"), "solve"]
            .map(|command| desk.json(&format!("{command} drop.json --draws 50 {flags}")));
        assert_same_numbers(&run, &solve);
        assert_eq!((&run["users"], &run["slots"]), (&solve["users"], &solve["slots"]), "{words}");
        let per_round = hcran_study::backhaul_bytes_per_round(
            input.clustered(&method(words)).unwrap().drop.network(),
            &method(words),
        );
        assert_eq!(
            total(&run, "backhaul", "bytes"),
            run["iterations"].as_u64().unwrap() as usize * per_round,
            "{words}"
        );
    }
}

#[test]
fn a_coordinator_with_no_channels_states_the_same_bound_and_an_rrh_gets_a_layer_per_stream() {
    let desk = Desk::new();
    desk.ok("split --set user_antennas=3 --set slots=6 --fronthaul --out parts");
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let rrhs = desk.command(&format!("rrh parts/rrhs.json --bbu-pool {} --once", pool.url)).spawn().unwrap();
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let [run, solve] = [&coordinator, "solve --set user_antennas=3 --set slots=6"]
        .map(|command| desk.json(&format!("{command} --best --protocol tracking --streams 2")));
    assert_eq!(column(&run["users"], "se_bound"), column(&solve["users"], "se_bound"));
    let layers: serde_json::Value = serde_json::from_slice(&rrhs.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(layers.as_array().unwrap().len() as u64, 2 * solve["fronthaul_links"].as_u64().unwrap());
    for layers in layers.as_array().unwrap().chunks(2) {
        let user = &solve["users"][layers[0]["user"].as_u64().unwrap() as usize];
        let (beam, serving) = (numbers(&user["beam"]), user["serving"].as_array().unwrap());
        let site = serving.iter().position(|site| *site == layers[0]["site"]).unwrap();
        for (layer, stream) in layers.iter().zip(beam.chunks(8 * serving.len())) {
            assert_eq!(numbers(&layer["w"]), stream[8 * site..][..8]);
        }
    }
}

#[test]
fn exported_streams_score_as_they_were_designed() {
    let desk = Desk::new();
    hcran_files::write_drop(&desk.path("drop.npz"), &mixed("slots=2", 2)).unwrap();
    for (streams, file) in
        [("", "w.npz"), ("--streams 2", "w.mat"), ("--streams 2", "w.csv"), ("--streams 1", "one.csv")]
    {
        let solved = desk.json(&format!("solve drop.npz --best {streams} --export {file} --pcap w.pcap"));
        let scored = desk.json(&format!("evaluate drop.npz --best --weights {file}"));
        assert_eq!((&scored["violations"], &scored["warnings"]), (&json!([]), &json!(null)), "{file}");
        for field in ["se_bound", "se_sampled", "se_realised", "streams"] {
            assert_eq!(column(&scored["users"], field), column(&solved["users"], field), "{file} {field}");
        }
    }
    desk.refuses("evaluate drop.npz --best --streams 1 --weights w.npz", &["user_of_stream", "--streams"]);
}

#[test]
fn what_has_no_sound_form_is_refused() {
    let desk = Desk::new();
    desk.refuses("solve --set user_antennas=2 --objective max-min", &["max-min", "several antennas", "alpha-fair"]);
    desk.refuses("solve --streams 0", &["--streams"]);
    desk.refuses("solve --set user_antennas=64 --set users=1 --set rrhs=0", &["τ = 64", "coherence"]);
    desk.ok("drop --set user_antennas=2 --out drop.json");
    desk.refuses("solve drop.json --set user_antennas=4", &["user_antennas", "a drop fixes"]);
    let mut drop = read_json(&desk.path("drop.json"));
    drop["users"][3]["antennas"] = json!(3);
    desk.write("edited.json", drop.to_string());
    desk.refuses("solve edited.json", &["sites[0].channel", "user antenna"]);
}

#[test]
fn stored_files_with_several_user_antennas_still_open() {
    let desk = Desk::new();
    desk.fetch("tests/stored/0.1.2/streams", ".");
    let (stored, [pool, mbs]) =
        (read_json(&desk.path("result.json")), ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, "")));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let bounds = |result: &serde_json::Value| numbers(&column(&result["users"], "se_bound"));
    for command in ["solve scenario.toml", "solve drop.json", "solve drop.npz", &coordinator] {
        let result = desk.json(&format!("{command} --streams 2 --neighbour-db 10"));
        assert_eq!(column(&result["users"], "pilots"), column(&stored["users"], "pilots"));
        assert_close(&bounds(&result), &bounds(&stored), 1e-6, command);
    }
    assert_eq!(serde_json::to_value(Outcome::read(&desk.path("result.json")).unwrap()).unwrap(), stored);
}
