//! More threads, and more cells.

use std::process::Stdio;
use std::time::Instant;

use hcran::Input;
use hcran_common::network::NetworkDrop;
use hcran_common::{Key, Settings, pilots, rounds};

use crate::support::processes::{Desk, proc_kilobytes, stdout};
use crate::{median, on_threads, timed, with_cells};

/// Real sweeps. Two processes that share nothing show what the machine's second core is worth.
pub fn threads() {
    const DROPS: u32 = 10_000;
    let desk = Desk::new();
    let start = |threads: u32, folder: String| {
        desk.command(&format!("sweep --drops {DROPS} --threads {threads} --out {folder}")).spawn().unwrap()
    };
    let sample = |turn: u32| {
        let rate = |name: &str, threads: u32, processes: u32| {
            let (_, seconds) = timed(|| {
                let children: Vec<_> =
                    (0..processes).map(|process| start(threads, format!("{name}-{turn}-{process}"))).collect();
                children.into_iter().for_each(|child| drop(stdout(child.wait_with_output().unwrap())));
            });
            f64::from(processes * DROPS) / seconds
        };
        [rate("one", 1, 1), rate("two", 2, 1), rate("apart", 1, 2)]
    };
    let samples: Vec<[f64; 3]> = (0..7).map(sample).collect();
    let [one, two] = ["one", "two"].map(|name| std::fs::read(desk.path(&format!("{name}-0-0/drops.csv"))).unwrap());
    assert!(one == two, "the results differ");
    let of = |figure: fn(&[f64; 3]) -> f64| median(samples.iter().map(figure).collect());
    println!(
        "drops per second: {:.0} on one thread, {:.0} on two; {:.2} times, with identical results; two processes: {:.2} times",
        of(|rates| rates[0]),
        of(|rates| rates[1]),
        of(|rates| rates[1] / rates[0]),
        of(|rates| rates[2] / rates[0])
    );
}

/// Seconds for Stage I, for Stage II, and per iteration.
fn stages(drop: &NetworkDrop, settings: &Settings) -> [f64; 3] {
    let seed = drop.seed();
    let (plan, stage1) = timed(|| pilots::schedule(drop.network(), settings, Key::new(seed)).unwrap());
    let mut first_round = None;
    let note_time = || first_round.get_or_insert_with(Instant::now).elapsed().as_secs() > 600;
    let (design, stage2) = timed(|| rounds::solve(drop, &plan, settings, Key::new(seed), note_time).unwrap());
    [stage1, stage2, first_round.unwrap().elapsed().as_secs_f64() / design.trace.len() as f64]
}

pub fn cells() {
    for (name, settings, threads) in
        [("default", Settings::default(), 1), ("default", Settings::default(), 2), ("--best", Settings::best(), 2)]
    {
        let runs: Vec<_> = on_threads(threads, || {
            (0..9)
                .map(|seed| [10, 100].map(|cells| stages(&with_cells(cells).draw(seed).unwrap(), &settings)))
                .collect()
        });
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
        whole_command(&format!("solve --set cells=100 --set coherence=200 --json {flags}"));
    }
}

/// Prints its time and memory, and returns its seconds.
fn whole_command(words: &str) -> f64 {
    let desk = Desk::new();
    let (mut child, mut peak_kb, began) =
        (desk.command(words).stdout(Stdio::null()).spawn().unwrap(), 0, Instant::now());
    while child.try_wait().unwrap().is_none() {
        peak_kb = proc_kilobytes(child.id(), "VmHWM").unwrap_or(peak_kb);
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    println!("hcran {words}: {:.1?}, peak memory {} MB", began.elapsed(), peak_kb / 1000);
    began.elapsed().as_secs_f64()
}

/// From 100 to 1,000 cells with neighbours. The two sizes take turns, so that a slow spell hits both.
pub fn city() {
    let mut settings = Settings::best();
    settings.neighbour_db = Some(10.0);
    for cells_per_pool in [0, 7] {
        let of_seed = |seed: u64| {
            let drops = [100, 1_000].map(|cells| {
                let mut scenario = with_cells(cells);
                scenario.cells_per_pool = cells_per_pool;
                Input::draw(&scenario, seed).unwrap().clustered(&settings).unwrap().into_owned().drop
            });
            Vec::from_iter((0..5).map(|_| drops.each_ref().map(|drop| stages(drop, &settings))))
        };
        let runs: Vec<_> = (0..5).flat_map(of_seed).collect();
        for (stage, name) in [(0, "Stage I"), (2, "a round")] {
            let [small, large] = [0, 1].map(|size| 1e3 * median(runs.iter().map(|run| run[size][stage]).collect()));
            let growth = median(runs.iter().map(|[small, large]| large[stage] / small[stage]).collect());
            println!("cells_per_pool = {cells_per_pool}: {name} {small:.1} ms, then {large:.0} ms; {growth:.1} times");
        }
    }
    let solve = |cells: u32| {
        whole_command(&format!(
            "solve --best --neighbour-db 10 --draws 0 --json --set coherence=200 --set cells={cells}"
        ))
    };
    let growth = (0..5).map(|_| [100, 1_000].map(solve)).map(|[small, large]| large / small).collect();
    println!("a whole solve grows {:.1} times", median(growth));
    solve(10_000);
}
