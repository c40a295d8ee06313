//! The options beyond the paper, and that `run` equals `solve` under all of them.

use hcran_common::Scheduler;
use serde_json::{Value, json};

use crate::checks::{assert_same_numbers, column, mean_of, numbers, project, read_json};
use crate::support::processes::Desk;

#[test]
fn run_equals_solve_for_every_combination_that_makes_sense() {
    let options: [(&str, &[&str]); 6] = [
        ("scheduler", Scheduler::NAMES),
        ("model", &["paper", "exact"]),
        ("protocol", &["paper", "priced"]),
        ("csi", &["estimated", "perfect"]),
        ("objective", &["sum", "proportional-fair"]),
        ("restarts", &["1", "2"]),
    ];
    let combinations = options.iter().fold(vec![String::new()], |all, (flag, values)| {
        all.iter().flat_map(|flags| values.iter().map(move |value| format!("{flags} --{flag} {value}"))).collect()
    });
    let desk = Desk::new();
    for (seed, flags) in combinations.iter().enumerate() {
        let flags = format!("{flags} --seed {seed} --set users=6 --set pilots=3 --max-iterations 6 --draws 20");
        if flags.contains("perfect") && !flags.contains("orthogonal") && !flags.contains("refined") {
            desk.refuses(&format!("run {flags}"), &["makes no sense with perfect CSI"]);
            continue;
        }
        let [run, solve] = ["run", "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        assert_eq!((&run["users"], &run["settings"]), (&solve["users"], &solve["settings"]), "{flags}");
    }
}

#[test]
fn run_equals_solve_for_every_objective_and_baseline_on_either_clusters() {
    let methods =
        ["--objective max-min", "--objective alpha-fair --alpha 3", "--beams mr", "--beams rzf", "--beams mmse"];
    let others = ["--set cells=3", "--best --clusters strongest", "--csi perfect --weight-bits 6", "--set rrhs=0"];
    let desk = Desk::new();
    for flags in methods.iter().flat_map(|method| others.map(|other| format!("{method} {other} --draws 20"))) {
        let [run, solve] = ["run", "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        assert!(["users", "settings", "ceiling", "gap"].iter().all(|field| run[field] == solve[field]), "{flags}");
    }
}

#[test]
fn run_equals_solve_with_many_cells() {
    let desk = Desk::new();
    for flags in ["--set cells=7", "--set cells=7 --best", "--set cells=19 --max-iterations 3"] {
        let [run, solve] =
            ["run", "solve"].map(|command| desk.json(&format!("{command} {flags} --draws 0 --timeout 60s")));
        assert_same_numbers(&run, &solve);
    }
}

#[test]
fn threads_do_not_change_a_large_result() {
    let desk = Desk::new();
    let [one, three] = [1, 3]
        .map(|threads| desk.json(&format!("solve --set cells=30 --max-iterations 5 --draws 50 --threads {threads}")));
    assert_same_numbers(&one, &three);
    assert_eq!(one["users"], three["users"]);
}

#[test]
fn contradictory_options_are_refused() {
    let desk = Desk::new();
    desk.refuses("solve --best --model paper", &["--best means"]);
    desk.refuses("run --fronthaul --csi perfect", &["makes no sense"]);
}

#[test]
fn best_beats_the_paper_in_se_rounds_bytes_and_fairness() {
    let summary =
        Desk::new().json("sweep --scheme paper,best,fair:best+proportional-fair --drops 500 --draws 100 --out study");
    let mean = |scheme, metric| mean_of(&summary, scheme, metric, json!([]));
    assert!(mean("best", "sum_se_sampled") >= 1.3 * mean("paper", "sum_se_sampled"));
    assert!(mean("best", "iterations") <= 7.0);
    assert!(mean("best", "backhaul_bytes") <= 0.2 * mean("paper", "backhaul_bytes"));
    assert!(mean("fair", "starved_share") <= 0.05);
    assert!(mean("fair", "sum_se_sampled") > mean("paper", "sum_se_sampled"));
}

#[test]
fn a_weight_buys_its_user_rate() {
    let (desk, mut drop) = (Desk::new(), read_json(&project("tests/cases/no-rue.json")));
    for flags in ["", "--best"] {
        let mut se_of_user_0 = |weight: f64| {
            drop["users"][0]["weight"] = json!(weight);
            desk.write("drop.json", drop.to_string());
            numbers(&column(&desk.json(&format!("solve drop.json {flags}"))["users"], "se_bound"))[0]
        };
        let [none, usual, heavy] = [0.0, 1.0, 20.0].map(&mut se_of_user_0);
        assert!(none < 1e-9 && heavy > usual + 0.1, "{flags}: {none}, {usual}, {heavy}");
    }
}

#[test]
fn perfect_csi_costs_a_pilot_per_user_and_restarts_never_lose() {
    let desk = Desk::new();
    let [one, many]: [Value; 2] = [1, 8].map(|starts| desk.json(&format!("solve --csi perfect --restarts {starts}")));
    assert_eq!((&one["pilots"], &one["sum_mse"]), (&json!(10), &json!(0.0)));
    assert!(many["sum_se_bound"].as_f64() >= one["sum_se_bound"].as_f64());
    assert_eq!(numbers(&column(&many["trace"], "start")).last(), Some(&7.0));
}
