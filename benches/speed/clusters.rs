//! Large clusters under `--best`, on one thread.

use hcran_common::network::Scenario;
use hcran_common::{Beams, Settings};

use crate::{median, on_threads, timed, whole_drop};

/// Every RRH serves its 10 nearest users, however far.
fn scenario(users: usize, rrhs: usize) -> Scenario {
    let mut scenario = Scenario::default();
    (scenario.users, scenario.rrhs, scenario.coherence) = (users, rrhs, 200);
    (scenario.cover_m, scenario.users_per_rrh) = (1_000.0, 10);
    scenario
}

/// The mean milliseconds of a whole drop for each of the `cases`, which take turns. A drop counts with the median of three.
fn milliseconds<const N: usize>(cases: [(Scenario, Settings); N], drops: u64) -> [f64; N] {
    let mut means = [0.0; N];
    for seed in 0..drops {
        for (mean, (scenario, settings)) in means.iter_mut().zip(&cases) {
            let seconds = (0..3).map(|_| timed(|| whole_drop(scenario, settings, seed)).1);
            *mean += 1e3 * median(seconds.collect()) / drops as f64;
        }
    }
    means
}

pub fn growth() {
    let [small, large, larger] =
        on_threads(1, || milliseconds([12, 120, 250].map(|rrhs| (scenario(10, rrhs), Settings::best())), 30));
    println!(
        "10 users on every RRH: {small:.2} ms with 12 RRHs, {large:.1} ms with 120 ({:.1} times), {larger:.1} ms with 250",
        large / small
    );
    let mut mmse = Settings::best();
    mmse.beams = Beams::Mmse;
    let [best, mmse] =
        on_threads(1, || milliseconds([Settings::best(), mmse].map(|settings| (scenario(40, 100), settings)), 10));
    println!(
        "40 users on 25 of 100 RRHs each: {best:.0} ms; with --beams mmse {mmse:.0} ms, {:.1} times less",
        best / mmse
    );
}
