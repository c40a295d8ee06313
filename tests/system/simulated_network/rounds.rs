//! The protocols with rounds on the simulated network.

use hcran_common::rounds::{Design, Status as Ending};
use tokio::time::Instant;

use super::*;
use crate::checks::{method, solve};

#[track_caller]
fn assert_is(outcome: &Outcome, design: &Design) {
    assert_eq!((outcome.trace.as_ref(), outcome.beams()), (Some(&design.trace), design.beams.clone()));
    assert!(outcome.users.iter().zip(&design.se_bound).all(|(user, &se)| user.se_bound == Some(se)));
}

/// The last two worlds have only their neighbours' links, so some of their nodes talk one way or not at all.
fn the_promise_holds_in_1000_schedules(methods: [&str; 2], has_streams: bool) {
    let trimmed = |World { drop, .. }: World| {
        World::of(drop.under(drop.network().reclustered(&method("neighbour_db=25")).unwrap().unwrap()))
    };
    let worlds: Vec<World> = (0..3).map(World::new).chain((3..5).map(World::new).map(trimmed)).collect();
    let (mut results, mut errors, mut retries, mut restarts) = (0, 0, 0, 0);
    for seed in 0..1000 {
        let (world, mut settings) = (&worlds[seed as usize % 5], method(methods[seed as usize % 2]));
        (settings.max_iterations, settings.neighbour_db) = (3, world.drop.network().neighbour_db());
        let mut rng = ChaCha8Rng::seed_from_u64(!seed);
        let weather = Weather::drawn(&mut rng, has_streams);
        let expected = solve(&world.drop, &settings, world.drop.seed()).1;
        in_virtual_time(async {
            let ((air, metrics), began) = (world.air(seed, weather), Instant::now());
            let (ended, _) = world.run_with_a_reboot((&air, &job(settings, Duration::ZERO)), &mut rng, 60_000).await;
            // Two attempts at most, each with its rounds and three more steps, in which each node's answer is progress.
            assert!(began.elapsed() <= TIMEOUT * 2 * 3 * (expected.trace.len() as u32 + 3), "schedule {seed}");
            match ended {
                Ok(outcome) => {
                    assert_is(&outcome, &expected);
                    for row in outcome.messages.iter().flatten().filter(|row| row.link == "backhaul") {
                        assert_eq!(
                            (row.count, row.received),
                            (expected.trace.len() as u64, Some(row.count)),
                            "schedule {seed}"
                        );
                        retries += row.retries;
                    }
                    (results, restarts) = (results + 1, restarts + outcome.attempts.unwrap() - 1);
                }
                Err(Failure::Node { node, round, .. }) => {
                    assert!(
                        ["bbu-pool", "mbs-0", "mbs-1"].iter().any(|name| node.contains(name))
                            && round as usize <= expected.trace.len()
                    );
                    errors += 1;
                }
                Err(other) => panic!("schedule {seed}: {other}"),
            }
            sleep(3 * TIMEOUT).await;
            assert!(metrics.iter().all(|metrics| metrics.open_runs() == 0), "schedule {seed} left a run open");
        });
    }
    println!("{results} results, {errors} errors, {retries} retries, {restarts} restarts");
    // On a stream a silent loss is a dead connection, and two in a row use up the time-out.
    assert!(
        results > if has_streams { 400 } else { 600 } && errors > 0 && retries > 1000 && restarts > 10,
        "{results}, {errors}, {retries}, {restarts}"
    );
}

#[test]
fn the_papers_protocol_keeps_the_promise() {
    the_promise_holds_in_1000_schedules(["paper", "exact"], false);
}

#[test]
fn the_priced_protocol_keeps_the_promise() {
    the_promise_holds_in_1000_schedules(["best", "priced+proportional-fair"], false);
}

#[test]
fn both_keep_it_on_streams() {
    the_promise_holds_in_1000_schedules(["paper", "best"], true);
}

#[test]
fn a_cut_link_ends_the_run_at_the_time_out_and_names_the_node_and_the_round() {
    for (has_streams, path, round, words) in [
        (false, "", 0, "no answer"),
        (false, "Round", 1, "waits for it"),
        (false, "Beams", 1, "cannot reach mbs-1"),
        (false, "Finish", 2, "no progress"),
        (true, "", 0, "no answer"),
        (true, "Exchange", 1, "cannot reach mbs-1"),
    ] {
        in_virtual_time(async {
            let world = World::new(0);
            let ((air, _), began) = (world.air(0, Weather { has_streams, ..Weather::default() }), Instant::now());
            air.0.lock().unwrap().cut = Some(("mbs-1", path));
            let message = world.run(&air, method("max-iterations=2"), None).await.unwrap_err().to_string();
            assert!(began.elapsed().abs_diff(TIMEOUT) < Duration::from_millis(100), "{path}: {:?}", began.elapsed());
            assert!([words, "mbs-1", &format!("round {round}")].iter().all(|word| message.contains(word)), "{message}");
        });
    }
}

#[test]
fn a_link_on_which_every_call_takes_a_quarter_of_the_time_out_carries_the_run() {
    let (world, settings) = (World::new(0), method("max-iterations=2"));
    for has_streams in [false, true] {
        let weather = Weather { latency: TIMEOUT / 4, has_streams, ..Weather::default() };
        let outcome = in_virtual_time(world.run(&world.air(0, weather).0, settings, None));
        assert_is(&outcome.unwrap(), &solve(&world.drop, &settings, world.drop.seed()).1);
    }
}

#[test]
fn an_oversized_message_is_not_sent_again() {
    for (path, has_streams) in [("Start", false), ("Beams", false), ("Service/Control", true), ("Exchange", true)] {
        in_virtual_time(async {
            let world = World::new(0);
            let ((air, _), began) = (world.air(0, Weather { has_streams, ..Weather::default() }), Instant::now());
            air.0.lock().unwrap().impostor = Some((path, || Status::resource_exhausted("too large").into_http()));
            let message = world.run(&air, method("paper"), None).await.unwrap_err().to_string();
            assert!(began.elapsed() < TIMEOUT / 8 && message.contains("too large"), "{message}");
        });
    }
}

#[test]
fn a_node_that_only_says_that_it_is_computing_is_believed_for_ten_time_outs() {
    in_virtual_time(async {
        let world = World::new(0);
        let ((air, _), began) = (world.air(0, Weather::default()), Instant::now());
        let computing = || {
            // One frame of two bytes: `computing` is true.
            let body = Full::new(tonic::codegen::Bytes::from_static(&[0, 0, 0, 0, 2, 8, 1]));
            let ok = Status::ok("").into_http::<()>().headers().clone();
            Response::new(Body::new(body.with_trailers(async { Some(Ok(ok)) })))
        };
        air.0.lock().unwrap().cut = Some(("bbu-pool", "Start"));
        air.0.lock().unwrap().impostor = Some(("Probe", computing));
        let ended = tokio::time::timeout(20 * TIMEOUT, world.run(&air, method("paper"), None)).await;
        let message = ended.expect("it waits for ever").unwrap_err().to_string();
        assert!(began.elapsed() > 10 * TIMEOUT && message.contains("says that it is computing"), "{message}");
    });
}

#[test]
fn a_deadline_returns_the_last_complete_round_whenever_it_strikes() {
    let (world, weather) = (World::new(1), Weather { longest_delay_ms: 100, ..Weather::default() });
    let mut rounds_seen = std::collections::BTreeSet::new();
    for (seed, words) in (0..60).flat_map(|seed| [(seed, "rho=0"), (seed, "best+rho=0")]) {
        let deadline = Some(Duration::from_millis(10 * seed));
        let weather = Weather { has_streams: seed % 2 == 1, ..weather };
        let outcome = in_virtual_time(world.run(&world.air(seed, weather).0, method(words), deadline)).unwrap();
        let rounds = outcome.iterations.unwrap();
        assert_eq!(outcome.status, Some(Ending::Deadline));
        assert!(rounds > 0, "before the first round there are no beams");
        assert_is(
            &outcome,
            &solve(&world.drop, &method(&format!("{words}+max-iterations={rounds}")), world.drop.seed()).1,
        );
        rounds_seen.insert(rounds);
    }
    assert!(rounds_seen.contains(&1) && rounds_seen.len() > 3);
}

#[test]
fn coordinators_at_the_same_time_do_not_disturb_each_other() {
    let world = World::new(2);
    for has_streams in [false, true] {
        let (air, _) =
            world.air(0, Weather { loss: 0.02, repeat: 0.2, longest_delay_ms: 50, has_streams, ..Weather::default() });
        let [a, b] = [method("paper"), method("best")];
        let (first, second) =
            in_virtual_time(async { tokio::join!(world.run(&air, a, None), world.run(&air, b, None)) });
        assert_is(&first.unwrap(), &solve(&world.drop, &a, world.drop.seed()).1);
        assert_is(&second.unwrap(), &solve(&world.drop, &b, world.drop.seed()).1);
    }
}

#[test]
fn without_metadata_streams_give_the_same_result_and_calls_refuse_what_they_cannot_carry() {
    let world = World::new(0);
    for (words, lost) in
        [("best", None), ("rzf", Some("beams")), ("max-min", Some("objective")), ("best+tracking", Some("tracking"))]
    {
        let run = |has_streams, strips_metadata| {
            let (air, _) = world.air(0, Weather { has_streams, strips_metadata, ..Weather::default() });
            in_virtual_time(world.run(&air, method(words), None))
                .map(|outcome| outcome.beams())
                .map_err(|error| error.to_string())
        };
        let expected = run(false, false).unwrap();
        assert_eq!(run(true, true).unwrap(), expected);
        match (run(false, true), lost) {
            (Err(message), Some(lost)) => {
                assert!(message.contains(lost) && message.contains("hcran-settings"), "{message}")
            }
            (ended, _) => assert_eq!((ended, lost), (Ok(expected), None)),
        }
    }
}
