//! No result depends on the units in which a network is stated.

use hcran_common::network::{Network, NetworkDrop, Site};

use crate::checks::{assert_close, assert_same_numbers, method, numbers, scenario, solve};
use crate::properties::odd_drop;
use crate::support::processes::Desk;

/// `drop` with its gains and its powers raised, and the noise by both, so that every SNR stays.
fn restated(drop: &NetworkDrop, gains_db: f64, powers_db: f64, seed: u64) -> NetworkDrop {
    let mut layout = drop.network().layout().clone();
    layout.noise_dbm += gains_db + powers_db;
    layout.rue_pilot_dbm += powers_db;
    layout.bue_pilot_dbm += powers_db;
    for site in &mut layout.sites {
        site.max_power_dbm += powers_db;
        site.gain_db.iter_mut().for_each(|db| *db += gains_db);
    }
    NetworkDrop::drawn(Network::new(layout).unwrap(), seed)
}

#[test]
fn scaling_gains_or_powers_with_the_noise_changes_no_methods_se() {
    let methods = [
        "paper",
        "exact",
        "perfect",
        "priced",
        "refined",
        "proportional-fair",
        "restarts=2",
        "best",
        "best+perfect",
        "best+proportional-fair+restarts=2",
        "best+alpha-fair",
        "max-min",
        "exact+mmse",
    ];
    for (seed, words) in (0..20).flat_map(|seed| methods.map(|words| (seed, words))) {
        let drop = if seed % 2 == 0 { scenario("").draw(seed).unwrap() } else { odd_drop(seed) };
        // With perfect CSI nothing but the noise keeps the matrices regular, so beyond 100 dB rounding shows.
        let layout = drop.network().layout();
        let snr_db =
            |site: &Site| site.gain_db.iter().fold(f64::MIN, |a, &b| a.max(b)) + site.max_power_dbm - layout.noise_dbm;
        if words.contains("perfect") && layout.sites.iter().any(|site| snr_db(site) > 100.0) {
            continue;
        }
        let (_, design) = solve(&drop, &method(words), seed);
        for (gains_db, powers_db) in [(100.0, 0.0), (-63.7, 0.0), (0.0, -20.0), (0.0, 41.3), (30.0, -70.0)] {
            let (_, other) = solve(&restated(&drop, gains_db, powers_db, seed), &method(words), seed);
            let what = format!("seed {seed}, {words}, gains {gains_db:+} dB, powers {powers_db:+} dB");
            assert_close(&other.se_bound, &design.se_bound, 1e-6, &what);
        }
    }
}

#[test]
fn run_equals_solve_in_other_units_and_a_given_rho_stays_in_watts() {
    let desk = Desk::new();
    let at_10_mw = "--set rrh_power_dbm=7 --set mbs_power_dbm=10 --set rue_pilot_dbm=-3 --set bue_pilot_dbm=0 --set noise_dbm=-120";
    let [usual, given] = ["", "--rho 1e-3"].map(|rho| {
        let result = desk.json(&format!("run {at_10_mw} {rho}"));
        assert_same_numbers(&result, &desk.json(&format!("solve {at_10_mw} {rho}")));
        result
    });
    assert_eq!(usual["iterations"], desk.json("solve")["iterations"]);
    assert_eq!(given["iterations"], desk.json("solve --rho 0.1")["iterations"]);
    assert_ne!(usual["iterations"], given["iterations"]);
    assert_close(&[&usual, &given].map(|result| numbers(&result["settings"]["rho"])[0]), &[1e-5, 1e-3], 1e-12, "ρ");
}

#[test]
fn arrays_in_other_units_give_the_se_of_si_units() {
    let desk = Desk::new();
    desk.fetch("tests/inputs/scale-dependent", ".");
    desk.fetch("tests/inputs/early-converged", ".");
    let named = "--layout site,antenna,user --conjugate no";
    let normalised =
        "--layout user,antenna --conjugate yes --set noise_dbm=20 --set bue_pilot_dbm=40 --set coherence=1000";
    for (flags, expected) in [
        (format!("--rrh H.npy {named}"), 27.79),
        (format!("--rrh H_times_1e6.npy {named} --set noise_dbm=20"), 27.79),
        (format!("--mbs h16x128.npy {normalised}"), 95.08),
    ] {
        desk.ok(&format!("import {flags} --out drop.json"));
        let found = numbers(&desk.json("solve drop.json --draws 0")["sum_se_bound"])[0];
        assert!((found - expected).abs() < 0.005, "{flags}: {found}");
    }
}
