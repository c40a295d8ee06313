//! The tracking protocol on the simulated network.

use hcran::{Input, Options};
use hcran_common::{C64, rates};
use hcran_coordinator::{Update, coordinate_telling};
use tokio::time::{Instant, advance};

use super::*;
use crate::checks::method;

#[test]
fn in_simulated_time_the_result_is_that_of_solve_or_an_error_that_names_a_node() {
    [false, true].into_iter().for_each(in_simulated_time);
}

fn in_simulated_time(has_streams: bool) {
    let worlds: Vec<World> = (0..5).map(|seed| World::with(seed, "slots=9 speed_kmh=100")).collect();
    let (mut results, mut errors, mut retries, mut restarts) = (0, 0, 0, 0);
    for seed in 0..500 {
        let (world, mut rng) = (&worlds[seed as usize % 5], ChaCha8Rng::seed_from_u64(!seed));
        let mut options = Options::default();
        options.settings = method(["tracking", "best+tracking+proportional-fair"][seed as usize % 2]);
        options.settings.exchange_every = rng.random_range(2..6);
        (options.backhaul_delay, options.draws) = (Duration::from_micros(rng.random_range(0..3000)), 0);
        let job = job(options.settings, options.backhaul_delay);
        let expected = hcran::solve(&Input::from(world.drop.clone()), &options).unwrap();
        let bounds = |outcome: &Outcome| Vec::from_iter(outcome.slots.iter().map(|slot| slot.sum_se_bound));
        in_virtual_time(async {
            let (air, metrics) = world.air(seed, Weather::drawn(&mut rng, has_streams));
            match world.run_with_a_reboot((&air, &job), &mut rng, 30_000).await.0 {
                Ok(outcome) => {
                    assert_eq!((bounds(&outcome), outcome.beams()), (bounds(&expected), expected.beams()), "{seed}");
                    for row in outcome.messages.iter().flatten().filter(|row| row.link == "backhaul") {
                        assert_eq!(row.count, 9_u64.div_ceil(job.settings.exchange_every.into()), "schedule {seed}");
                        retries += row.retries;
                    }
                    (results, restarts) = (results + 1, restarts + outcome.attempts.unwrap() - 1);
                }
                Err(Failure::Node { node, round, .. }) => {
                    assert!(["bbu-pool", "mbs-0", "mbs-1"].iter().any(|name| node.starts_with(name)) && round <= 9);
                    errors += 1;
                }
                Err(other) => panic!("schedule {seed}: {other}"),
            }
            sleep(3 * TIMEOUT).await;
            assert!(metrics.iter().all(|metrics| metrics.open_runs() == 0), "schedule {seed} left a run open");
        });
    }
    // On a stream a silent loss is a dead connection, and two in a row use up the time-out.
    assert!(
        results > if has_streams { 200 } else { 300 } && errors > 0 && retries > 500 && restarts > 5,
        "{results}, {errors}, {retries}, {restarts}"
    );
}

#[test]
fn in_real_time_no_fault_of_the_network_or_of_a_peer_costs_a_node_a_slot() {
    const SLOTS: u64 = 100;
    let worlds: Vec<World> = (0..5).map(|seed| World::with(seed, &format!("slots={SLOTS} slot_ms=100"))).collect();
    let mut stale_news = 0;
    for (seed, has_streams) in (0..60).flat_map(|seed| [(seed, false), (seed, true)]) {
        let calm = Weather { has_streams, ..Weather::default() };
        let (world, mut rng) = (&worlds[seed as usize % 5], ChaCha8Rng::seed_from_u64(!seed));
        let mut job = job(method("best+tracking+exchange-every=3"), Duration::from_millis(20));
        job.realtime = true;
        in_virtual_time(async {
            let ((air, metrics), began) = (world.air(seed, calm), Instant::now());
            let storm = async {
                sleep(Duration::from_secs(1)).await;
                air.0.lock().unwrap().weather = Weather { loss: 0.1, repeat: 0.2, longest_delay_ms: 300, ..calm };
                // A stream can stay silent for half the time-out after its loss.
                sleep(Duration::from_secs(6) - if has_streams { TIMEOUT / 2 } else { Duration::ZERO }).await;
                air.0.lock().unwrap().weather = calm;
            };
            let ((ended, rebooted), ()) = tokio::join!(world.run_with_a_reboot((&air, &job), &mut rng, 7_000), storm);
            let (outcome, rebooted) = (ended.unwrap(), rebooted.unwrap());
            assert!(began.elapsed() < Duration::from_millis(100 * SLOTS) + 2 * TIMEOUT, "schedule {seed}");
            assert_eq!(outcome.slots.len() as u64, SLOTS);
            for node in (0..3).filter(|&node| node != rebooted) {
                assert_eq!(metrics[node].slots_on_time(), SLOTS, "schedule {seed}, node {node}");
            }
            let ages = outcome.nodes.iter().flat_map(|node| &node.news).map(|news| news.age_slots.max);
            stale_news += ages.filter(|&age| age > 5.0).count();
            // Two seconds after the last fault, every node is back.
            assert!(outcome.slots[90..].iter().all(|slot| slot.late == Some(false)), "schedule {seed}");
            sleep(3 * TIMEOUT).await;
            assert!(metrics.iter().all(|metrics| metrics.open_runs() == 0), "schedule {seed} left a run open");
        });
    }
    assert!(stale_news > 100, "the storms were too mild: {stale_news}");
}

#[test]
fn a_late_slot_keeps_the_earlier_weights_and_gets_their_bound() {
    let (world, beams) = (World::with(0, "slots=30 slot_ms=20 speed_kmh=100"), Mutex::new(Vec::new()));
    let (network, mut job) = (world.drop.network(), job(method("best+tracking"), Duration::ZERO));
    job.realtime = true;
    let tell = |update: Update<'_>| {
        if let Update::Slot(slot) = update {
            let weights = slot.subcarriers[0].1.iter().map(|&[re, im]| C64::new(re, im));
            beams.lock().unwrap().push(network.beams_by_user(&Vec::from_iter(weights)));
        }
    };
    let (outcome, _) = in_virtual_time(async {
        let (air, _) = world.air(0, Weather::default());
        // Slot 0 begins after 50 ms, so every node stands still from the middle of slot 10 to that of slot 15.
        let hiccup = async {
            sleep(Duration::from_millis(260)).await;
            advance(Duration::from_millis(100)).await;
        };
        tokio::join!(coordinate_telling(&world.network, &job, &air, &tell), hiccup).0.unwrap()
    });
    let (beams, plan) = (beams.into_inner().unwrap(), hcran_pipeline::slots::plan_of(&outcome, network).unwrap());
    let mut air = hcran_common::network::Air::of_drop(&world.drop, &plan).unwrap();
    let mut receiver =
        hcran_common::training::Receiver::new(network, &plan, &job.settings, network.roster().sites()).unwrap();
    for (slot, row) in outcome.slots.iter().enumerate() {
        let is_late = (11..15).contains(&slot);
        assert_eq!((row.late, beams[slot] == beams[10]), (Some(is_late), is_late || slot == 10), "slot {slot}");
        air.tune(network, slot, 0);
        air.listen(network, &plan, job.settings.csi).unwrap();
        receiver.hear(slot, air.observed());
        let known = &receiver.known(slot).vouched()[0];
        let bound = rates::Bounder::default().se(network, &plan, &job.settings, known, &beams[slot]).unwrap();
        assert_eq!(row.sum_se_bound, Some(bound.iter().sum()), "slot {slot}");
    }
    assert!(outcome.warnings.iter().any(|warning| warning.starts_with("bbu-pool was late in 4 slots")));
}
