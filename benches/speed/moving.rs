//! What tracking keeps of the SE when the users travel, and what planning anew costs when they do not.

use std::time::Duration;

use hcran::{Input, Options, Outcome, Protocol, Scenario};

use crate::support::afresh::shares;
use crate::timed;

const SLOTS: usize = 20_000;

fn track(input: &Input, estimator: &str, replan_every: Option<u32>) -> Outcome {
    let mut options = Options::best();
    (options.settings.protocol, options.settings.replan_every) = (Protocol::Tracking, replan_every);
    (options.backhaul_delay, options.draws) = (Duration::from_millis(5), 0);
    [("clusters", "strongest"), ("estimator", estimator)]
        .iter()
        .for_each(|(key, word)| options.settings.set(key, word).unwrap());
    hcran::solve(input, &options).unwrap()
}

pub fn kept() {
    let mut scenario = Scenario::default();
    (scenario.slots, scenario.speed_kmh, scenario.moving) = (SLOTS, 120.0, 1);
    for (cells, drops) in [(1, 6), (7, 1)] {
        scenario.cells = cells;
        for seed in 0..drops {
            let input = Input::draw(&scenario, seed).unwrap();
            let ((latest, seconds), (never, never_s)) =
                (timed(|| track(&input, "latest", Some(200))), timed(|| track(&input, "latest", None)));
            let predictive = track(&input, "predictive", Some(200));
            let kept = shares(&input, [&latest, &predictive, &never], 37).map(|share| 100.0 * share);
            let [handovers, pilots] = [latest.handovers, latest.pilot_changes]
                .map(|count| count.unwrap() as f64 / (latest.users.len() * SLOTS) as f64 / (scenario.slot_ms / 1e3));
            println!(
                "{cells} cells, drop {seed}: latest, predictive and never keep {kept:.1?}%; per user and second {handovers:.2} \
                 handovers and {pilots:.2} changes of pilot; {:.1} times the time of never",
                seconds / never_s
            );
        }
    }
    (scenario.cells, scenario.moving) = (1, 0);
    for (speed_kmh, every) in [(3.0, 20), (3.0, 200), (120.0, 200)] {
        scenario.speed_kmh = speed_kmh;
        let (mut sums, mut late) = ([0.0; 2], [0; 2]);
        for input in (0..10).map(|seed| Input::draw(&scenario, seed).unwrap()) {
            let [once, anew] = [None, Some(every)].map(|every| track(&input, "predictive", every));
            let handovers =
                anew.users.iter().flat_map(|user| &user.handover_slots).filter(|&&slot| slot >= 2_000).count();
            sums = [sums[0] + once.sum_se_realised.unwrap(), sums[1] + anew.sum_se_realised.unwrap()];
            late = [late[0] + handovers, late[1] + anew.pilot_changes.unwrap()];
        }
        println!(
            "10 drops that stand still, fading at {speed_kmh} km/h, every {every}: {:.2}% of one plan's SE; {} handovers \
             after the first second, and {} changes of pilot in all",
            100.0 * sums[1] / sums[0],
            late[0],
            late[1]
        );
    }
}
