//! Pilots that are rare and late, and the estimator that predicts from them.

use hcran::{C64, Input};
use serde_json::Value;

use crate::bundles::wideband;
use crate::checks::{assert_close, assert_same_numbers, column, numbers, scenario};
use crate::engine::{channels, options, stepped};
use crate::ledger::total;
use crate::support::processes::Desk;

/// The means of the bound and of the realised SE over the second half of the slots of some drops.
fn settled(inputs: impl Iterator<Item = Input>, words: &str) -> [f64; 2] {
    let rows = inputs.flat_map(|input| {
        let mut slots = hcran::solve(&input, &options(words)).unwrap().slots;
        slots.split_off(slots.len() / 2)
    });
    let rows: Vec<_> = rows.map(|row| [row.sum_se_bound.unwrap(), row.sum_se_realised.unwrap()]).collect();
    [0, 1].map(|rate| rows.iter().map(|row| row[rate]).sum::<f64>() / rows.len() as f64)
}

fn drawn(keys: &str) -> impl Iterator<Item = Input> {
    (0..2).map(move |seed| Input::draw(&scenario(&format!("users=6 rrhs=10 {keys}")), seed).unwrap())
}

#[test]
fn no_weight_depends_on_a_channel_that_was_not_sounded_or_not_yet_usable() {
    let input = Input::draw(&scenario("users=6 rrhs=10 slots=30 speed_kmh=10 sound_every=4 csi_delay=6"), 0).unwrap();
    for words in ["paper", "best", "best+tracking", "best+known+rzf"] {
        let (options, channels) = (options(words), channels(&input));
        let expected = stepped(&input, &options, &channels);
        let first_change = |slot: usize| {
            let mut channels = channels.clone();
            channels[slot].iter_mut().enumerate().for_each(|(entry, h)| *h *= C64::cis(entry as f64));
            stepped(&input, &options, &channels).iter().zip(&expected).position(|(a, b)| a != b)
        };
        assert_eq!([0, 9, 12, 24].map(first_change), [Some(6), None, Some(18), None], "{words}");
        assert!(expected[..6].concat().iter().all(|&weight| weight == C64::ZERO), "{words}");
    }
}

#[test]
fn rare_pilots_of_users_who_stand_still_save_their_symbols_and_nothing_else() {
    let desk = Desk::new();
    let [every, rare] = [1, 4].map(|every| {
        let result = desk.json(&format!("solve --set slots=9 --set speed_kmh=0 --set sound_every={every}"));
        numbers(&column(&result["slots"], "sum_se_bound"))
    });
    let expected = Vec::from_iter((0..9).map(|slot| every[slot / 4 * 4] / (1.0 - 5.0 / 50.0) * (1.0 - 5.0 / 200.0)));
    assert_close(&rare, &expected, 1e-12, "the last sounding's bound");
    desk.refuses("solve --set slots=3 --set csi_delay=3", &["csi_delay", "no pilot is ever used"]);
    desk.refuses("sweep --vary csi_delay=0,1 --out study", &["csi_delay", "--set slots"]);
}

#[test]
fn the_bound_stays_a_bound_as_knowledge_ages() {
    for (speed_kmh, every, delay) in [(3, 20, 2), (30, 4, 1), (30, 10, 2), (120, 1, 3), (120, 10, 2), (300, 4, 0)] {
        for (more, csi) in [("", "estimated"), ("", "known"), ("angular_spread_deg=15", "estimated")] {
            let keys = format!("slots=200 speed_kmh={speed_kmh} sound_every={every} csi_delay={delay} {more}");
            for estimator in ["latest", "predictive"] {
                let [bound, realised] = settled(drawn(&keys), &format!("best+tracking+{csi}+{estimator}"));
                assert!(bound < 1.02 * realised, "{keys} {csi} {estimator}: {bound} above {realised}");
            }
        }
    }
}

#[test]
fn old_pilots_that_are_taken_for_fresh_get_a_warning() {
    let desk = Desk::new();
    desk.ok("drop --set slots=30 --set speed_kmh=100 --set sound_every=10 --out drop.npz");
    let [told, untold] =
        [100, 0].map(|speed| desk.json(&format!("solve drop.npz --model exact --set speed_kmh={speed}")));
    assert!(told["warnings"].is_null() && untold["warnings"][0].as_str().unwrap().contains("age faster"));
}

#[test]
fn prediction_gains_over_slots_and_subcarriers_and_is_not_told_the_speed() {
    let gain = |inputs: &dyn Fn() -> Vec<Input>| {
        let [latest, predictive] =
            ["best+tracking+latest", "best+tracking"].map(|words| settled(inputs().into_iter(), words)[1]);
        predictive / latest
    };
    for more in ["", "angular_spread_deg=15", "pilots=1"] {
        assert!(
            gain(&|| drawn(&format!("slots=200 speed_kmh=30 sound_every=4 csi_delay=1 {more}")).collect()) > 1.2,
            "{more}"
        );
    }
    assert!(gain(&|| (0..4).map(|seed| wideband(seed, "noise_dbm=-80", 20)).collect()) > 1.05);

    let [slow, fast] =
        [3, 100].map(|speed| Input::draw(&scenario(&format!("slots=30 sound_every=5 speed_kmh={speed}")), 0).unwrap());
    let (options, channels) = (options("best+tracking"), channels(&slow));
    assert!(stepped(&slow, &options, &channels) == stepped(&fast, &options, &channels));
}

#[test]
fn prediction_loses_nothing_on_independent_realisations() {
    let independent = |seed: u64| {
        let network = scenario("users=6 rrhs=10 slots=60 noise_dbm=-80").draw(seed).unwrap().network().clone();
        let mut drop = hcran::network::NetworkDrop::drawn(network.clone(), seed);
        for site in 0..network.sites().len() {
            let draw = |slot: u64| {
                hcran::network::NetworkDrop::drawn(network.clone(), 100 * seed + slot).channel(site).into_owned()
            };
            drop.set_series(site, (0..60).flat_map(draw).collect()).unwrap();
        }
        Input::from(drop)
    };
    let [latest, predictive] = ["best+latest", "best"].map(|words| settled((0..3).map(independent), words)[1]);
    assert!(predictive > 0.998 * latest, "{predictive} of {latest}");
}

#[test]
fn run_and_evaluate_equal_solve_and_the_fronthaul_carries_only_the_soundings() {
    let (desk, late) = (Desk::new(), "--set slots=40 --set sound_every=4 --set csi_delay=5 --draws 80");
    for flags in [
        "--set speed_kmh=20",
        "--best --set speed_kmh=20 --set angular_spread_deg=10 --set rrhs=8",
        "--best --set speed_kmh=200 --set cells=2 --neighbour-db 10",
    ] {
        let tracking = format!("{late} {flags} --protocol tracking --backhaul-delay 2ms");
        let solve = desk.json(&format!("solve {tracking} --export w.npz --estimates"));
        let run = desk.json(&format!("run {tracking} --fronthaul --timeout 60s"));
        assert_same_numbers(&run, &solve);
        let evaluated = desk.json(&format!("evaluate {late} {flags} --weights w.npz"));
        assert!(run["slots"] == solve["slots"] && evaluated["slots"] == solve["slots"], "{flags}");

        let (calls, pilots) = (total(&run, "slot-pilots", "count"), run["pilots"].as_u64().unwrap() as usize);
        assert_eq!(total(&run, "slot-pilots", "bytes"), 19 * calls + calls / 4 * (3 + 64 * pilots), "{flags}");
    }
}

#[test]
fn a_coordinator_reports_the_bound_of_solve_when_the_pilots_are_too_rare_for_the_speed() {
    let (desk, keys) = (Desk::new(), "--set slots=30 --set sound_every=4 --set csi_delay=1 --set speed_kmh=200");
    desk.ok(&format!("split {keys} --out parts"));
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let [run, solve]: [Value; 2] = [coordinator, format!("solve {keys}")]
        .map(|command| desk.json(&format!("{command} --best --protocol tracking")));
    assert_eq!(column(&run["slots"], "sum_se_bound"), column(&solve["slots"], "sum_se_bound"));
}

#[test]
fn a_predictor_that_has_learnt_nothing_yet_still_serves_its_users_between_soundings() {
    for input in drawn("slots=14 sound_every=4 csi_delay=1") {
        let [latest, predictive] = ["latest", "predictive"]
            .map(|estimator| hcran::solve(&input, &options(&format!("best+{estimator}"))).unwrap().slots);
        for (slot, (latest, predictive)) in latest.iter().zip(&predictive).enumerate().skip(1) {
            assert!(predictive.sum_se_realised.unwrap() > 0.5 * latest.sum_se_realised.unwrap(), "slot {slot}");
        }
    }
}

#[test]
fn rare_pilots_on_one_slot_get_a_warning() {
    let result = Desk::new().json("solve --set sound_every=10");
    assert!(result["warnings"][0].as_str().unwrap().contains("never age"));
}
