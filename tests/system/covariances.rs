//! Links with a covariance matrix. `cases.rs` holds Stage II on them against the reference.

use hcran::{C64, Input, Options};
use hcran_common::network::{Network, NetworkDrop};
use hcran_common::{Csi, Key, pilots};
use serde_json::json;

use crate::checks::{assert_close, assert_same_numbers, mean_of, method, project, read_json, scenario};
use crate::support::processes::Desk;

/// `drop` with Rᵢⱼ = α·r^|i − j|·exp(iθ(i − j)), at an angle θ of each link's own.
pub fn correlated(drop: &NetworkDrop, r: f64) -> NetworkDrop {
    let mut layout = drop.network().layout().clone();
    for (k, site) in layout.sites.iter_mut().enumerate() {
        let n = site.antennas as i32;
        let matrix = |(m, db): (usize, &f64)| {
            let (gain, angle) = (10_f64.powf(db / 10.0), (7 * k + 3 * m) as f64);
            (0..n * n)
                .map(move |at| at / n - at % n)
                .map(move |lag| C64::from_polar(gain * r.powi(lag.abs()), angle * f64::from(lag)))
        };
        site.covariance = Some(site.gain_db.iter().enumerate().flat_map(matrix).collect());
    }
    NetworkDrop::drawn(Network::new(layout).unwrap(), drop.seed())
}

#[test]
fn a_multiple_of_the_identity_gives_the_uncorrelated_numbers() {
    let methods =
        ["paper", "exact", "best", "best+alpha-fair", "best+max-min", "rzf", "mmse", "best+tracking", "tracking"];
    for (seed, words) in (0..).zip(methods) {
        let plain = scenario(if words.contains("tracking") { "slots=4 speed_kmh=100" } else { "" }).draw(seed).unwrap();
        let [expected, found] = [plain.clone(), correlated(&plain, 0.0)].map(|drop| {
            let outcome = hcran::solve(&drop.into(), &method(words).into()).unwrap();
            let rates = outcome.users.iter().flat_map(|user| [user.se_bound, user.se_sampled, user.se_realised]);
            Vec::from_iter(rates.flatten().chain([outcome.sum_mse.ln()]))
        });
        assert_close(&found, &expected, if words.contains("max-min") { 2e-3 } else { 1e-6 }, words);
    }
}

#[test]
fn drawn_channels_have_the_covariance_in_every_slot_and_the_estimates_their_stated_error() {
    let network =
        correlated(&scenario("users=3 rrhs=0 cells=2 mbs_antennas=2 slots=2 speed_kmh=300").draw(1).unwrap(), 0.9);
    let (network, draws) = (network.network(), 4_000);
    let plan = pilots::schedule(network, &method("paper"), Key(0)).unwrap();
    let (mut products, mut errors, mut stated) = ([[C64::ZERO; 6]; 2], [0.0; 6], Vec::new());
    for drop in (0..draws).map(|seed| NetworkDrop::drawn(network.clone(), seed)) {
        let [truth, estimates] =
            ["perfect", "estimated"].map(|csi| hcran_pipeline::estimates_of(&drop, &plan, &method(csi), 2).unwrap());
        for (slot, m) in (0..2).flat_map(|slot| (0..6).map(move |m| (slot, m))) {
            let at = |antenna: usize| (4 * slot + antenna) * 6 + m;
            products[slot][m] += truth.channel[at(0)] * truth.channel[at(1)].conj() / draws as f64;
            errors[m] += (0..2).map(|n| (truth.channel[at(n)] - estimates.channel[at(n)]).norm_sqr()).sum::<f64>()
                / (4 * draws) as f64;
        }
        stated = estimates.error_variance;
    }
    for m in 0..6 {
        let expected = network.sites()[0].covariance.as_ref().unwrap()[4 * m + 1];
        assert!(products.iter().all(|products| (products[m] - expected).norm() < 0.08 * expected.norm()));
        assert!((errors[m] / stated[m] - 1.0).abs() < 0.06);
    }
}

#[test]
fn the_searching_schedulers_minimise_the_sum_mse_under_the_covariances() {
    let mut wins = 0;
    for seed in 0..6 {
        let plain = scenario("users=7 pilots=3 cover_m=130").draw(seed).unwrap();
        let drop = correlated(&plain, 0.95);
        let [blind, knowing] = [&plain, &drop].map(|of| {
            let plan = pilots::schedule(of.network(), &method("exhaustive"), Key(0)).unwrap();
            plan.sum_mse(drop.network(), Csi::Estimated)
        });
        let refined = hcran::schedule(&drop.into(), &Options::best()).unwrap().sum_mse;
        assert!(knowing <= blind * (1.0 + 1e-9) && refined <= knowing * (1.0 + 1e-9));
        wins += usize::from(knowing < 0.99 * blind);
    }
    assert!(wins > 0);
}

#[test]
fn covariances_survive_every_file_and_run_equals_solve_on_them() {
    let desk = Desk::new();
    desk.fetch("tests/cases/correlated/rank-one.json", "drop.json");
    desk.ok("drop drop.json --out drop.npz");
    let [json, npz] =
        ["drop.json", "drop.npz"].map(|name| Input::load(Some(&desk.path(name)), &Default::default(), 0).unwrap());
    assert_eq!(json.drop.network().layout(), npz.drop.network().layout());
    for flags in ["--best --fronthaul", "--protocol tracking --set slots=3", "--beams mmse --clusters strongest"] {
        let solve = desk.json(&format!("solve drop.json {}", flags.replace("--fronthaul", "")));
        assert_same_numbers(&desk.json(&format!("run drop.json {flags}")), &solve);
    }
}

#[test]
fn a_matrix_that_is_no_covariance_of_its_link_is_refused_by_name() {
    let (desk, drop) = (Desk::new(), read_json(&project("tests/cases/correlated/rank-one.json")));
    let gain = 10_f64.powf(drop["sites"][2]["gain_db"][1].as_f64().unwrap() / 10.0);
    for (diagonal, above, below, words) in
        [(1.0, 0.5, 0.4, "Hermitian"), (1.0, 1.1, 1.1, "semidefinite"), (1.1, 0.0, 0.0, "gain_db[1]")]
    {
        let entry = |i: usize, j: usize| [gain * [below, diagonal, above][(j.cmp(&i) as i32 + 1) as usize], 0.0];
        let mut spoilt = drop.clone();
        spoilt["sites"][2]["covariance"][1] = json!([0, 1, 2, 3].map(|i| [0, 1, 2, 3].map(|j| entry(i, j))));
        desk.write("drop.json", spoilt.to_string());
        desk.refuses("solve drop.json", &["sites[2].covariance[1]", words]);
    }
}

#[test]
fn an_angular_spread_points_each_covariance_at_its_user_and_works_everywhere() {
    let drop = scenario("angular_spread_deg=0.001").draw(3).unwrap();
    for (site, m) in drop.network().sites().iter().zip((0..10).cycle()) {
        let ([x, y], [site_x, site_y]) = (drop.network().users()[m].position_m.unwrap(), site.position_m.unwrap());
        let phase = std::f64::consts::PI * (y - site_y) / (x - site_x).hypot(y - site_y).hypot(10.0);
        let found = site.covariance.as_ref().unwrap()[m * site.antennas.pow(2) + 1];
        assert!((found / 10_f64.powf(site.gain_db[m] / 10.0) - C64::cis(phase)).norm() < 1e-6);
    }

    let desk = Desk::new();
    let flags = "--best --set angular_spread_deg=15 --set cells=2 --set users=4 --draws 0";
    assert_same_numbers(&desk.json(&format!("run {flags}")), &desk.json(&format!("solve {flags}")));
    let summary = desk.json("sweep --vary angular_spread_deg=0,5 --scheme dsatur --stage1-only --drops 20 --out study");
    let [plain, narrow] = [0.0, 5.0].map(|spread| mean_of(&summary, "dsatur", "sum_mse_db", json!([spread])));
    assert!(narrow < plain - 1.0, "{narrow} dB against {plain} dB");
}
