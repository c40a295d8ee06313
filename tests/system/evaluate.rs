//! Scoring beams from elsewhere.

use hcran::{C64, Input, Options, Weights};
use serde_json::json;

use crate::checks::{assert_close, column, method, numbers, project, read_json, scenario};
use crate::support::processes::Desk;

#[test]
fn our_own_export_gets_our_own_figures_in_every_format() {
    let desk = Desk::new();
    desk.fetch("tests/cases/correlated/wide.json", "wide.json");
    for (shared, own) in [
        ("--seed 4", ""),
        ("--best --clusters strongest --objective max-min", ""),
        ("wide.json --model exact", "--weight-bits 5"),
        ("--csi perfect --set users=1", "--beams rzf"),
        ("--set slots=3 --set speed_kmh=200 --scheduler refined", "--protocol tracking"),
    ] {
        let ours = desk.json(&format!("solve {shared} {own} --export w.npz --export w.mat --export w.csv"));
        for file in ["w.npz", "w.mat", "w.csv", "w.npz:w"] {
            let scored = desk.json(&format!("evaluate {shared} --weights {file}"));
            for rate in ["se_bound", "se_sampled", "se_realised"] {
                let [found, expected] = [&scored, &ours].map(|result| numbers(&column(&result["users"], rate)));
                assert_close(&found, &expected, 1e-9, &format!("{shared} {file} {rate}"));
            }
            assert!(scored["violations"] == json!([]) && scored["warnings"].is_null(), "{shared}");
        }
    }
    desk.ok("solve --best --export w.npz");
    assert!(desk.json("evaluate --weights w.npz")["warnings"][0].as_str().unwrap().contains("other pilots"));
    desk.refuses("evaluate --weights w.npz --set users=9", &["[110, 10]", "[110, 9]"]);
    desk.refuses("evaluate --weights w.npz --out w.npz", &["w.npz"]);
    desk.ok("solve --export w.csv");
    let lines: Vec<String> = desk.read("w.csv").lines().map(String::from).collect();
    desk.write("w.csv", [&lines[..1], &lines[2..], &lines[1..2]].concat().join("\n"));
    desk.refuses("evaluate --weights w.csv", &["line 111", "in order"]);
}

#[test]
fn weights_outside_the_clusters_count_and_every_broken_limit_is_named() {
    let mut layout = scenario("rrhs=4 users=5 cover_m=200").draw(2).unwrap().network().layout().clone();
    layout.users[4].serving.clear();
    let input: Input = hcran::network::NetworkDrop::drawn(hcran::network::Network::new(layout).unwrap(), 2).into();
    let [estimates, truth] = ["exact", "perfect"].map(|words| hcran::estimate(&input, &method(words).into()).unwrap());
    let (rows, users) = (estimates.shape[0], estimates.shape[1]);
    let w: Vec<C64> =
        (0..rows * users).map(|at| C64::from_polar(if at < 4 * users { 0.2 } else { 0.1 }, (at * at) as f64)).collect();
    let outcome =
        hcran::evaluate(&input, &Weights::new(estimates.shape.clone(), w.clone()), &method("exact").into()).unwrap();

    let site_of = |row: usize| (row / 4).min(4);
    for (m, user) in outcome.users.iter().enumerate() {
        let arrives = |h: &[C64], i: usize| {
            (0..rows).map(|row| h[row * users + m].conj() * w[row * users + i]).sum::<C64>().norm_sqr()
        };
        let se = |h: &[C64], rest_w: f64| {
            let others_w: f64 = (0..users).filter(|&i| i != m).map(|i| arrives(h, i)).sum();
            estimates.pre_log * (1.0 + arrives(h, m) / (others_w + rest_w + estimates.noise_w)).log2()
        };
        let unknown_w =
            (0..rows * users).map(|at| estimates.error_variance[site_of(at / users) * users + m] * w[at].norm_sqr());
        let expected = [se(&estimates.channel, unknown_w.sum()), se(&truth.channel, 0.0)];
        assert_close(&[user.se_bound.unwrap(), user.se_realised.unwrap()], &expected, 1e-9, "the rates");
        assert!(user.se_sampled.unwrap() >= 0.98 * expected[0]);
    }
    let violations = outcome.violations.unwrap();
    let sites = |limit: &str| {
        Vec::from_iter(violations.iter().filter(|broken| broken.limit == limit).map(|broken| broken.site))
    };
    assert_eq!(
        [sites("power"), sites("cluster"), sites("users_per_rrh")],
        [vec![0], vec![0, 1, 2, 3, 4], vec![0, 1, 2, 3]]
    );
    assert!((violations[0].found - 0.8).abs() < 1e-12 && outcome.warnings.len() == 3);

    let not_a_number = Weights::new(estimates.shape, vec![C64::new(f64::NAN, 0.0); w.len()]);
    assert!(hcran::evaluate(&input, &not_a_number, &Options::default()).unwrap_err().to_string().contains("finite"));
}

#[test]
fn what_a_solver_leaves_of_zero_outside_the_clusters_is_zero() {
    let (desk, input) = (Desk::new(), Input::draw(&scenario(""), 0).unwrap());
    let ours = desk.json("solve --export w.npz");
    let mut weights = hcran::read_weights(desk.path("w.npz").to_str().unwrap()).unwrap();
    weights.values.iter_mut().for_each(|weight| *weight += 1e-10);
    let outcome = hcran::evaluate(&input, &weights, &Options::default()).unwrap();
    assert_eq!(outcome.violations, Some(Vec::new()));
    assert_close(&[outcome.sum_se_bound.unwrap()], &numbers(&ours["sum_se_bound"]), 1e-6, "the bound");
}

#[test]
fn the_export_has_the_estimates_on_request() {
    let desk = Desk::new();
    desk.fetch("tests/cases/correlated/wide.json", "drop.json");
    desk.ok("solve drop.json --export w.npz --export w.mat --estimates");
    let expected = read_json(&project("tests/cases/correlated/wide.expected.json"))["sum_mse"].as_f64().unwrap();
    for name in ["w.npz", "w.mat"] {
        let mut file = hcran_interop::arrays::ArrayFile::open(&desk.path(name)).unwrap();
        let [estimates, errors, serving] =
            ["h_hat", "error_covariance", "serving"].map(|name| file.read(Some(name)).unwrap());
        assert_eq!((estimates.shape(), errors.shape()), (&[110, 10][..], &[110, 10, 10][..]));
        let diagonal = |row: usize, m: usize| {
            let site = (row / 4).min(25);
            errors.get(&[row, row - 4 * site, m]).unwrap().re * serving.get(&[site, m]).unwrap().re
        };
        assert_close(&[(0..1_100).map(|at| diagonal(at / 10, at % 10)).sum()], &[expected], 1e-9, name);
    }
    desk.refuses("solve --export w.csv --estimates", &["--estimates", ".npz"]);
}

#[test]
fn a_site_with_no_neighbour_knows_nothing_in_any_slot() {
    let desk = Desk::new();
    let [first, all] = [1, 3].map(|slots| {
        desk.ok(&format!("solve --set slots={slots} --neighbour-db 20 --draws 0 --export w.npz --estimates"));
        hcran_interop::arrays::ArrayFile::open(&desk.path("w.npz")).unwrap().read(Some("h_hat")).unwrap()
    });
    assert_eq!(all.shape(), [3, 1, 110, 10]);
    let is_known = |row: usize, m: usize| first.get(&[row, m]).unwrap().norm() > 0.0;
    for (row, m) in (0..110).flat_map(|row| (0..10).map(move |m| (row, m))) {
        assert_eq!(all.get(&[0, 0, row, m]), first.get(&[row, m]));
        assert_eq!(all.get(&[2, 0, row, m]).unwrap().norm() > 0.0, is_known(row, m));
    }
    assert!((0..110).any(|row| !(0..10).any(|m| is_known(row, m))), "every site has a neighbour");
}
