//! `--best` and tracking against the textbook precoders, on lines of sight, at high SNR and in a crowd.

use hcran_common::network::{GivenChannels, Network, NetworkDrop, Site, SiteKind, User};
use hcran_common::rounds::Design;
use hcran_common::{C64, Key, Settings, rounds};
use rand::{RngExt, SeedableRng};

use crate::checks::{column, method, numbers, scenario, solve};
use crate::support::processes::Desk;

/// MBSs with a line of antennas each, which take the users in turn. Every link has the K-factor `k`.
fn rician([mbss, antennas, users]: [usize; 3], k: f64, noise_dbm: f64, seed: u64) -> NetworkDrop {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut uniform = move || rng.random::<f64>();
    let (mut sites, mut given) = (Vec::new(), Vec::new());
    for _ in 0..mbss {
        let (gain_db, mut channel) = (Vec::from_iter((0..users).map(|_| -90.0 - 15.0 * uniform())), Vec::new());
        for db in &gain_db {
            let turn = std::f64::consts::PI * (2.1 * (uniform() - 0.5)).sin();
            channel.extend((0..antennas).map(|n| {
                let scattered = C64::from_polar((-uniform().ln()).sqrt(), std::f64::consts::TAU * uniform());
                (C64::cis(turn * n as f64) * k.sqrt() + scattered) * (10_f64.powf(db / 10.0) / (k + 1.0)).sqrt()
            }));
        }
        sites.push(Site::new(SiteKind::Mbs, antennas, 30.0, gain_db));
        given.push(GivenChannels { channel: Some(channel), pilot_noise: None });
    }
    let frame = scenario(&format!("coherence=1000 noise_dbm={noise_dbm}"));
    let layout = frame.layout(sites, (0..users).map(|m| User::new(vec![m % mbss])).collect());
    NetworkDrop::new(Network::new(layout).unwrap(), given, seed).unwrap()
}

/// The power mean of the users' bounds, with the floor that the fair objectives have; their least at −∞.
fn power_mean(design: &Design, order: f64) -> f64 {
    let (bounds, users) = (design.se_bound.iter().map(|se| se + 1e-4 / std::f64::consts::LN_2), design.se_bound.len());
    match order {
        f64::NEG_INFINITY => bounds.fold(f64::MAX, f64::min),
        0.0 => (bounds.map(f64::ln).sum::<f64>() / users as f64).exp(),
        _ => (bounds.map(|se| se.powf(order)).sum::<f64>() / users as f64).powf(order.recip()),
    }
}

#[test]
fn no_objective_ends_below_a_baseline() {
    let objectives = [("sum", 1.0), ("proportional-fair", 0.0), ("alpha-fair", -1.0), ("max-min", f64::NEG_INFINITY)];
    let sizes = [[1, 16, 1], [1, 32, 4], [1, 16, 8], [1, 16, 20], [2, 8, 2], [3, 4, 9]];
    let mut rescued = 0;
    for seed in 0..120 {
        let (k, noise_dbm) =
            ([3.0, 1000.0][seed as usize / 6 % 2], [-130.0, -100.0, -80.0, -70.0, -60.0][seed as usize % 5]);
        let drop = rician(sizes[seed as usize % 6], k, noise_dbm, seed);
        for (csi, (objective, order)) in ["known", "estimated"].into_iter().flat_map(|csi| objectives.map(|o| (csi, o)))
        {
            let (plan, ours) = solve(&drop, &method(&format!("best+{csi}+{objective}")), seed);
            rescued += usize::from(ours.trace.iter().rev().skip(1).take(3).any(|round| round.step == 0.0));
            for beams in ["mr", "rzf", "mmse"] {
                let settings: Settings = method(&format!("best+{csi}+{beams}"));
                let theirs = rounds::solve(&drop, &plan, &settings, Key::new(seed), || false).unwrap();
                let [ours, theirs] = [&ours, &theirs].map(|design| power_mean(design, order));
                assert!(ours >= theirs * (1.0 - 1e-6), "{seed} {csi} {objective}: {ours} against {theirs} of {beams}");
            }
        }
    }
    assert!(rescued > 0, "no drop needed the baselines' own rounds");
}

#[test]
fn one_start_chooses_its_users_as_well_as_sixteen() {
    for (size, k) in [([1, 16, 8], 1000.0), ([1, 16, 16], 3.0), ([1, 16, 24], 100.0), ([1, 32, 24], 1000.0)] {
        let [one, many] = ["best+known", "best+known+restarts=16"].map(|words| {
            let of_seed = |seed| solve(&rician(size, k, -100.0, seed), &method(words), seed).1.sum_se_bound();
            (0..6).map(of_seed).sum::<f64>()
        });
        assert!(one >= 0.99 * many, "{size:?}: {one} of {many}");
    }
}

#[test]
fn one_fair_start_spares_its_users_as_well_as_sixteen() {
    let [one, many] = [1, 16].map(|starts| {
        let method = method(&format!("best+known+proportional-fair+restarts={starts}"));
        (0..6)
            .map(|seed| power_mean(&solve(&rician([1, 16, 24], 3.0, -100.0, seed), &method, seed).1, 0.0))
            .sum::<f64>()
    });
    assert!(one >= 0.99 * many, "{one} of {many}");
}

#[test]
fn users_on_nearby_rays_are_all_served() {
    let desk = Desk::new();
    desk.fetch("tests/inputs/line-of-sight/h8x16.npy", "h.npy");
    desk.ok("import --mbs h.npy --layout user,antenna --conjugate yes --set coherence=1000 --out drop.json");
    let result = desk.json("solve drop.json --best --csi perfect");
    assert!((result["sum_se_bound"].as_f64().unwrap() - 79.307).abs() < 0.002 && result["ending"] == "converged");
}

/// The realised SE of tracking as a share of that of `--best`, in each stretch of so many `slots`.
fn tracked_shares(flags: &str, seeds: std::ops::Range<u64>, slots: usize) -> Vec<f64> {
    let desk = Desk::new();
    let [tracked, best] = ["--protocol tracking --backhaul-delay 5ms", ""].map(|protocol| {
        let of_seed = |seed| {
            let result = desk.json(&format!("solve --best {protocol} {flags} --seed {seed} --draws 0"));
            let se = numbers(&column(&result["slots"], "sum_se_realised"));
            Vec::from_iter(se.chunks(slots).map(|stretch| stretch.iter().sum::<f64>()))
        };
        seeds.clone().map(of_seed).reduce(|a, b| a.iter().zip(b).map(|(a, b)| a + b).collect()).unwrap()
    });
    tracked.iter().zip(best).map(|(tracked, best)| tracked / best).collect()
}

#[test]
fn tracking_keeps_its_power_where_only_interference_counts() {
    let shares = tracked_shares("--set noise_dbm=-130 --set slots=4000", 0..1, 1_000);
    assert!(shares[1..].iter().all(|&share| share > 0.99), "{shares:?}");
}

#[test]
fn tracking_serves_a_user_who_needs_a_peer_to_spare_it() {
    let shares = tracked_shares("--set rrhs=6 --set speed_kmh=300 --set slots=600", 0..1, 300);
    assert!(shares[1] > 0.98, "{shares:?}");
}

#[test]
fn tracking_settles_in_a_crowd() {
    let crowd = "--set rrhs=3 --set users=14 --set speed_kmh=500 --set slots=240";
    let close = "--set radius_m=250 --set inner_radius_m=50 --set cover_m=500 --set shadowing_db=2";
    let shares = tracked_shares(&format!("{crowd} {close}"), 0..6, 120);
    assert!(shares[1] > 0.98, "{shares:?}");
}
