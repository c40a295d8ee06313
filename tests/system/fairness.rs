//! Max-min and α-fairness.

use hcran::{Input, Options, Outcome};
use serde_json::{Value, json};

use crate::checks::{assert_same_numbers, column, method, numbers, project, read_json, scenario};
use crate::support::processes::Desk;

fn bounds(result: &Value) -> Vec<f64> {
    numbers(&column(&result["users"], "se_bound"))
}

fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

fn solved(keys: &str, words: &str, seed: u64) -> Outcome {
    let mut options = Options::from(method(words));
    options.draws = 0;
    hcran::solve(&Input::draw(&scenario(keys), seed).unwrap(), &options).unwrap()
}

fn se(outcome: &Outcome) -> impl Iterator<Item = f64> {
    outcome.users.iter().map(|user| user.se_bound.unwrap())
}

#[test]
fn max_min_reaches_every_reference_optimum_over_grpc_and_its_ceiling_holds() {
    let (desk, table) = (Desk::new(), std::fs::read_to_string(project("tests/cases/max-min.csv")).unwrap());
    assert_eq!(table.lines().count(), 13);
    for cells in table.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>()) {
        let (case, [reached, ceiling]) = (cells[0], [1, 2].map(|column| cells[column].parse::<f64>().unwrap()));
        desk.fetch(&format!("tests/cases/{case}"), "drop.json");
        let [run, solve] = ["run", "solve"]
            .map(|command| desk.json(&format!("{command} drop.json --model exact --objective max-min --draws 0")));
        assert_same_numbers(&run, &solve);
        let (ours, stated) = (least(bounds(&run)), run["ceiling"].as_f64().unwrap());
        assert!((0.995 * ceiling..=ceiling * (1.0 + 1e-6)).contains(&ours), "{case}: {ours}");
        assert!(
            stated >= reached && run["iterations"].as_u64().unwrap() <= 30,
            "{case}: {stated}, {}",
            run["iterations"]
        );
        assert!((run["gap"].as_f64().unwrap() - (1.0 - ours / stated)).abs() < 1e-12 && run["ending"] == "converged");
    }
}

#[test]
fn no_other_beams_pass_a_ceiling_of_any_round_and_max_min_keeps_the_limits() {
    let networks = ["", "cells=3 users=5", "noise_dbm=-60", "rrhs=0", "cover_m=300 rrh_antennas=1"];
    let methods = ["paper", "exact", "perfect", "exact+strongest"];
    for (seed, (keys, words)) in (0..40).zip(networks.iter().cycle().zip(methods.iter().cycle())) {
        let rival = least(se(&solved(keys, &format!("{words}+priced+alpha-fair+alpha=6"), seed)));
        let fair = solved(keys, &format!("{words}+max-min"), seed);
        assert!(fair.gap.unwrap() <= 5e-3 && least(se(&fair)) >= 0.995 * rival, "{keys} {words} {seed}");
        for rounds in [1, 3] {
            let early = solved(keys, &format!("{words}+max-min+max_iterations={rounds}"), seed);
            assert!(early.ceiling.unwrap() >= least(se(&fair)).max(rival));
            assert!(
                early
                    .sites
                    .iter()
                    .chain(&fair.sites)
                    .all(|site| site.power_w.unwrap() <= site.max_power_w * (1.0 + 1e-12))
            );
        }
    }
}

#[test]
fn the_ceiling_holds_at_an_snr_at_which_the_solver_regularises() {
    // Zero forcing is feasible here, so the optimum gains all that the noise falls by.
    let at = |noise_dbm: i32| solved(&format!("rrhs=0 users=4 noise_dbm={noise_dbm}"), "perfect+max-min", 1);
    let (reached, quiet) = (least(se(&at(-150))), at(-230));
    assert!(quiet.ceiling.unwrap() >= reached + 0.92 * (1e8_f64.log2() - 0.01), "{reached}, {:?}", quiet.ceiling);
}

#[test]
fn weights_ask_whether_given_rates_can_be_guaranteed() {
    let (desk, mut drop) = (Desk::new(), read_json(&project("tests/cases/figure5.json")));
    desk.write("drop.json", drop.to_string());
    let feasible = bounds(&desk.json("solve drop.json --model exact --protocol priced --objective proportional-fair"));
    let mut asked_for = |factor: f64| {
        feasible.iter().enumerate().for_each(|(m, se)| drop["users"][m]["weight"] = json!(se * factor));
        desk.write("drop.json", drop.to_string());
        desk.json("solve drop.json --model exact --objective max-min")
    };
    assert!(bounds(&asked_for(0.99)).iter().zip(&feasible).all(|(ours, se)| *ours >= 0.99 * se));
    assert!(asked_for(1.2)["ceiling"].as_f64().unwrap() < 1.0);
}

#[test]
fn a_user_out_of_reach_or_without_weight_is_left_out_of_the_minimum() {
    let (desk, mut drop) = (Desk::new(), read_json(&project("tests/cases/no-rue.json")));
    drop["sites"].as_array_mut().unwrap().iter_mut().for_each(|site| site["gain_db"][1] = Value::Null);
    drop["users"][0]["weight"] = json!(0);
    desk.write("drop.json", drop.to_string());
    let result = desk.json("run drop.json --objective max-min");
    assert!(
        bounds(&result)[..2] == [0.0; 2]
            && least(bounds(&result).split_off(2)) > 0.999 * result["ceiling"].as_f64().unwrap()
    );
    assert!(result["warnings"][0].as_str().unwrap().contains("user 1"));
    let steep = bounds(&desk.json("solve drop.json --objective alpha-fair --alpha 8"));
    assert!(least(steep[2..].iter().copied()) > 0.7 * result["ceiling"].as_f64().unwrap(), "{steep:?}");
}

#[test]
fn each_alpha_wins_on_its_own_mean_and_0_and_1_are_the_older_objectives() {
    let mean = |outcome: &Outcome, alpha: f64| {
        (se(outcome).map(|se| (se + 1e-4).powf(1.0 - alpha)).sum::<f64>() / 10.0).powf((1.0 - alpha).recip())
    };
    for protocol in ["paper", "priced"] {
        let of = |words: &str, seed: u64| solved("", &format!("{protocol}+exact+{words}"), seed);
        let alphas = [0.5, 2.0, 8.0];
        let outcomes =
            alphas.map(|alpha| Vec::from_iter((0..10).map(|seed| of(&format!("alpha-fair+alpha={alpha}"), seed))));
        for (own, alpha) in alphas.into_iter().enumerate() {
            let totals = outcomes.each_ref().map(|drops| drops.iter().map(|outcome| mean(outcome, alpha)).sum::<f64>());
            assert!((0..3).all(|other| other == own || totals[own] > totals[other]), "{protocol}, {alpha}: {totals:?}");
        }
        let floors = (0..10).map(|seed| least(se(&of("max-min", seed))));
        assert!(outcomes[2].iter().zip(floors).all(|(outcome, floor)| mean(outcome, 8.0) > floor));
        assert_eq!(of("alpha-fair+alpha=0", 0).users, of("sum", 0).users);
        assert_eq!(of("alpha-fair+alpha=1", 0).users, of("proportional-fair", 0).users);
    }
}

#[test]
fn the_summary_names_the_objective_and_what_makes_no_sense_is_refused() {
    let desk = Desk::new();
    let (text, result) = (desk.ok("solve --objective max-min"), desk.json("solve --objective max-min"));
    let sinr_db =
        10.0 * ((bounds(&result)[0] / (1.0 - result["pilots"].as_f64().unwrap() / 50.0)).exp2() - 1.0).log10();
    assert!((result["users"][0]["sinr_db"].as_f64().unwrap() - sinr_db).abs() < 1e-9);
    assert!(
        ["Objective max-min", "no beams pass", "SINR, dB", &format!(" {sinr_db:.1} ")]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );
    desk.refuses("solve --objective max-min --restarts 2", &["--restarts", "convex"]);
    desk.refuses("run --objective max-min --protocol tracking", &["tracking", "alpha-fair"]);
    desk.refuses("solve --objective alpha-fair --alpha 3 --protocol tracking", &["--alpha", "at most 2"]);
    let quantised = "solve --objective max-min --weight-bits 4";
    assert!(desk.ok(quantised).contains(&format!("per weight is {:.3} ", least(bounds(&desk.json(quantised))))));
    desk.refuses("solve --alpha 3", &["--alpha", "--objective alpha-fair"]);
    desk.refuses("solve --objective alpha-fair --alpha -1", &["--alpha"]);
}
