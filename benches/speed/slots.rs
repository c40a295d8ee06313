//! The tracking protocol: the work of one slot, and the shortest slot that real processes hold.

use std::time::Duration;

use hcran::{C64, Engine, Input, Observation, Options, Protocol};
use hcran_common::network::Air;

use crate::support::processes::Desk;
use crate::{clarabel, median, on_threads, timed, with_cells};

/// A step of the engine on one thread: both nodes' pilots, estimation, design and averages.
pub fn work() {
    const DROPS: u64 = 100;
    const SLOTS: usize = 400;
    let (mut scenario, mut options) = (with_cells(1), Options::best());
    (options.settings.protocol, options.backhaul_delay) = (Protocol::Tracking, Duration::from_millis(5));
    for (speed_kmh, sound_every, csi_delay) in [(3.0, 1, 0), (120.0, 1, 0), (3.0, 10, 2)] {
        (scenario.slots, scenario.speed_kmh, scenario.sound_every, scenario.csi_delay) =
            (SLOTS, speed_kmh, sound_every, csi_delay);
        let (mut ours_s, mut clarabel_s, mut rounds) = ([0.0; 2], 0.0, 0);
        let of_drop = |seed: u64| {
            let input = Input::draw(&scenario, seed).unwrap();
            for (estimator, seconds) in ["latest", "predictive"].into_iter().zip(&mut ours_s) {
                options.settings.set("estimator", estimator).unwrap();
                let mut engine = Engine::new(&input, &options).unwrap();
                for channel in channels(&input) {
                    *seconds += timed(|| engine.step(Observation::Channel(&channel), None).unwrap()).1;
                }
            }
            let (its_s, its_rounds) = clarabel::exact_model(seed);
            (clarabel_s, rounds) = (clarabel_s + its_s, rounds + its_rounds);
        };
        on_threads(1, || (0..DROPS).for_each(of_drop));
        let ([latest, predictive], clarabel) =
            (ours_s.map(|s| 1e6 * s / (DROPS as f64 * SLOTS as f64)), 1e6 * clarabel_s / rounds as f64);
        println!(
            "a slot of both nodes at {speed_kmh} km/h, sounding ({sound_every}, {csi_delay}): {latest:.1} µs, 1/{:.0} of Clarabel's \
             {clarabel:.0} µs on one round's QCQPs; with prediction {predictive:.1} µs, {:.2} times",
            clarabel / latest,
            predictive / latest
        );
    }
}

/// Each slot's, as `[site antenna, user]`.
fn channels(input: &Input) -> impl Iterator<Item = Vec<C64>> {
    let (drop, network) = (&input.drop, input.drop.network());
    let sites = Vec::from_iter(0..network.sites().len());
    let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0))).unwrap();
    (0..network.timeline().slots).map(move |slot| {
        air.tune(network, slot, 0);
        air.matrix(network).collect()
    })
}

/// Tries ever longer slots, until no more than 1% are late or missed at any node, as the median of three runs of 3 s.
pub fn real_time() {
    let desk = Desk::new();
    for flags in ["", "--fronthaul"] {
        for slot_ms in [0.125, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0, 32.0] {
            let slots = (3e3 / slot_ms) as usize;
            let keys = format!("--set slots={slots} --set slot_ms={slot_ms} --backhaul-delay 5ms --draws 0 {flags}");
            let late = |seed: u32| {
                let result = desk.json(&format!(
                    "run --best --protocol tracking --estimator latest --realtime {keys} --seed {seed}"
                ));
                result["late_slots"].as_f64().unwrap() / slots as f64
            };
            let late = median((0..3).map(late).collect());
            println!("run --realtime {flags}: slots of {slot_ms} ms, {:.2}% on time", 100.0 * (1.0 - late));
            if late <= 0.01 {
                break;
            }
        }
    }
}
