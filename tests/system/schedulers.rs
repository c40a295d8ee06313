//! How good the plans are, and the layout of many cells.

use hcran_common::network::{Network, SiteKind};
use hcran_common::pilots::{self, Plan};
use hcran_common::{Csi, Key};

use crate::checks::{method, scenario};

fn sum_mse(network: &Network, scheduler: &str, seed: u64) -> f64 {
    pilots::schedule(network, &method(scheduler), Key::new(seed)).unwrap().sum_mse(network, Csi::Estimated)
}

#[test]
fn exhaustive_search_equals_trying_every_plan() {
    for seed in 0..20 {
        let drop = scenario("users=3 cells=2 pilots=3 cover_m=130").draw(seed).unwrap();
        let network = drop.network();
        let plan = |code: usize| Plan::new(network, 0, 3, (0..6).map(|m| Some(code / 3_usize.pow(m) % 3)).collect());
        let least = (0..729)
            .filter_map(|code| plan(code).ok())
            .map(|plan| plan.sum_mse(network, Csi::Estimated))
            .reduce(f64::min);
        if let Some(least) = least {
            assert!((sum_mse(network, "exhaustive", seed) / least - 1.0).abs() < 1e-9, "seed {seed}");
        }
    }
}

#[test]
fn refined_finds_the_optimum_with_8_users() {
    let is_optimal = |&seed: &u64| {
        let drop = scenario("users=8").draw(seed).unwrap();
        sum_mse(drop.network(), "refined", seed) <= sum_mse(drop.network(), "exhaustive", seed) * (1.0 + 1e-9)
    };
    assert!((0..500).filter(is_optimal).count() >= 495);
}

#[test]
fn refined_is_never_worse_than_psa() {
    for (words, drops) in [("", 500), ("users=25 cover_m=150", 30), ("cells=7", 5)] {
        for seed in 0..drops {
            let drop = scenario(words).draw(seed).unwrap();
            assert!(
                sum_mse(drop.network(), "refined", seed) <= sum_mse(drop.network(), "psa", seed) * (1.0 + 1e-12),
                "{words}, seed {seed}"
            );
        }
    }
}

#[test]
fn cells_tile_the_plane_and_a_bue_takes_its_strongest_mbs() {
    let drop = scenario("cells=19").draw(0).unwrap();
    let (network, distance) = (drop.network(), |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).hypot(a[1] - b[1]));
    let mbss: Vec<_> = network.sites().iter().filter(|site| site.kind == SiteKind::Mbs).collect();
    let centres: Vec<[f64; 2]> = mbss.iter().map(|site| site.position_m.unwrap()).collect();
    let neighbours =
        |a: &[f64; 2]| centres.iter().filter(|b| (distance(*a, **b) - 500.0 * 3_f64.sqrt()).abs() < 1e-6).count();
    assert_eq!(centres[..7].iter().map(neighbours).collect::<Vec<_>>(), [6; 7]);
    for (m, user) in network.users().iter().enumerate() {
        let from = |centre: &[f64; 2]| distance(*centre, user.position_m.unwrap());
        assert!(centres.iter().all(|centre| from(centre) >= from(&centres[m / 10])), "user {m} is outside its hexagon");
        if network.tier(m) == Some(SiteKind::Mbs) {
            assert!(mbss.iter().all(|mbs| mbs.gain_db[m] <= network.sites()[user.serving[0]].gain_db[m]));
        }
    }
}
