//! Nodes with many subcarriers and more antennas than users, which design in the users' space.

use hcran::{Engine, Input, Observation};
use hcran_common::{pilots, rates};

use crate::bundles::wideband;
use crate::checks::assert_same_numbers;
use crate::engine::{channels, options, stepped, weights};
use crate::support::processes::Desk;

/// The last vector of its subcarriers is not full.
fn wide(seed: u64, keys: &str) -> Input {
    wideband(seed, &format!("slots=25 rrh_antennas=8 mbs_antennas=16 coherence=200 {keys}"), 11)
}

#[test]
fn the_engine_has_the_weights_of_solve_on_any_number_of_threads() {
    for (seed, (keys, words)) in (0..).zip([
        ("", "best+known+rzf+all"),
        ("", "best+mmse"),
        ("", "best+tracking+known+all"),
        ("noise_dbm=-160", "best+tracking+known+all"),
        ("sound_every=3 csi_delay=1", "best+tracking+proportional-fair+strongest"),
        ("cells=2", "best+tracking+neighbour_db=10"),
    ]) {
        let (input, options) = (wide(seed, keys), options(words));
        let result = hcran::solve(&input, &options).unwrap();
        assert!(result.sites.iter().all(|site| site.power_w.unwrap() <= site.max_power_w * (1.0 + 1e-9)), "{words}");
        for threads in [1, 3] {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            let stepped = pool.install(|| stepped(&input, &options, &channels(&input)));
            assert!(stepped.concat() == weights(&result), "{words} on {threads} threads");
        }
    }
}

#[test]
fn tracking_keeps_the_rate_of_whole_designs_and_beats_rzf() {
    for seed in 0..3 {
        let input = wide(seed, "");
        let [tracking, whole, rzf] = ["tracking", "priced", "rzf"].map(|words| {
            let result = hcran::solve(&input, &options(&format!("best+known+all+{words}"))).unwrap();
            result.slots.last().unwrap().sum_se_realised.unwrap()
        });
        assert!(tracking > 0.98 * whole && tracking > rzf, "{tracking}, {whole}, {rzf}");
    }
}

#[test]
fn tracking_on_poor_estimates_keeps_the_bound_of_whole_designs_for_long() {
    for seed in 0..3 {
        let [tracking, whole] = [("slots=300", "tracking"), ("slots=10", "priced")].map(|(slots, words)| {
            let keys = format!("{slots} rrh_antennas=8 mbs_antennas=16 coherence=200 rue_pilot_dbm=-5");
            let mut options = options(&format!("best+latest+all+{words}"));
            options.draws = 0;
            let result = hcran::solve(&wideband(seed, &keys, 8), &options).unwrap();
            result.slots.iter().rev().take(10).map(|slot| slot.sum_se_bound.unwrap()).sum::<f64>()
        });
        assert!(tracking > 0.98 * whole, "{tracking} against {whole}");
    }
}

#[test]
fn the_realised_rate_of_known_channels_is_that_of_the_true_ones_however_old_they_are() {
    for (keys, words) in [("", "known+rzf"), ("", "perfect"), ("csi_delay=1 speed_kmh=0", "best+known+tracking")] {
        let (input, options) = (wide(1, keys), options(words));
        let (result, drop) =
            (hcran::solve(&input, &options).unwrap(), &input.clustered(&options.settings).unwrap().drop);
        let plan = pilots::schedule(drop.network(), &options.settings, hcran_common::Key::new(1)).unwrap();
        let on_true_channels = |(design, beams): (usize, &Vec<_>)| {
            let channel_of = |site: usize| drop.channel_around(site, [design / 11, design % 11], &[]);
            rates::realised_on(drop.network(), &plan, channel_of, beams, &()).unwrap().iter().sum::<f64>()
        };
        let mean = result.slot_beams.iter().enumerate().map(on_true_channels).sum::<f64>() / (25.0 * 11.0);
        assert!((result.sum_se_realised.unwrap() / mean - 1.0).abs() < 1e-9, "{words}");
    }
}

#[test]
fn pilots_that_stop_coming_age_like_those_that_are_rare() {
    let options = options("known+mmse+latest");
    let [stopped, rare] = ["speed_kmh=30", "speed_kmh=30 sound_every=3"].map(|keys| {
        let input = wide(2, keys);
        let (mut engine, channels) = (Engine::new(&input, &options).unwrap(), channels(&input));
        let heard = |slot: usize| {
            if slot.is_multiple_of(3) { Observation::Channel(&channels[slot]) } else { Observation::Nothing }
        };
        Vec::from_iter((0..6).map(|slot| engine.step(heard(slot), None).unwrap()))
    });
    assert!(stopped == rare && rare[1] != rare[2]);
}

#[test]
fn run_equals_solve() {
    let desk = Desk::new();
    hcran_files::write_drop(&desk.path("drop.npz"), &wide(0, "").drop).unwrap();
    for (flags, more) in [("--csi known", ""), ("--backhaul-delay 2ms", "--fronthaul")] {
        let flags = format!("drop.npz --best --protocol tracking --clusters all {flags}");
        let [run, solve] =
            [&format!("run --timeout 60s {more}"), "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        assert_eq!(run["slots"], solve["slots"]);
    }
}
