//! The tracking protocol: the work of one slot, and how many slots real processes finish in time.

use std::time::{Duration, Instant};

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

/// The share of slots that every node finished in time, beside that of a thread that only sleeps until each begins.
/// They take turns, for 2 s each.
pub fn real_time() {
    const TURNS: u32 = 9;
    let desk = Desk::new();
    for (slot_ms, fronthaul) in [(0.5, ""), (1.0, "--fronthaul"), (0.5, "--fronthaul")] {
        let slots = (2e3 / slot_ms) as u32;
        let on_time = |flags: &str, seed: u32| {
            let keys = format!("--set slots={slots} --set slot_ms={slot_ms} --backhaul-delay 5ms --seed {seed}");
            let result = desk.json(&format!("run --best --protocol tracking --realtime {keys} {fronthaul} {flags}"));
            1.0 - result["late_slots"].as_f64().unwrap() / f64::from(slots)
        };
        let turn = |seed| [bare_timer(slot_ms, slots), on_time("--unscored", seed), on_time("--draws 0", seed)];
        let turns = Vec::from_iter((0..TURNS).map(turn));
        let [timer, ours, scored] = [0, 1, 2].map(|side| {
            let shares = Vec::from_iter(turns.iter().map(|turn| 100.0 * turn[side]));
            format!("{:.1}% (median {:.1}%)", shares.iter().sum::<f64>() / f64::from(TURNS), median(shares))
        });
        println!("slots of {slot_ms} ms {fronthaul}: on time {ours}, with scoring {scored}; the bare timer {timer}");
    }
}

fn bare_timer(slot_ms: f64, slots: u32) -> f64 {
    let (began, slot) = (Instant::now(), Duration::from_secs_f64(slot_ms / 1e3));
    let is_on_time = |&index: &u32| {
        std::thread::sleep((began + slot * index).saturating_duration_since(Instant::now()));
        began.elapsed() < slot * (index + 1)
    };
    (0..slots).filter(is_on_time).count() as f64 / f64::from(slots)
}
