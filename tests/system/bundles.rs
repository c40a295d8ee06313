//! Subcarriers that share their weights.

use hcran::network::{Network, NetworkDrop};
use hcran::{C64, Input, Outcome};

use crate::checks::{assert_same_numbers, column, scenario};
use crate::engine::options;
use crate::ledger::total;
use crate::support::processes::Desk;

/// A small network with the scenario's `keys`, whose links have two paths. Those turn slowly from one subcarrier to the
/// next, and not at all over the slots.
pub fn wideband(seed: u64, keys: &str, subcarriers: usize) -> Input {
    let mut layout =
        scenario(&format!("users=5 rrhs=6 cover_m=300 {keys}")).draw(seed).unwrap().network().layout().clone();
    layout.timeline.subcarriers = subcarriers;
    let network = Network::new(layout).unwrap();
    let (mut drop, slots) = (NetworkDrop::drawn(network.clone(), seed), network.timeline().slots);
    for site in 0..network.sites().len() {
        let [near, far] =
            [1, 2].map(|path| NetworkDrop::drawn(network.clone(), 10 * seed + path).channel(site).into_owned());
        let on = |n: usize| {
            Vec::from_iter(near.iter().zip(&far).map(|(a, b)| a * 0.8 + b * C64::from_polar(0.6, 0.3 * n as f64)))
        };
        drop.set_series(site, (0..slots * subcarriers).flat_map(|index| on(index % subcarriers)).collect()).unwrap();
    }
    drop.into()
}

#[test]
fn a_bundle_shares_weights_within_the_limits_that_beat_those_of_its_middle_subcarrier() {
    for (seed, (keys, words)) in (0..).zip([
        ("", "best+known"),
        ("", "best+latest"),
        ("", "best+known+proportional-fair"),
        ("", "exact+priced+all"),
        ("slots=30", "best+tracking"),
        ("angular_spread_deg=15", "best"),
        ("cells=2", "best+neighbour_db=10"),
        ("user_antennas=2", "best+known"),
        ("user_antennas=2 slots=30", "best+tracking+known"),
    ]) {
        let input = wideband(seed, keys, 10);
        let solve = |more: &str| hcran::solve(&input, &options(&format!("{words}+{more}"))).unwrap();
        let (each, bundled) = (solve("bundle=1"), solve("bundle=4"));
        let last = &bundled.slot_beams[bundled.slot_beams.len() - 10..];
        assert_eq!(Vec::from_iter(last.chunk_by(|a, b| a == b).map(<[_]>::len)), [4, 4, 2], "{words}");
        for beams in last {
            let network = input.clustered(&options(words).settings).unwrap().drop.network().clone();
            let power_w = hcran_common::rates::site_power_w(&network, &network.split_streams(beams.clone()));
            assert!(
                power_w
                    .unwrap()
                    .iter()
                    .zip(&bundled.sites)
                    .all(|(power_w, site)| *power_w <= site.max_power_w * (1.0 + 1e-9))
            );
        }
        let middle = |index: usize| index / 10 * 10 + [2, 6, 9][index % 10 / 4];
        let mut held = Outcome::clone(&each);
        held.slot_beams = (0..each.slot_beams.len()).map(|index| each.slot_beams[middle(index)].clone()).collect();
        let held = hcran::evaluate(&input, &crate::engine::as_weights(&held), &options(words)).unwrap();
        let [held, bundled, each] = [held, bundled, each].map(|result| result.sum_se_bound.unwrap());
        assert!(1.01 * held < bundled && bundled < each, "{words}: {held}, {bundled}, {each}");
    }
}

#[test]
fn a_bundle_of_equal_subcarriers_costs_nothing() {
    for seed in 0..4 {
        let mut layout = scenario("users=5 rrhs=6 cover_m=300").draw(seed).unwrap().network().layout().clone();
        layout.timeline.subcarriers = 3;
        let input = Input::from(NetworkDrop::drawn(Network::new(layout).unwrap(), seed));
        let [each, bundled] = ["best+known", "best+known+bundle=3"]
            .map(|words| hcran::solve(&input, &options(words)).unwrap().sum_se_bound.unwrap());
        assert!(bundled > 0.99 * each, "{bundled} of {each}");
    }
}

#[test]
fn run_equals_solve_and_sends_each_bundle_once() {
    let desk = Desk::new();
    hcran_files::write_drop(&desk.path("drop.npz"), &wideband(0, "slots=12 sound_every=2 csi_delay=1", 6).drop)
        .unwrap();
    let [each, bundled] = [1, 4].map(|width| {
        let flags = format!("drop.npz --best --protocol tracking --bundle {width} --weight-bits 9");
        let [run, solve] =
            ["run --fronthaul --timeout 60s", "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        assert_eq!(run["slots"], solve["slots"]);
        total(&run, "slot-weights", "bytes") - 5 * total(&run, "slot-weights", "count")
    });
    assert_eq!(3 * bundled, each);

    desk.ok("split drop.npz --out parts");
    let [pool, mbs] = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, ""));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", pool.url, mbs.url);
    let [run, solve] =
        [&coordinator, "solve drop.npz"].map(|command| desk.json(&format!("{command} --protocol tracking --bundle 4")));
    assert_eq!(column(&run["slots"], "sum_se_bound"), column(&solve["slots"], "sum_se_bound"));

    desk.refuses("solve --bundle 2", &["--bundle", "one subcarrier"]);
    desk.refuses("solve drop.npz --bundle 2 --objective max-min", &["--bundle", "max-min"]);
    desk.refuses("sweep --scheme best+bundle=2 --out study", &["--bundle", "sweep"]);
}
