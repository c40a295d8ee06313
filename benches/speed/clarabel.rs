//! Our QCQP step and our whole drop against Clarabel on the same QCQPs, on one thread.
//!
//! Clarabel is charged only for `solve`: not for forming its matrices, and not for its set-up. Our step includes forming
//! the problem and working out the interference of its solution. The two take turns drop by drop, so that a slow
//! spell of the machine hits both.

use std::ops::Range;

use hcran_common::network::{NetworkDrop, Scenario};
use hcran_common::pilots::{self, Plan};
use hcran_common::rounds::{Ensemble, Referee};
use hcran_common::{Key, Model, Settings};

use crate::support::conic::Conic;
use crate::support::dense::Estimates;
use crate::{median, on_threads, timed, whole_drop, with_cells};

#[derive(Default)]
struct Totals {
    rounds: usize,
    ours_s: f64,
    clarabel_s: f64,
    set_up_s: f64,
    worst_gap: f64,
    whole_s: f64,
    whole_best_s: f64,
}

pub fn compare() {
    let plain = [(1, Model::Paper, 200), (1, Model::Exact, 100), (10, Model::Paper, 4), (10, Model::Exact, 2)];
    print(&plain, 0.0);
}

pub fn with_covariances() {
    print(&[(1, Model::Paper, 60), (1, Model::Exact, 60), (10, Model::Paper, 1), (10, Model::Exact, 1)], 15.0);
    let drops_s = |angular_spread_deg: f64| {
        let mut scenario = with_cells(1);
        scenario.angular_spread_deg = angular_spread_deg;
        timed(|| (0..60).for_each(|seed| drop(whole_drop(&scenario, &Settings::default(), seed)))).1
    };
    let ratio = on_threads(1, || median((0..41).map(|_| drops_s(15.0) / drops_s(0.0)).collect()));
    println!("default drops in a row take {ratio:.1} times as long with covariances as without");
}

/// Each of the `cases` is the cells, the model and the number of drops.
fn print(cases: &[(usize, Model, u64)], angular_spread_deg: f64) {
    for &(cells, model, drops) in cases {
        let mut scenario = with_cells(cells);
        scenario.angular_spread_deg = angular_spread_deg;
        let totals = on_threads(1, || measure(&scenario, model, 0..drops));
        let [ours, clarabel, set_up] =
            [totals.ours_s, totals.clarabel_s, totals.set_up_s].map(|s| 1e6 * s / totals.rounds as f64);
        println!(
            "QCQP step, {cells} cells, {model} model: {ours:.1} µs; Clarabel {clarabel:.0} µs (and {set_up:.0} µs of set-up); \
             {:.0} times faster; objectives within {:.0e}",
            clarabel / ours,
            totals.worst_gap
        );
        for (name, seconds) in [("default", totals.whole_s), ("--best", totals.whole_best_s)]
            .iter()
            .filter(|_| (cells, model) == (1, Model::Paper))
        {
            let [ours, clarabel] = [*seconds, totals.clarabel_s].map(|s| 1e3 * s / drops as f64);
            println!(
                "  whole {name} drop: {ours:.3} ms; Clarabel on the default drop's QCQPs {clarabel:.1} ms; 1/{:.0}",
                clarabel / ours
            );
        }
    }
}

/// Clarabel's seconds on one default drop under the exact model, and the rounds that they are for.
pub fn exact_model(seed: u64) -> (f64, usize) {
    let totals = measure(&with_cells(1), Model::Exact, seed..seed + 1);
    (totals.clarabel_s, totals.rounds)
}

fn measure(scenario: &Scenario, model: Model, seeds: Range<u64>) -> Totals {
    let (mut settings, mut totals) = (Settings::default(), Totals::default());
    settings.model = model;
    for seed in seeds.clone() {
        let drop = scenario.draw(seed).unwrap();
        let plan = pilots::schedule(drop.network(), &settings, Key::new(seed)).unwrap();
        let estimates = Estimates::new(&drop, &plan, &settings);
        each_round(&drop, &plan, &settings, |ensemble| {
            ensemble.design();
            for node in
                drop.network().roster().nodes().filter(|&node| !drop.network().roster().users_of(node).is_empty())
            {
                let qcqp = estimates.qcqp(node, ensemble.nodes());
                let conic = Conic::new(&qcqp);
                let (mut solver, set_up_s) = timed(|| conic.set_up());
                let (beams, solve_s) = timed(|| conic.solve(&mut solver));
                let (ours, theirs) = (qcqp.objective(ensemble.nodes()[node.0].beams()), qcqp.objective(&beams));
                (totals.set_up_s, totals.clarabel_s) = (totals.set_up_s + set_up_s, totals.clarabel_s + solve_s);
                totals.worst_gap = totals.worst_gap.max((ours - theirs).abs() / (ours.abs() + 1e-30));
            }
        });
        // As in a sweep, where the code is warm from the drop before and the data is new.
        whole_drop(scenario, &settings, seed + seeds.end);
        totals.whole_s += timed(|| whole_drop(scenario, &settings, seed)).1;
        each_round(&drop, &plan, &settings, |ensemble| {
            totals.ours_s += timed(|| ensemble.design()).1;
            totals.rounds += 1;
        });
        totals.whole_best_s += timed(|| whole_drop(scenario, &Settings::best(), seed)).1;
    }
    assert!(totals.worst_gap < 1e-5, "the objectives disagree by {:e}", totals.worst_gap);
    totals
}

/// Runs Algorithm 2, leaving each round's QCQP step to `design`.
fn each_round(drop: &NetworkDrop, plan: &Plan, settings: &Settings, mut design: impl FnMut(&mut Ensemble<'_>)) {
    let mut ensemble = Ensemble::new(drop, plan, settings, Key(0)).unwrap();
    let mut referee = Referee::new(drop.network(), plan, settings);
    while let Some(order) = referee.order() {
        ensemble.open(&order);
        design(&mut ensemble);
        referee.judge(ensemble.assess());
    }
}
