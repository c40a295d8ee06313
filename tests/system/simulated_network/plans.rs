//! Plans and measurements on the simulated network.

use hcran::{Input, Options};
use hcran_coordinator::{Update, coordinate_telling};

use super::*;
use crate::checks::method;

fn moving(keys: &str, seed: u64, settings: &Settings) -> World {
    let keys = format!("cells=2 users=3 rrhs=12 rrh_antennas=2 mbs_antennas=3 pilots=3 moving=1 {keys}");
    let input = Input::draw(&scenario(&keys), seed).unwrap();
    World::under(input.clustered(settings).unwrap().drop.clone(), settings)
}

#[test]
fn lost_repeated_and_late_plans_change_no_number() {
    let (mut results, mut retries, mut restarts, mut handovers) = (0, 0, 0, 0);
    for seed in 0..200 {
        let (mut rng, mut options) = (ChaCha8Rng::seed_from_u64(!seed), Options::default());
        options.settings = method(["tracking+strongest", "best+tracking+neighbour-db=25"][seed as usize % 2]);
        (options.settings.exchange_every, options.settings.replan_every) =
            (rng.random_range(1..5), Some(rng.random_range(2..6)));
        (options.backhaul_delay, options.draws) = (Duration::from_micros(rng.random_range(0..1500)), 0);
        let world = moving(&format!("slots=16 speed_kmh=30000 csi_delay={}", seed % 3), seed, &options.settings);
        let (job, expected) = (
            job(options.settings, options.backhaul_delay),
            hcran::solve(&world.drop.clone().into(), &options).unwrap(),
        );
        let figures = |outcome: &Outcome| {
            (
                Vec::from_iter(outcome.slots.iter().map(|slot| slot.sum_se_bound)),
                outcome.beams(),
                outcome.handovers,
                outcome.pilot_changes,
            )
        };
        in_virtual_time(async {
            let weather = Weather::drawn(&mut rng, true);
            let (air, metrics) = world.air(seed, Weather { loss: weather.loss / 4.0, ..weather });
            match world.run_with_a_reboot((&air, &job), &mut rng, 30_000).await.0 {
                Ok(outcome) => {
                    assert_eq!(figures(&outcome), figures(&expected), "schedule {seed}");
                    retries += outcome
                        .messages
                        .iter()
                        .flatten()
                        .filter(|row| row.kind == "replan")
                        .map(|row| row.retries)
                        .sum::<u64>();
                    (results, restarts) = (results + 1, restarts + outcome.attempts.unwrap() - 1);
                    handovers += outcome.handovers.unwrap();
                }
                Err(Failure::Node { .. }) => {}
                Err(other) => panic!("schedule {seed}: {other}"),
            }
            sleep(3 * TIMEOUT).await;
            assert!(metrics.iter().all(|metrics| metrics.open_runs() == 0), "schedule {seed} left a run open");
        });
    }
    assert!(
        results > 100 && retries > 20 && restarts > 5 && handovers > 500,
        "{results}, {retries}, {restarts}, {handovers}"
    );
}

/// The coordinator checks each report against the plan of its slot, so a node that served a user under an older plan
/// would fail the run.
#[test]
fn in_real_time_a_node_without_its_plan_is_silent_until_it_catches_up() {
    let mut silent = 0;
    for seed in 0..20 {
        let mut job = job(method("best+tracking+strongest+exchange-every=3+replan-every=4"), Duration::ZERO);
        job.realtime = true;
        let (world, calm) = (
            moving("slots=120 slot_ms=100 speed_kmh=120", seed, &job.settings),
            Weather { has_streams: true, ..Weather::default() },
        );
        let (plans, slots) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
        let tell = |update: Update<'_>| match update {
            Update::Plan(decision) => {
                plans.lock().unwrap().push(decision.epoch(world.drop.network(), &job.settings).unwrap())
            }
            Update::Slot(slot) => slots.lock().unwrap().push(slot),
            _ => {}
        };
        let (outcome, _) = in_virtual_time(async {
            let (air, _) = world.air(seed, calm);
            let storm = async {
                sleep(Duration::from_secs(1)).await;
                air.0.lock().unwrap().weather = Weather { loss: 0.02, repeat: 0.2, longest_delay_ms: 400, ..calm };
                sleep(Duration::from_secs(3)).await;
                air.0.lock().unwrap().weather = calm;
                world.boot(&air, seed as usize % 3);
            };
            tokio::join!(coordinate_telling(&world.network, &job, &air, &tell), storm).0.unwrap()
        });
        assert!(
            outcome.slots[..10].iter().chain(&outcome.slots[100..]).all(|slot| slot.late == Some(false)),
            "schedule {seed}"
        );
        assert!(outcome.nodes.iter().all(|node| node.late_slots == 0), "no slot waits for a plan");
        silent += outcome.nodes.iter().map(|node| node.missed_slots).sum::<usize>();
        let plans = plans.into_inner().unwrap();
        for (slot, beams) in slots.into_inner().unwrap().iter().enumerate() {
            let network =
                plans.iter().rfind(|plan| plan.first_slot <= slot).map_or(world.drop.network(), |plan| &plan.network);
            let beams = network
                .beams_by_user(&Vec::from_iter(beams.subcarriers[0].1.iter().map(|&[re, im]| hcran::C64::new(re, im))));
            let power_w = hcran_common::rates::site_power_w(network, &beams).unwrap();
            assert!((0..power_w.len()).all(|k| power_w[k] <= network.max_power_w(k) * (1.0 + 1e-9)), "schedule {seed}");
        }
    }
    assert!(silent > 100, "the storms were too mild: {silent}");
}
