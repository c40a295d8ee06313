//! Nodes with many subcarriers and more antennas than users, which design in the users' space.

use hcran::Input;

use crate::bundles::wideband;
use crate::checks::assert_same_numbers;
use crate::engine::{channels, options, stepped, weights};
use crate::support::processes::Desk;

/// The last vector of its subcarriers is not full.
fn wide(seed: u64, keys: &str) -> Input {
    wideband(seed, &format!("slots=25 rrh_antennas=8 mbs_antennas=16 coherence=200 {keys}"), 11)
}

#[test]
fn the_engine_has_the_weights_of_solve_on_any_number_of_threads() {
    for (seed, (keys, words)) in (0..).zip([
        ("", "best+known+rzf+all"),
        ("", "best+mmse"),
        ("", "best+tracking+known+all"),
        ("noise_dbm=-160", "best+tracking+known+all"),
        ("sound_every=3 csi_delay=1", "best+tracking+proportional-fair+strongest"),
        ("cells=2", "best+tracking+neighbour_db=10"),
    ]) {
        let (input, options) = (wide(seed, keys), options(words));
        let result = hcran::solve(&input, &options).unwrap();
        assert!(result.sites.iter().all(|site| site.power_w.unwrap() <= site.max_power_w * (1.0 + 1e-9)), "{words}");
        for threads in [1, 3] {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            let stepped = pool.install(|| stepped(&input, &options, &channels(&input)));
            assert!(stepped.concat() == weights(&result), "{words} on {threads} threads");
        }
    }
}

#[test]
fn tracking_keeps_the_rate_of_whole_designs_and_beats_rzf() {
    for seed in 0..3 {
        let input = wide(seed, "");
        let [tracking, whole, rzf] = ["tracking", "priced", "rzf"].map(|words| {
            let result = hcran::solve(&input, &options(&format!("best+known+all+{words}"))).unwrap();
            result.slots.last().unwrap().sum_se_realised.unwrap()
        });
        assert!(tracking > 0.98 * whole && tracking > rzf, "{tracking}, {whole}, {rzf}");
    }
}

#[test]
fn run_equals_solve() {
    let desk = Desk::new();
    hcran_files::write_drop(&desk.path("drop.npz"), &wide(0, "").drop).unwrap();
    for (flags, more) in [("--csi known", ""), ("--backhaul-delay 2ms", "--fronthaul")] {
        let flags = format!("drop.npz --best --protocol tracking --clusters all {flags}");
        let [run, solve] =
            [&format!("run --timeout 60s {more}"), "solve"].map(|command| desk.json(&format!("{command} {flags}")));
        assert_same_numbers(&run, &solve);
        assert_eq!(run["slots"], solve["slots"]);
    }
}
