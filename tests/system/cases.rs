//! Drops whose answers come from an independent dense implementation.

use std::collections::BTreeSet;

use crate::checks::{assert_close, assert_same_numbers, column, numbers, project, read_json};
use crate::support::processes::Desk;

const CASES: [&str; 12] = [
    "tiny",
    "figure5",
    "figure7",
    "munich",
    "no-bue",
    "no-rue",
    "overlapping",
    "single-antenna",
    "weak-signal",
    "correlated/overlapping",
    "correlated/rank-one",
    "correlated/wide",
];

fn open(case: &str) -> (Desk, serde_json::Value) {
    let desk = Desk::new();
    desk.fetch(&format!("tests/cases/{case}.json"), "drop.json");
    (desk, read_json(&project(&format!("tests/cases/{case}.expected.json"))))
}

#[test]
fn algorithm_2_over_grpc_gives_the_reference_answers_under_both_models() {
    for (case, model) in CASES.into_iter().flat_map(|case| [(case, "paper"), (case, "exact")]) {
        let ((desk, expected), what) = (open(case), format!("{case}, {model} model"));
        let (result, answers) = (desk.json(&format!("run drop.json --model {model}")), &expected[model]);
        assert_eq!(result["iterations"], answers["iterations"], "{what}");
        assert!(case.starts_with("correlated") || result["min_pilots"] == expected["min_pilots"], "{what}");
        assert_close(&numbers(&result["sum_mse"]), &numbers(&expected["sum_mse"]), 1e-6, &what);
        let [found, wanted] = [&result, answers].map(|of| numbers(&column(&of["trace"], "sum_se_bound")));
        found.iter().zip(wanted).for_each(|(found, wanted)| assert_close(&[*found], &[wanted], 1e-6, &what));
        assert_close(
            &numbers(&column(&result["trace"], "step")),
            &numbers(&column(&answers["trace"], "step")),
            1e-6,
            &what,
        );
        assert_close(&numbers(&column(&result["users"], "se_bound")), &numbers(&answers["se_bound"]), 1e-6, &what);
        assert_close(&numbers(&column(&result["users"], "beam")), &numbers(&answers["beams"]), 1e-6, &what);

        let alone = desk.json(&format!("solve drop.json --model {model}"));
        assert_same_numbers(&result, &alone);
        assert_eq!(result["users"], alone["users"]);
    }
}

#[test]
fn algorithm_1_gives_each_reference_value_for_some_deal_and_no_other() {
    for case in CASES.into_iter().filter(|case| !case.starts_with("correlated")) {
        let (desk, expected) = open(case);
        let known = numbers(&expected["psa_sum_mse_any_of"]);
        let which = |seed: u64| {
            let found =
                desk.json(&format!("schedule drop.json --scheduler psa --seed {seed}"))["sum_mse"].as_f64().unwrap();
            known
                .iter()
                .position(|value| (found / value - 1.0).abs() < 1e-8)
                .unwrap_or_else(|| panic!("{case}: {found:e}"))
        };
        assert_eq!((0..24).map(which).collect::<BTreeSet<_>>().len(), known.len(), "{case}");
    }
}

#[test]
fn the_searching_schedulers_find_the_reference_optimum() {
    for (case, (desk, expected)) in CASES.map(|case| (case, open(case))) {
        for scheduler in ["exhaustive", "refined"].iter().filter(|_| expected["optimal_sum_mse"].is_number()) {
            let result = desk.json(&format!("schedule drop.json --scheduler {scheduler}"));
            assert_close(&numbers(&result["sum_mse"]), &numbers(&expected["optimal_sum_mse"]), 1e-9, case);
        }
    }
}

#[test]
fn mean_curves_agree_with_the_reference_within_four_standard_errors() {
    let (desk, curves) = (Desk::new(), std::fs::read_to_string(project("tests/cases/curves.csv")).unwrap());
    let rows: Vec<Vec<&str>> = curves.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(rows.len(), 36);
    for (number, row) in rows.iter().enumerate().skip(1) {
        let keys: String = (1..8).map(|key| format!(" --set {}={}", rows[0][key], row[key])).collect();
        let stage = if row[9] == "sum_mse_db" { "--stage1-only" } else { "" };
        let summary = desk
            .json(&format!("sweep {keys} {stage} --scheme {} --drops 200 --plot {} --out {number}", row[8], row[9]));
        let ours = summary["rows"].as_array().unwrap().iter().find(|ours| ours["metric"] == row[9]).unwrap();
        let [mean, error] = ["mean", "standard_error"].map(|field| ours[field].as_f64().unwrap());
        let distance = (mean - row[11].parse::<f64>().unwrap()).abs() / error.hypot(row[12].parse().unwrap());
        assert!(distance <= 4.0, "{row:?}: our mean is {mean}, {distance:.1} standard errors away");
    }
}
