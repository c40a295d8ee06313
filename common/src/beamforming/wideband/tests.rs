use super::*;
use crate::beamforming::simd::tests::assert_same_bits;
use crate::beamforming::{Ascent, BASELINES, Baselines, Point, Problem, StepRule};
use crate::network::{NetworkDrop, NodeId, Scenario};
use crate::pilots::{self, Plan};
use crate::{Beams, C64, Clusters, Csi, Key, training};

/// One node, with six subcarriers that fade apart.
struct Case {
    network: Network,
    plan: Plan,
    settings: Settings,
    node: NodeId,
    known: Vec<Vec<Heard>>,
}

/// Pools whose users have several clusters, and MBSs, from far below the noise to far above it.
fn cases() -> impl Iterator<Item = Case> {
    (0..48).flat_map(|seed: u64| {
        let csi = [Csi::Known, Csi::Estimated][seed as usize % 2];
        let settings = Settings { csi, clusters: Clusters::Strongest, cluster_db: 25.0, ..Settings::best() };
        let mut scenario = Scenario { users: 7, rrhs: 4, rrh_antennas: 7, mbs_antennas: 19, ..Scenario::default() };
        (scenario.users_per_rrh, scenario.noise_dbm) = (7, [-80.0, -100.0, -130.0][seed as usize % 3]);
        let drawn = scenario.draw(seed).unwrap().network().clone();
        let network = drawn.reclustered(&settings).unwrap().unwrap_or(drawn);
        let plan = pilots::schedule(&network, &settings, Key(0)).unwrap();
        let of_node = |node: NodeId| {
            let sites = network.roster().sites_of(node);
            let observe = |seed| training::observe_sites(&NetworkDrop::drawn(network.clone(), seed), &plan, csi, sites);
            let known = (0..6).map(|seed| Heard::fresh(observe(seed).unwrap())).collect();
            Case { network: network.clone(), plan: plan.clone(), settings, node, known }
        };
        Vec::from_iter(network.roster().nodes().map(of_node))
    })
}

impl Case {
    fn problem(&self, subcarrier: usize) -> (Problem, Point) {
        let band = Band::new(&self.known[subcarrier..=subcarrier]);
        let problem = Problem::new(&self.network, &self.plan, &self.settings, self.node, band).unwrap();
        let point = problem.silence(vec![3.0 * self.network.noise_w(); problem.weights.len()]);
        (problem, point)
    }

    fn prices(&self) -> Vec<f64> {
        (0..7).map(|m| [0.0, 0.01, 0.3][m % 3] / self.network.noise_w()).collect()
    }

    fn fill(&self) -> Vec<Option<Filled>> {
        let ((problem, point), prices) = (self.problem(0), self.prices());
        let (weights, outside_w) = (&problem.weights, &point.outside_w);
        let goal = Goal { weights, outside_w, inverse_disturbances: &[0.0; 7], prices: &prices };
        Wideband::new(&problem.moments, 0..7, Band::new(&self.known)).map_or(Vec::new(), |node| node.fill(goal, &()))
    }
}

#[test]
fn the_baselines_are_those_of_single_subcarriers() {
    let mut compared = 0;
    for (case, kind) in cases().zip(BASELINES.into_iter().cycle()) {
        let (first, Case { network, plan, settings, node, known }) = (case.problem(0).0.moments, &case);
        let Some(wideband) = Wideband::new(&first, first.own.clone(), Band::new(known)) else { continue };
        for (subcarrier, beams) in wideband.baseline(kind, network, *node, &()).into_iter().enumerate() {
            let (problem, mut point) = case.problem(subcarrier);
            let baselines = Baselines::new(network, plan, settings, *node, (&problem, &known[subcarrier])).unwrap();
            baselines.design(kind, 1, &problem, &(), &mut point);
            compared += usize::from(beams.is_some());
            assert!(beams.iter().flatten().zip(&point.beams).all(|(a, b)| (a - b).norm() < 1e-8), "{kind}");
        }
    }
    assert!(compared > 400, "{compared}");
}

#[test]
fn filled_beams_keep_the_limits_do_what_they_say_and_match_a_long_climb() {
    let mut compared = 0;
    for case in cases() {
        for (subcarrier, filled) in case.fill().into_iter().enumerate().filter_map(|(at, made)| Some((at, made?))) {
            let ((mut problem, mut climbed), prices) = (case.problem(subcarrier), case.prices());
            let mut point = Point { beams: filled.beams, ..climbed.clone() };
            problem.apply(&mut point);
            let mut sites = problem.moments.sites.iter().zip(&point.effects.power_w);
            assert!(sites.all(|(site, &power_w)| power_w <= site.max_power_w * (1.0 + 1e-12)));
            let is_near = |a: f64, b: f64, least: f64| (a - b).abs() <= 1e-5 * (b + least);
            let noise_w = case.network.noise_w();
            assert!(filled.leaks_w.iter().zip(&point.effects.leaks_w).all(|(&a, &b)| is_near(a, b, noise_w)));
            assert!(filled.users.iter().zip(&point.effects.signal).all(|(a, b)| is_near(a[0], b.re, noise_w.sqrt())));

            problem.match_filters(Key(0), 0, &mut climbed);
            let mut ascent = Ascent::new(&problem, &climbed).unwrap();
            (0..10)
                .for_each(|_| _ = ascent.climb(&mut problem, &prices, StepRule::AFTER_RETREATS[0], &(), &mut climbed));
            let [ours, theirs] = [point, climbed].map(|point| {
                let peers = (0..7).filter(|place| !problem.moments.own.contains(place));
                problem.own_utility(&point) - peers.map(|m| prices[m] * point.effects.leaks_w[m]).sum::<f64>()
            });
            assert!(ours >= theirs - 2e-3 * problem.weights.len() as f64, "{ours} against {theirs}");
            compared += 1;
        }
    }
    assert!(compared > 500, "{compared}");
}

/// A node with known channels, on whose subcarrier 1 the second user's are `factor` times the first's but for this `share`.
fn with_twins(factor: f64, share: f64) -> Case {
    let is_easy = |case: &Case| case.problem(0).0.weights.len() > 2 && case.fill().iter().flatten().count() == 6;
    let mut case = cases().find(|case| case.settings.csi == Csi::Known && is_easy(case)).unwrap();
    let users = case.network.roster().users_of(case.node);
    let [a, b] = [0, 1].map(|user| case.plan.of_user()[users[user]].unwrap());
    for site in &mut case.known[1] {
        let antennas = site.rows.len() / case.plan.pilots();
        for n in 0..antennas {
            site.rows[b * antennas + n] = site.rows[a * antennas + n] * factor + site.rows[b * antennas + n] * share;
        }
    }
    case
}

#[test]
fn the_weaker_of_two_users_on_one_ray_is_dropped() {
    for (factor, dropped) in [(0.7, 1), (1.4, 0)] {
        let filled = with_twins(factor, 1e-4).fill().remove(1).unwrap();
        assert!(filled.users[dropped][0] == 0.0 && filled.users[1 - dropped][0] > 0.0, "{:?}", filled.users);
    }
}

#[test]
fn silence_is_handed_back_and_no_subcarrier_depends_on_its_neighbours() {
    let (plain, mut case) = (with_twins(0.0, 1.0).fill(), with_twins(0.7, 1e-4));
    case.known[4].iter_mut().for_each(|site| site.rows.fill(C64::ZERO));
    let filled = case.fill();
    assert!(filled[4].is_none());
    for subcarrier in [0, 2, 3, 5] {
        let [before, after] = [&plain, &filled].map(|filled| &filled[subcarrier].as_ref().unwrap().beams);
        assert_eq!(before, after);
    }
}

#[test]
fn every_instruction_set_gives_the_same_bits() {
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    for case in cases() {
        let first = case.problem(0).0.moments;
        let wideband = Wideband::new(&first, first.own.clone(), Band::new(&case.known));
        let filled =
            || Vec::from_iter(case.fill().into_iter().map(|filled| filled.map(|made| (made.beams, made.leaks_w))));
        let linear = || wideband.as_ref().map(|node| node.baseline(Beams::Mmse, &case.network, case.node, &()));
        one_thread.install(|| assert_same_bits(|| (filled(), linear())));
    }
}
