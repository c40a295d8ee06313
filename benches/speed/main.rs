//! Every speed figure, each beside its baseline from the same run: `cargo bench --bench speed [-- PART…]`.

#[path = "../../tests/support/mod.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod support;

mod clarabel;
mod clusters;
mod grpc;
mod moving;
mod scale;
mod slots;

use std::time::Instant;

use hcran_common::network::Scenario;
use hcran_common::rounds::{self, Design};
use hcran_common::{Key, Settings, pilots};

const PARTS: [(&str, fn()); 11] = [
    ("clarabel", clarabel::compare),
    ("covariances", clarabel::with_covariances),
    ("clusters", clusters::growth),
    ("threads", scale::threads),
    ("cells", scale::cells),
    ("city", scale::city),
    ("grpc", grpc::iteration),
    ("delay", grpc::delay),
    ("slot", slots::work),
    ("realtime", slots::real_time),
    ("moving", moving::kept),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, part) in PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name)) {
        println!("\n== {name}");
        part();
    }
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let began = Instant::now();
    (std::hint::black_box(work()), began.elapsed().as_secs_f64())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

/// The paper's scenario, with room in the frame for the pilots of many cells.
fn with_cells(cells: usize) -> Scenario {
    let mut scenario = Scenario::default();
    (scenario.cells, scenario.coherence) = (cells, if cells > 1 { 200 } else { 50 });
    scenario
}

/// Draw, Stage I, training and Stage II.
fn whole_drop(scenario: &Scenario, settings: &Settings, seed: u64) -> Design {
    let drop = scenario.draw(seed).unwrap();
    let plan = pilots::schedule(drop.network(), settings, Key::new(seed)).unwrap();
    rounds::solve(&drop, &plan, settings, Key::new(seed), || false).unwrap()
}
