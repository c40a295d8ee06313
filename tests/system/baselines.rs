//! MR, RZF and partial MMSE, against their formulas written out densely.

use hcran_common::network::NetworkDrop;
use hcran_common::{Beams, C64, Settings};
use nalgebra::{DMatrix, DVector};
use serde_json::json;

use crate::checks::{column, method, numbers, scenario, solve};
use crate::covariances::correlated;
use crate::support::dense::{Estimates, watts};
use crate::support::processes::Desk;

fn written_out(drop: &NetworkDrop, estimates: &Estimates<'_>, beams: Beams) -> Vec<DVector<C64>> {
    let (network, users) = (drop.network(), drop.network().users());
    let direction = |i: usize| {
        let own = estimates.stacked(i, i);
        let mut matrix = DMatrix::identity(own.len(), own.len()).scale(network.noise_w());
        for m in (0..users.len()).filter(|&m| users[m].serving.iter().any(|k| users[i].serving.contains(k))) {
            let is_bue = network.tier(m) == Some(hcran_common::network::SiteKind::Mbs);
            let (g, power_w) = (estimates.stacked(i, m), watts(if is_bue { 20.0 } else { 17.0 }));
            let known = (&g * g.adjoint()).scale(power_w);
            match beams {
                Beams::Rzf => matrix += known,
                Beams::Mmse if m == i => matrix += known + estimates.moment(i, m).scale(power_w),
                Beams::Mmse => matrix += estimates.moment(i, m).scale(power_w),
                _ => {}
            }
        }
        matrix.lu().solve(&own).unwrap().normalize()
    };
    let (directions, mut loads): (Vec<_>, _) =
        ((0..users.len()).map(direction).collect(), vec![0.0; network.sites().len()]);
    for (i, direction) in directions.iter().enumerate() {
        for (k, span) in network.beam_spans(i) {
            loads[k] += direction.rows(span.start, span.len()).norm_squared() / network.max_power_w(k);
        }
    }
    let busiest = |i: usize| users[i].serving.iter().map(|&k| loads[k]).fold(0.0, f64::max);
    directions.iter().enumerate().map(|(i, direction)| direction.unscale(busiest(i).sqrt())).collect()
}

#[test]
fn each_baseline_is_its_formula_within_the_power_limits_and_its_bound_is_theorem_1() {
    let networks = [
        "",
        "cover_m=300",
        "cells=2 rrh_antennas=1 mbs_antennas=2 cover_m=160",
        "rrhs=8 cover_m=1000 users_per_rrh=10",
    ];
    let methods = ["mr", "rzf", "mmse", "exact+mmse", "perfect+mmse"];
    for (seed, (keys, words)) in (0..40).zip(networks.iter().cycle().zip(methods.iter().cycle())) {
        let (drop, settings) = (scenario(keys).draw(seed).unwrap(), method(words));
        let drop = if seed < 20 { drop } else { correlated(&drop, 0.8) };
        let (plan, design) = solve(&drop, &settings, seed);
        let mut exact: Settings = settings;
        exact.model = hcran_common::Model::Exact;
        let (expected, under_model) = (
            written_out(&drop, &Estimates::new(&drop, &plan, &exact), settings.beams),
            Estimates::new(&drop, &plan, &settings),
        );
        for (m, expected) in expected.iter().enumerate() {
            assert!(
                (DVector::from_column_slice(&design.beams[m]) - expected).norm() < 1e-6 * expected.norm(),
                "{keys} {words}"
            );
            let se = plan.pre_log(drop.network()) * (1.0 + under_model.sinr(&design.beams, m)).log2();
            assert!((design.se_bound[m] - se).abs() < 1e-6 * se, "{keys} {words}");
        }
        let power_w = hcran_common::rates::site_power_w(drop.network(), &design.beams).unwrap();
        let busiest =
            power_w.iter().enumerate().map(|(k, power_w)| power_w / drop.network().max_power_w(k)).fold(0.0, f64::max);
        assert!((busiest - 1.0).abs() < 1e-12 && design.trace.len() == 1);
    }
}

#[test]
fn a_baseline_waits_for_no_backhaul_and_refuses_what_it_has_no_use_for() {
    let desk = Desk::new();
    let slots = desk.json("solve --beams mmse --set slots=3 --backhaul-delay 30ms")["slots"].clone();
    assert_eq!(column(&slots, "ready_slot"), json!([0, 1, 2]));
    assert!(numbers(&column(&slots, "sum_se_realised")).iter().all(|&se| se > 10.0));
    desk.refuses("solve --beams mr --objective max-min", &["--objective", "--beams"]);
    desk.refuses("solve --beams mr --protocol tracking", &["nothing to track"]);
    desk.refuses("run --beams mr --set slots=2", &["use `solve`"]);
    desk.ok("sweep --best --protocol tracking --objective alpha-fair --set slots=2 --scheme best,mmse --drops 2 --out study");
}
