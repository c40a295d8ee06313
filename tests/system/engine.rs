//! The engine, stepped by hand.

use std::time::Duration;

use hcran::{C64, Engine, Input, Observation, Options, Outcome};
use hcran_common::network::Air;

use crate::bundles::wideband;
use crate::checks::{assert_close, method, scenario};

/// Each slot's channels as `[subcarrier, site antenna, user]`.
pub fn channels(input: &Input) -> Vec<Vec<C64>> {
    let (drop, network) = (&input.drop, input.drop.network());
    let sites = Vec::from_iter(0..network.sites().len());
    let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0))).unwrap();
    let mut on = |slot: usize, subcarrier: usize| {
        air.tune(network, slot, subcarrier);
        Vec::from_iter(air.matrix(network))
    };
    let timeline = network.timeline();
    (0..timeline.slots)
        .map(|slot| (0..timeline.subcarriers).flat_map(|subcarrier| on(slot, subcarrier)).collect())
        .collect()
}

pub fn options(words: &str) -> Options {
    let mut options = Options::from(method(words));
    (options.draws, options.keep_slot_beams) = (0, true);
    options
}

pub fn stepped(input: &Input, options: &Options, channels: &[Vec<C64>]) -> Vec<Vec<C64>> {
    let mut engine = Engine::new(input, options).unwrap();
    channels.iter().map(|channel| engine.step(Observation::Channel(channel), None).unwrap()).collect()
}

pub fn weights(outcome: &Outcome) -> Vec<C64> {
    let last = [outcome.beams()];
    let designs = if outcome.slot_beams.is_empty() { &last } else { &outcome.slot_beams[..] };
    let rows = outcome.sites.iter().enumerate().flat_map(|(k, site)| (0..site.antennas).map(move |n| (k, n)));
    let users = &outcome.user_of_stream();
    let entry = |beams: &[Vec<C64>], (k, n): (usize, usize), column: usize| {
        let (m, serving) = (users[column], &outcome.users[users[column]].serving);
        let before = |k: usize| {
            serving.iter().filter(|&&site| site < k).map(|&site| outcome.sites[site].antennas).sum::<usize>()
        };
        let stream = column - users.partition_point(|&other| other < m);
        if serving.contains(&k) { beams[m][stream * before(usize::MAX) + before(k) + n] } else { C64::ZERO }
    };
    let matrix =
        |beams| rows.clone().flat_map(move |row| (0..users.len()).map(move |column| entry(beams, row, column)));
    designs.iter().flat_map(|beams| matrix(beams)).collect()
}

/// Those of a result with several slots or subcarriers, as `evaluate` takes them.
pub fn as_weights(outcome: &Outcome) -> hcran::Weights {
    let (timeline, rows) = (outcome.timeline.unwrap(), outcome.sites.iter().map(|site| site.antennas).sum());
    hcran::Weights::new(
        vec![timeline.slots, timeline.subcarriers, rows, outcome.user_of_stream().len()],
        weights(outcome),
    )
}

#[test]
fn stepping_by_hand_equals_solve() {
    let late = "slots=45 speed_kmh=20 sound_every=3 csi_delay=4";
    for (seed, (keys, words)) in (0..).zip([
        ("", "paper"),
        ("", "best"),
        ("slots=3", "best+max-min+all"),
        ("slots=45", "best+tracking"),
        (late, "paper"),
        (late, "best+tracking+proportional-fair"),
        (late, "tracking+known"),
        (late, "best+rzf"),
        (&format!("{late} angular_spread_deg=10 rrhs=8"), "best+tracking"),
        ("user_antennas=2", "paper"),
        ("user_antennas=3", "best+streams=2"),
        (&format!("{late} user_antennas=2"), "best+tracking+streams=1"),
    ]) {
        let (input, mut options) = (Input::draw(&scenario(keys), seed).unwrap(), options(words));
        options.weight_bits = (seed % 3 == 2).then_some(9);
        options.backhaul_delay = Duration::from_millis(if words.contains("tracking") { 2 } else { 0 });
        let solved = weights(&hcran::solve(&input, &options).unwrap());
        assert!(solved.iter().any(|weight| weight.norm() > 0.01), "{keys} {words}");
        assert!(stepped(&input, &options, &channels(&input)).concat() == solved, "{keys} {words}");
    }
    for (keys, words) in [("", "best+tracking+bundle=4"), ("cells=3", "best+tracking+neighbour_db=10")] {
        let (input, options) = (wideband(0, &format!("slots=20 sound_every=2 csi_delay=1 {keys}"), 6), options(words));
        let solved = weights(&hcran::solve(&input, &options).unwrap());
        assert!(stepped(&input, &options, &channels(&input)).concat() == solved, "{words}");
    }
}

#[test]
fn own_estimates_give_the_beams_of_the_knowledge_that_they_state() {
    let input = Input::draw(&scenario("slots=25 speed_kmh=50"), 3).unwrap();
    let parts = |weights: &[C64]| Vec::from_iter(weights.iter().flat_map(|weight| [weight.re, weight.im]));
    for protocol in ["priced", "tracking"] {
        let mut engine = Engine::new(&input, &options(&format!("best+{protocol}"))).unwrap();
        let exact =
            |channel: &Vec<C64>| engine.step(Observation::Estimate { channel, error_variance: &[0.0] }, None).unwrap();
        let known = hcran::solve(&input, &options(&format!("best+{protocol}+known"))).unwrap();
        assert!(channels(&input).iter().flat_map(exact).eq(weights(&known)), "{protocol}");
    }
    let (input, options) = (Input::draw(&scenario(""), 3).unwrap(), options("best"));
    let estimates = hcran::estimate(&input, &options).unwrap();
    let own = Observation::Estimate { channel: &estimates.channel, error_variance: &estimates.error_variance };
    let stepped = Engine::new(&input, &options).unwrap().step(own, None).unwrap();
    assert_close(
        &parts(&stepped),
        &parts(&weights(&hcran::solve(&input, &options).unwrap())),
        1e-4,
        "its own estimates",
    );
}

#[test]
fn a_scheduler_steers_it_with_weights_that_last() {
    let input = Input::draw(&scenario("slots=6"), 1).unwrap();
    for words in ["paper", "best", "best+tracking", "best+mmse"] {
        let (mut engine, channels) = (Engine::new(&input, &options(words)).unwrap(), channels(&input));
        let only = |user: usize| Vec::from_iter((0..10).map(|m| f64::from(m == user)));
        let served = |weights: Vec<C64>| {
            Vec::from_iter((0..10).filter(|&m| weights[m..].iter().step_by(10).any(|w| w.norm() > 0.0)))
        };
        assert!(served(engine.step(Observation::Nothing, None).unwrap()).is_empty());
        assert_eq!(served(engine.step(Observation::Channel(&channels[1]), Some(&only(2))).unwrap()), [2], "{words}");
        assert_eq!(served(engine.step(Observation::Channel(&channels[2]), None).unwrap()), [2], "{words}");
        assert_eq!(served(engine.step(Observation::Nothing, Some(&only(7))).unwrap()), [7], "{words}");
        let own = Observation::Estimate { channel: &channels[4], error_variance: &[1e-16] };
        assert_eq!(served(engine.step(own, None).unwrap()), [7], "{words}");
        assert_eq!(served(engine.step(Observation::Channel(&channels[5]), Some(&only(0))).unwrap()), [0], "{words}");
    }
}

#[test]
fn input_that_is_refused_changes_nothing() {
    let (input, options) = (Input::draw(&scenario("slots=5"), 0).unwrap(), options("best+tracking"));
    let (mut engine, channels) = (Engine::new(&input, &options).unwrap(), channels(&input));
    for (channel, expected) in channels.iter().zip(stepped(&input, &options, &channels)) {
        let (mut spoilt, other) = (channel.clone(), [5.0; 10]);
        spoilt[13].im = f64::NAN;
        for (observation, weight, word) in [
            (Observation::Channel(&channel[1..]), &other[..], "`channel`"),
            (Observation::Channel(&spoilt), &other, "[0, 1, 3]"),
            (Observation::Estimate { channel: &spoilt, error_variance: &[0.0] }, &other, "`estimate`"),
            (Observation::Estimate { channel, error_variance: &[0.0; 3] }, &other, "`error_variance`"),
            (Observation::Estimate { channel, error_variance: &[-1.0] }, &other, "`error_variance`"),
            (Observation::Channel(channel), &other[1..], "`weight`"),
            (Observation::Channel(channel), &[f64::NAN; 10], "`weight`"),
        ] {
            let error = engine.step(observation, Some(weight)).unwrap_err().to_string();
            assert!(error.contains(word), "{error}");
        }
        assert!(engine.step(Observation::Channel(channel), None).unwrap() == expected);
    }
    assert_eq!(engine.slot(), 5);
}
