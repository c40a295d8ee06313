//! What must hold on every drop, tried on seeded random ones.

use hcran_common::network::{Network, NetworkDrop};
use hcran_common::rounds::{self, Action, Ensemble, Referee};
use hcran_common::{C64, Key, Protocol, Settings, pilots, quantise, rates};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::checks::{assert_close, method, scenario, solve};
use crate::covariances::correlated;
use crate::support::conic::Conic;
use crate::support::dense::{Estimates, Qcqp};

/// A drop of unusual shape, with some weights, links without a path and unserved users.
pub fn odd_drop(seed: u64) -> NetworkDrop {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let choices: [(&str, &[i32]); 10] = [
        ("loss_exponent", &[2, 4, 4]),
        ("users", &[1, 3, 6, 10]),
        ("rrhs", &[0, 3, 12, 25]),
        ("rrh_antennas", &[1, 2, 4]),
        ("mbs_antennas", &[1, 3, 8]),
        ("cover_m", &[60, 120, 250]),
        ("pilots", &[1, 3, 8]),
        ("noise_dbm", &[-130, -100, -70]),
        ("users_per_rrh", &[1, 3, 6]),
        ("cells", &[1, 1, 2]),
    ];
    let words = choices.map(|(key, values)| format!("{key}={} ", values.choose(&mut rng).unwrap())).concat();
    let mut layout = scenario(&words).draw(seed).unwrap().network().layout().clone();
    layout
        .sites
        .iter_mut()
        .flat_map(|site| &mut site.gain_db)
        .filter(|_| rng.random_bool(0.05))
        .for_each(|db| *db = f64::NEG_INFINITY);
    for user in &mut layout.users {
        user.weight = *[1.0, 1.0, 1.0, 1.0, 0.0, 0.3, 5.0].choose(&mut rng).unwrap();
        user.serving.truncate(if rng.random_bool(0.05) { 0 } else { 4 });
    }
    NetworkDrop::drawn(Network::new(layout).unwrap(), seed)
}

/// Calls `check` with each QCQP of the first rounds and our solution of it.
fn for_each_qcqp(drop: &NetworkDrop, settings: &Settings, mut check: impl FnMut(&Qcqp<'_>, &[C64])) {
    let plan = pilots::schedule(drop.network(), settings, Key(0)).unwrap();
    let estimates = Estimates::new(drop, &plan, settings);
    let mut ensemble = Ensemble::new(drop, &plan, settings, Key(0)).unwrap();
    let mut referee = Referee::new(drop.network(), &plan, settings);
    while let Some(order) = referee.order().filter(|order| order.round <= 4) {
        ensemble.open(&order);
        ensemble.design();
        for node in drop.network().roster().nodes().filter(|&node| !drop.network().roster().users_of(node).is_empty()) {
            check(&estimates.qcqp(node, ensemble.nodes()), ensemble.nodes()[node.0].beams());
        }
        referee.judge(ensemble.assess());
    }
}

#[test]
fn every_round_keeps_the_power_limits_and_the_objective_never_falls() {
    let methods = [
        "paper",
        "exact",
        "perfect",
        "priced",
        "best",
        "best+perfect+restarts=3",
        "best+proportional-fair",
        "restarts=3",
    ];
    let (mut rounds, mut losses) = (0, 0);
    // At these drops' SINRs rounding ends the dual search early, and leaves sites over their limits.
    let rounded = [173, 1716, 3380, 4045, 4258, 5832].map(|seed| (seed, "perfect"));
    for (seed, words) in (0..150).flat_map(|seed| methods.map(|words| (seed, words))).chain(rounded) {
        let (drop, settings) = (odd_drop(seed), method(words));
        let (network, plan) = (drop.network(), pilots::schedule(drop.network(), &settings, Key(seed)).unwrap());
        let mut ensemble = Ensemble::new(&drop, &plan, &settings, Key(seed)).unwrap();
        let mut referee = Referee::new(network, &plan, &settings);
        // What the nodes report, round by round: the trace is a running maximum, and could not fall.
        let mut standing = f64::NEG_INFINITY;
        while let Some(order) = referee.order() {
            ensemble.open(&order);
            ensemble.design();
            let reports = ensemble.assess();
            let utility: f64 = reports.iter().map(|report| report.utility).sum();
            referee.judge(reports);
            standing = if matches!(order.action, Action::Start(_)) { f64::NEG_INFINITY } else { standing };
            if utility < standing - 1e-7 * standing.abs() {
                let is_undone = referee.order().is_none_or(|next| next.action != Action::Continue);
                assert!(settings.protocol == Protocol::Priced && is_undone, "seed {seed}, {words}: {order:?} lost");
                losses += 1;
            }
            (standing, rounds) = (standing.max(utility), rounds + 1);
            let so_far = referee
                .clone()
                .conclude(network, ensemble.nodes().iter().map(|node| node.share(order.round).unwrap()))
                .unwrap();
            for (site, power_w) in rates::site_power_w(network, &so_far.beams).unwrap().into_iter().enumerate() {
                assert!(
                    power_w <= network.max_power_w(site) * (1.0 + 1e-12),
                    "seed {seed}, {words}: {power_w} W at site {site}"
                );
            }
        }
    }
    assert!(100 * losses < rounds, "{losses} of {rounds} rounds had to be undone");
}

#[test]
fn the_beams_satisfy_the_kkt_conditions_of_the_dense_qcqp() {
    for (seed, words) in (0..40).flat_map(|seed| [(seed, "paper"), (seed, "exact"), (seed, "perfect")]) {
        for_each_qcqp(&odd_drop(seed), &method(words), |qcqp, beams| {
            let residual = qcqp.kkt_residual(beams);
            assert!(residual < 1e-6, "seed {seed}, {words}: residual {residual:e}");
        });
    }
}

#[test]
fn large_clusters_and_covariances_satisfy_them_too() {
    let networks = [
        "users=4 rrhs=7 cover_m=1000 users_per_rrh=4",
        "users=3 rrhs=36 rrh_antennas=1 cover_m=1000",
        "users=5 rrhs=14 rrh_antennas=3 cover_m=1000",
        "users=3 cells=2 cover_m=330 pilots=2",
        "users=9 rrhs=4 rrh_antennas=6 pilots=6 cover_m=400",
    ];
    for (seed, (keys, words)) in (0..30).zip(networks.iter().cycle().zip(["exact", "perfect", "paper"].iter().cycle()))
    {
        let drop = scenario(keys).draw(seed).unwrap();
        for_each_qcqp(&if seed < 20 { drop } else { correlated(&drop, 0.9) }, &method(words), |qcqp, beams| {
            let residual = qcqp.kkt_residual(beams);
            assert!(residual < 1e-6, "seed {seed}, {keys}, {words}: residual {residual:e}");
        });
    }
}

#[test]
fn the_dual_search_converges_where_a_user_has_several_sites_and_a_high_sinr() {
    for (seed, words) in (0..500).flat_map(|seed| [(seed, ""), (seed, "cover_m=200 users=4")]) {
        let (_, design) = solve(&scenario(words).draw(seed).unwrap(), &Settings::default(), seed);
        assert!(design.trace.iter().all(|round| round.kkt_residual < 1e-7), "seed {seed} {words}");
    }
}

#[test]
fn the_solver_agrees_with_clarabel() {
    for (seed, words) in (0..6).flat_map(|seed| [(seed, "paper"), (seed, "exact")]) {
        for drop in [scenario("").draw(seed).unwrap(), odd_drop(seed)] {
            for_each_qcqp(&drop, &method(words), |qcqp, beams| {
                let conic = Conic::new(qcqp);
                let theirs = qcqp.objective(&conic.solve(&mut conic.set_up()));
                assert_close(&[qcqp.objective(beams)], &[theirs], 1e-5, &format!("seed {seed}, {words}"));
            });
        }
    }
}

#[test]
fn the_reported_bound_is_theorem_1_of_the_reported_beams() {
    for (seed, words) in
        (0..25).flat_map(|seed| ["paper", "priced+restarts=3", "best", "perfect"].map(|words| (seed, words)))
    {
        let (drop, settings) = (odd_drop(seed), method(words));
        let (plan, design) = solve(&drop, &settings, seed);
        let (estimates, network) = (Estimates::new(&drop, &plan, &settings), drop.network());
        let dense = |m: usize| {
            network
                .tier(m)
                .map_or(0.0, |_| plan.pre_log(network) * estimates.sinr(&design.beams, m).ln_1p() / 2_f64.ln())
        };
        assert_close(&design.se_bound, &(0..network.users().len()).map(dense).collect::<Vec<_>>(), 1e-6, words);
        assert_close(&rates::bound(&drop, &plan, &settings, &design.beams).unwrap(), &design.se_bound, 1e-10, words);
        assert_close(&[design.sum_se_bound()], &[design.se_bound.iter().sum()], 1e-12, words);
        if words == "perfect" {
            assert_close(&rates::realised(&drop, &plan, &design.beams).unwrap(), &design.se_bound, 1e-8, "realised");
        }
    }
}

#[test]
fn a_first_equaliser_that_is_given_stays_as_given() {
    for (seed, shift_db) in (0..20).flat_map(|seed| [(seed, -60.0), (seed, 90.0)]) {
        for mut settings in [method("paper"), method("exact"), method("best")] {
            let (plan, design) = solve(&scenario("").draw(seed).unwrap(), &settings, seed);
            let scaled = scenario(&format!("loss_at_1m_db={} noise_dbm={}", 17.1 - shift_db, shift_db - 100.0));
            settings.first_equaliser = 10_f64.powf(-shift_db / 20.0);
            let (scaled_plan, scaled) = solve(&scaled.draw(seed).unwrap(), &settings, seed);
            assert_eq!((plan, design.trace.len()), (scaled_plan, scaled.trace.len()));
            let [before, after] = [&design, &scaled]
                .map(|design| design.beams.concat().iter().flat_map(|w| [w.re, w.im]).collect::<Vec<_>>());
            assert_close(&after, &before, 1e-6, "beams");
            assert_close(&scaled.se_bound, &design.se_bound, 1e-6, "bounds");
        }
    }
}

#[test]
fn the_exact_bound_stays_under_each_sampled_rate_and_the_papers_does_not() {
    const BATCHES: u64 = 16;
    let violations = |words: &str| {
        let of_drop = |seed: u64| {
            let (drop, settings) = (scenario("").draw(seed).unwrap(), method(words));
            let (plan, design) = solve(&drop, &settings, seed);
            let batches: Vec<_> = (0..BATCHES)
                .map(|batch| rates::sampled(&drop, &plan, settings.csi, &design.beams, 200, batch).unwrap())
                .collect();
            let exceeds = |&m: &usize| {
                let mean = batches.iter().map(|se| se[m]).sum::<f64>() / BATCHES as f64;
                let variance =
                    batches.iter().map(|se| (se[m] - mean).powi(2)).sum::<f64>() / (BATCHES * (BATCHES - 1)) as f64;
                design.se_bound[m] > mean + 5.0 * variance.sqrt() + 1e-12
            };
            (0..design.se_bound.len()).filter(exceeds).count()
        };
        (0..30).map(of_drop).sum::<usize>()
    };
    assert_eq!((violations("exact"), violations("best")), (0, 0));
    assert!(violations("paper") > 0);
}

#[test]
fn the_sampled_rate_is_the_mean_over_true_channels() {
    // With pilots far below the noise nothing is learnt, so the interference is that of fresh channels.
    let drop = scenario("users=1 rrhs=0 mbs_antennas=1 bue_pilot_dbm=-30 shadowing_db=0").draw(3).unwrap();
    let settings = method("exact");
    let (plan, design) = solve(&drop, &settings, 0);
    let (gain, power_w) = (10_f64.powf(drop.network().sites()[0].gain_db[0] / 10.0), design.beams[0][0].norm_sqr());
    let variance = gain * 1e-13 / (1e-13 + 1e-6 * gain);
    let signal_w = Estimates::new(&drop, &plan, &settings).sinr(&design.beams, 0) * (variance * power_w + 1e-13);
    // |error|² is exponential: integrate over its quantiles.
    let rate = |quantile: f64| (1.0 + signal_w / (1e-13 - variance * power_w * quantile.ln())).log2();
    let mean = (0..100_000).map(|step| rate((f64::from(step) + 0.5) / 1e5)).sum::<f64>() / 1e5;
    let sampled = rates::sampled(&drop, &plan, settings.csi, &design.beams, 400_000, 0).unwrap();
    assert_close(&sampled, &[plan.pre_log(drop.network()) * mean], 0.02, "sampled rate");
}

#[test]
fn the_sampled_rate_of_several_users_is_that_of_channels_drawn_one_by_one() {
    const DRAWS: usize = 4_000;
    for (seed, words) in [(0, "paper"), (1, "best"), (2, "best+proportional-fair")] {
        let drop = scenario("users=6 pilots=2 cover_m=160 rrh_antennas=2 mbs_antennas=3").draw(seed).unwrap();
        let (settings, network, mut rng) = (method(words), drop.network(), ChaCha8Rng::seed_from_u64(seed));
        let (plan, design) = solve(&drop, &settings, seed);
        assert!(plan.pilots() < 6 && network.users().iter().any(|user| user.serving.len() > 1));
        let estimates = Estimates::new(&drop, &plan, &settings);
        let ours = rates::sampled(&drop, &plan, settings.csi, &design.beams, 10 * DRAWS, seed).unwrap();
        for (m, ours) in ours.into_iter().enumerate() {
            let se = |_| plan.pre_log(network) * (1.0 + estimates.drawn_sinr(&design.beams, m, &mut rng)).log2();
            let draws: Vec<f64> = (0..DRAWS).map(se).collect();
            let mean = draws.iter().sum::<f64>() / DRAWS as f64;
            let error = draws.iter().map(|se| (se - mean).powi(2)).sum::<f64>().sqrt() / DRAWS as f64;
            assert!((ours - mean).abs() <= 4.5 * error + 1e-12, "{words}, user {m}: {ours}, not {mean} ± {error}");
        }
    }
}

#[test]
fn quantised_weights_keep_the_power_limits_and_survive_the_wire() {
    for (seed, bits) in (0..20).flat_map(|seed| quantise::BITS.map(move |bits| (seed, bits))) {
        let drop = odd_drop(seed);
        let (network, exact) = (drop.network(), solve(&drop, &Settings::default(), seed).1.beams);
        let mut beams = exact.clone();
        let blocks = quantise::beams(network, &mut beams, bits).unwrap();
        let power_w = rates::site_power_w(network, &beams).unwrap();
        for of_site in blocks.chunk_by(|a, b| a.site == b.site) {
            let (site, bytes) =
                (of_site[0].site, of_site.iter().flat_map(|block| block.to_bytes(bits)).collect::<Vec<u8>>());
            assert!(power_w[site] <= network.max_power_w(site));
            assert_eq!(quantise::BlockFloat::from_bytes(network, site, bits, &bytes).unwrap(), of_site);
        }
        let error = beams.concat().iter().zip(exact.concat()).map(|(a, b)| (a - b).norm()).fold(0.0, f64::max);
        assert!(error < 8.0 / f64::from(1 << bits), "{bits} bits: off by {error}");
    }
}

#[test]
fn extreme_powers_and_gains_give_finite_numbers() {
    let extremes = [
        "noise_dbm=-195",
        "noise_dbm=100",
        "loss_exponent=10 loss_at_1m_db=200",
        "rrh_power_dbm=-150 rue_pilot_dbm=-150",
        "mbs_power_dbm=100",
    ];
    for (words, method_words) in
        extremes.into_iter().flat_map(|words| ["paper", "perfect", "best+proportional-fair"].map(|m| (words, m)))
    {
        for seed in 0..10 {
            let drop = scenario(words).draw(seed).unwrap();
            let (_, design) = solve(&drop, &method(method_words), seed);
            let trace = design.trace.iter().flat_map(|round| [round.step, round.objective, round.kkt_residual]);
            assert!(trace.chain(design.se_bound).all(f64::is_finite), "{words}, {method_words}, seed {seed}");
            let power_w = rates::site_power_w(drop.network(), &design.beams).unwrap();
            assert!(
                power_w.iter().enumerate().all(|(k, &power_w)| power_w <= drop.network().max_power_w(k) * (1.0 + 1e-9))
            );
        }
    }
}

#[test]
fn every_scheduler_gives_legal_pilots() {
    for (seed, scheduler) in
        (0..100).flat_map(|seed| hcran_common::Scheduler::NAMES.iter().map(move |name| (seed, name)))
    {
        let drop = odd_drop(seed);
        let network = drop.network();
        if *scheduler == "exhaustive" && network.users().len() > 12 {
            continue;
        }
        let plan = pilots::schedule(network, &method(scheduler), Key(seed)).unwrap();
        assert!(plan.pilots() >= network.layout().pilots.max(plan.min_pilots()));
        for (m, (user, pilot)) in network.users().iter().zip(plan.of_user()).enumerate() {
            assert_eq!(pilot.is_some_and(|pilot| pilot < plan.pilots()), !user.serving.is_empty());
            let shares_a_site =
                |other: &usize| network.users()[*other].serving.iter().any(|site| user.serving.contains(site));
            assert!(
                (0..m).filter(shares_a_site).all(|other| plan.of_user()[other] != *pilot),
                "seed {seed}, {scheduler}"
            );
        }
    }
}

#[test]
fn the_exact_model_takes_a_given_plan_in_which_a_site_serves_two_users_on_one_pilot() {
    for seed in 0..8 {
        let keys = if seed % 2 == 0 { "rrh_antennas=6" } else { "angular_spread_deg=10" };
        let drawn =
            scenario(&format!("users=6 rrhs=8 cover_m=500 users_per_rrh=5 pilots=2 {keys}")).draw(seed).unwrap();
        let mut layout = drawn.network().layout().clone();
        layout.users.iter_mut().enumerate().for_each(|(m, user)| user.pilot = Some(m % 2));
        let drop = NetworkDrop::drawn(Network::new(layout).unwrap(), seed);
        let refusal = pilots::schedule(drop.network(), &method("paper"), Key(0)).unwrap_err().to_string();
        assert!(refusal.contains("serves both") && refusal.contains("`model` exact"), "{refusal}");

        for_each_qcqp(&drop, &method("exact"), |qcqp, beams| assert!(qcqp.kkt_residual(beams) < 1e-6, "seed {seed}"));
        for settings in ["exact+priced", "exact+max-min", "exact+mmse"].map(method) {
            let (plan, design) = solve(&drop, &settings, seed);
            let estimates = Estimates::new(&drop, &plan, &settings);
            let dense = |m: usize| 0.96 * estimates.sinr(&design.beams, m).ln_1p() / 2_f64.ln();
            assert_close(&design.se_bound, &(0..6).map(dense).collect::<Vec<_>>(), 1e-6, "bound");
            assert!(rounds::solve(&drop, &plan, &method("paper"), Key(0), || false).is_err());
        }
    }
}
