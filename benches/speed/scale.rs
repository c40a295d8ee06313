//! More threads, and more cells.

use std::time::Instant;

use hcran_common::{Key, Settings, pilots, rounds};
use rayon::prelude::*;

use crate::support::processes::{Desk, proc_kilobytes};
use crate::{median, on_threads, timed, whole_drop, with_cells};

pub fn threads() {
    const DROPS: u64 = 2000;
    let (scenario, settings) = (with_cells(1), Settings::default());
    let sum_se = |seed| whole_drop(&scenario, &settings, seed).sum_se_bound();
    let run = |threads| on_threads(threads, || timed(|| (0..DROPS).into_par_iter().map(sum_se).collect::<Vec<_>>()));
    let pairs: Vec<_> = (0..15).map(|_| (run(1), run(2))).collect();
    assert!(pairs.iter().all(|(one, two)| one.0 == two.0), "the results differ");
    let rate = |seconds: Vec<f64>| DROPS as f64 / median(seconds);
    let (one, two) =
        (rate(pairs.iter().map(|pair| pair.0.1).collect()), rate(pairs.iter().map(|pair| pair.1.1).collect()));
    let ratio = median(pairs.iter().map(|(one, two)| one.1 / two.1).collect());
    println!("drops per second: {one:.0} on one thread, {two:.0} on two; {ratio:.2} times, with identical results");
}

/// Seconds for Stage I, for Stage II, and per iteration.
fn stages(cells: usize, settings: &Settings, seed: u64) -> [f64; 3] {
    let drop = with_cells(cells).draw(seed).unwrap();
    let (plan, stage1) = timed(|| pilots::schedule(drop.network(), settings, Key::new(seed)).unwrap());
    let mut first_round = None;
    let note_time = || first_round.get_or_insert_with(Instant::now).elapsed().as_secs() > 600;
    let (design, stage2) = timed(|| rounds::solve(&drop, &plan, settings, Key::new(seed), note_time).unwrap());
    [stage1, stage2, first_round.unwrap().elapsed().as_secs_f64() / design.trace.len() as f64]
}

pub fn cells() {
    for (name, settings, threads) in
        [("default", Settings::default(), 1), ("default", Settings::default(), 2), ("--best", Settings::best(), 2)]
    {
        let runs: Vec<_> =
            on_threads(threads, || (0..9).map(|seed| [10, 100].map(|cells| stages(cells, &settings, seed))).collect());
        let [small, large] =
            [0, 1].map(|size| [0, 1, 2].map(|stage| 1e3 * median(runs.iter().map(|run| run[size][stage]).collect())));
        println!(
            "{name}, {threads} threads: an iteration takes {:.2} ms at 10 cells and {:.2} ms at 100, {:.1} times; \
             at 100, Stage I {:.0} ms and Stage II {:.0} ms",
            small[2],
            large[2],
            large[2] / small[2],
            large[0],
            large[1]
        );
    }
    for flags in ["", "--best"] {
        let desk = Desk::new();
        let mut command = desk.command(&format!("solve --set cells=100 --set coherence=200 {flags}"));
        let (mut child, mut peak_kb, began) = (command.spawn().unwrap(), 0, Instant::now());
        while child.try_wait().unwrap().is_none() {
            peak_kb = proc_kilobytes(child.id(), "VmHWM").unwrap_or(peak_kb);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        assert!(child.wait().unwrap().success());
        println!(
            "hcran solve {flags} at 100 cells, with 1,000 draws: {:.1?}, peak memory {} MB",
            began.elapsed(),
            peak_kb / 1000
        );
    }
}
