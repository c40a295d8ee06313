//! The solver on nodes of drawn networks. `tests/system/properties.rs` holds it against dense matrices and Clarabel.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::beamforming::{energy, inner};
use crate::network::{NodeId, Scenario};
use crate::{Key, Model, Settings, pilots, training};

/// The BBU pool of a drop with overlapping clusters, and a QCQP at about the prices of a late round.
fn pool(model: Model, scenario: Scenario, seed: u64) -> (Moments, Vec<f64>, Vec<SignalTerms>) {
    let (drop, settings) = (scenario.draw(seed).unwrap(), Settings { model, ..Settings::default() });
    let plan = pilots::schedule(drop.network(), &settings, Key(0)).unwrap();
    let sites = drop.network().roster().sites_of(NodeId::BBU_POOL);
    let observed = training::observe_sites(&drop, &plan, settings.csi, sites).unwrap();
    let moments =
        Moments::new(drop.network(), &plan, &settings, NodeId::BBU_POOL, &training::Heard::fresh(observed)).unwrap();
    let prices: Vec<f64> = (0..moments.users).map(|m| 1e9 * (1 + m) as f64).collect();
    let terms = |&price: &f64| SignalTerms { quadratic: 0.3 * price, linear: C64::new(2e5, -1e5) };
    let terms = prices[moments.own.clone()].iter().map(terms).collect();
    (moments, prices, terms)
}

fn overlapping() -> Scenario {
    Scenario { cover_m: 220.0, ..Scenario::default() }
}

#[test]
fn the_hessian_is_the_slope_of_the_powers() {
    let all_serve =
        |rrhs, rrh_antennas| Scenario { rrhs, rrh_antennas, cover_m: 1e3, users_per_rrh: 10, ..overlapping() };
    let few_antennas = Scenario { rrh_antennas: 3, ..overlapping() };
    let exact = [overlapping(), few_antennas, all_serve(6, 1), all_serve(9, 5), all_serve(40, 2)]
        .map(|scenario| (Model::Exact, scenario));
    for (seed, (model, scenario)) in (0..18).zip(exact.into_iter().chain([(Model::Paper, overlapping())]).cycle()) {
        let (moments, prices, terms) = pool(model, scenario, seed);
        let (mut qcqp, mut beams) = (Qcqp::new(&moments).unwrap(), vec![C64::ZERO; moments.beam_length()]);
        assert!(qcqp.solve(&moments, &prices, &terms, 1e-9, &(), &mut beams).unwrap() <= 1e-9);
        let part = qcqp.parts.iter_mut().max_by_key(|part| part.multipliers.len()).unwrap();
        let direction: Vec<f64> = (0..part.multipliers.len()).map(|k| (k % 3) as f64 - 0.8).collect();
        let mut power_at = |shift: f64| {
            part.multipliers.iter_mut().zip(&direction).for_each(|(lambda, step)| *lambda = 1.0 + shift * step);
            part.evaluate(direction.len(), None, &());
            part.power_w.clone()
        };
        let [before, after, _] = [-1e-5, 1e-5, 0.0].map(&mut power_at);
        part.search.fixed.fill(false);
        part.form_hessian(direction.len(), &());
        let mut product = vec![0.0; direction.len()];
        part.search.hessian.multiply(&direction, &mut product);
        assert!(product.len() > 5);
        for k in 0..product.len() {
            let slope = (before[k] - after[k]) / 2e-5;
            assert!((product[k] - slope).abs() < 1e-5 * before[k], "{model}, site {k}: {} for {slope}", product[k]);
        }
    }
}

#[test]
fn a_basis_gives_back_the_directions_of_its_site() {
    let (moments, ..) = pool(Model::Paper, overlapping(), 0);
    let mut ranks = Vec::new();
    for link in &moments.links {
        let (basis, z) = (Basis::new(&moments, link.site), moments.sites[link.site].direction(link.pilot));
        let mut back = vec![C64::ZERO; z.len()];
        basis.expand(C64::ONE, basis.direction(link.pilot).iter().copied(), &mut back);
        let products = [inner(z, &back).re, energy(&back), energy(basis.direction(link.pilot))];
        assert!(products.iter().all(|product| (product / energy(z) - 1.0).abs() < 1e-12));
        ranks.push(basis.rank);
    }
    assert!([1, 2, 3].iter().all(|rank| ranks.contains(rank)));
}

#[test]
fn numbers_that_overflow_are_a_failure_and_spoil_neither_the_beams_nor_the_next_problem() {
    for bad in [f64::NAN, 1e300] {
        let (moments, prices, terms) = pool(Model::Exact, overlapping(), 0);
        let (mut qcqp, mut beams) = (Qcqp::new(&moments).unwrap(), vec![C64::ONE; moments.beam_length()]);
        let mut spoilt = terms.clone();
        spoilt[0].linear = bad.into();
        assert_eq!(qcqp.solve(&moments, &prices, &spoilt, 1e-9, &(), &mut beams), Some(FAILED));
        assert!(beams.iter().all(|&weight| weight == C64::ONE));
        assert!(qcqp.solve(&moments, &prices, &terms, 1e-9, &(), &mut beams).unwrap() <= 1e-9);
    }
}

/// Stops after so many questions.
struct Countdown(AtomicUsize);

impl Watcher for Countdown {
    fn is_stopped(&self) -> bool {
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1)).is_err()
    }
}

#[test]
fn a_stop_anywhere_inside_a_large_block_leaves_the_beams_as_they_were() {
    let scenario =
        |rrhs| Scenario { rrhs, users: 50, coherence: 99, cover_m: 1000.0, users_per_rrh: 50, ..Scenario::default() };
    for (rrhs, questions) in
        [14, 25].into_iter().flat_map(|rrhs| [0, 1, 10, 20, 50, 150, 400].map(|questions| (rrhs, questions)))
    {
        let (moments, prices, terms) = pool(Model::Exact, scenario(rrhs), 0);
        let (watcher, mut beams) = (Countdown(questions.into()), vec![C64::ONE; moments.beam_length()]);
        assert_eq!(Qcqp::new(&moments).unwrap().solve(&moments, &prices, &terms, 1e-9, &watcher, &mut beams), None);
        assert!(beams.iter().all(|&weight| weight == C64::ONE));
    }
}
