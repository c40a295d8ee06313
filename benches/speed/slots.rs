//! The tracking protocol: the work of one slot, and the shortest slot that real processes hold.

use std::time::Duration;

use hcran_common::network::Air;
use hcran_common::rounds::tracking::{Cadence, Trackers};
use hcran_common::{Key, Protocol, Settings, pilots};

use crate::support::processes::Desk;
use crate::{clarabel, median, on_threads, timed, with_cells};

/// Both nodes' estimation, design and averages, on one thread. Drawing the channels and the pilots is not their work.
pub fn work() {
    const DROPS: u64 = 100;
    const SLOTS: usize = 400;
    let (mut scenario, mut settings) = (with_cells(1), Settings::best());
    settings.protocol = Protocol::Tracking;
    for speed_kmh in [3.0, 120.0] {
        (scenario.slots, scenario.speed_kmh) = (SLOTS, speed_kmh);
        let (mut ours_s, mut clarabel_s, mut rounds) = (0.0, 0.0, 0);
        let of_drop = |seed: u64| {
            let drop = scenario.draw(seed).unwrap();
            let (network, plan) =
                (drop.network(), pilots::schedule(drop.network(), &settings, Key::new(seed)).unwrap());
            let cadence = Cadence::new(network, &settings, Duration::from_millis(5));
            let mut trackers = Trackers::new(network, &plan, &settings, cadence).unwrap();
            let mut air = Air::of_drop(&drop, &plan).unwrap();
            for slot in 0..SLOTS {
                air.tune(network, slot, 0);
                air.listen(network, &plan, settings.csi).unwrap();
                ours_s += timed(|| (trackers.design(air.observed(), &()), trackers.end_slot())).1;
            }
            let (its_s, its_rounds) = clarabel::exact_model(seed);
            (clarabel_s, rounds) = (clarabel_s + its_s, rounds + its_rounds);
        };
        on_threads(1, || (0..DROPS).for_each(of_drop));
        let (ours, clarabel) = (1e6 * ours_s / (DROPS as f64 * SLOTS as f64), 1e6 * clarabel_s / rounds as f64);
        println!(
            "a slot of both nodes at {speed_kmh} km/h: {ours:.1} µs; Clarabel on one round's QCQPs {clarabel:.0} µs; 1/{:.0}",
            clarabel / ours
        );
    }
}

/// Tries ever longer slots, until no more than 1% are late or missed at any node, as the median of three runs of 3 s.
pub fn real_time() {
    let desk = Desk::new();
    for flags in ["", "--fronthaul"] {
        for slot_ms in [0.125, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0, 32.0] {
            let slots = (3e3 / slot_ms) as usize;
            let keys = format!("--set slots={slots} --set slot_ms={slot_ms} --backhaul-delay 5ms --draws 0 {flags}");
            let late = |seed: u32| {
                let result = desk.json(&format!("run --best --protocol tracking --realtime {keys} --seed {seed}"));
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
