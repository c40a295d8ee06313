//! Real processes on loopback.

use std::process::Command;

use hcran_common::Settings;
use hcran_coordinator::coordinate;
use hcran_files::NetworkFile;
use hcran_proto::{Dialer, GrpcDialer, Role, server};

use crate::median;
use crate::support::processes::{Desk, job};

/// An iteration is four messages in sequence: the order, two signals and the report. With a call for each of the first
/// three it would take at least three empty calls, which here are health checks on the same nodes.
pub fn iteration() {
    const CALLS: u32 = 300;
    let desk = Desk::new();
    desk.ok("split --out parts");
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, "--log-level warn"));
    let (file, dialer) = (NetworkFile::read(&desk.path("parts/network.json")).unwrap(), GrpcDialer::new(None));
    let mut settings = Settings::default();
    (settings.rho, settings.max_iterations) = (0.0, CALLS / 3);
    let job = job(settings, &nodes, 10_000);

    let sample = async || {
        let (wires, began) =
            (nodes.each_ref().map(|node| dialer.dial(&node.url, Role::Mbs).unwrap()), std::time::Instant::now());
        for wire in wires.iter().cycle().take(CALLS as usize) {
            server::check_health(wire.clone()).await.unwrap();
        }
        let empty_s = 3.0 * began.elapsed().as_secs_f64() / f64::from(CALLS);
        let (outcome, _) = coordinate(&file, &job, &dialer).await.unwrap();
        [empty_s, outcome.seconds.rounds.unwrap() / outcome.iterations.unwrap() as f64]
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let measure = |placement: &str| {
        let samples: Vec<[f64; 2]> = (0..41).map(|_| runtime.block_on(sample())).collect();
        let [empty, real] = [0, 1].map(|side| 1e6 * median(samples.iter().map(|sample| sample[side]).collect()));
        let ratio = median(samples.iter().map(|[empty, real]| real / empty).collect());
        println!(
            "{placement}: an iteration {real:.0} µs; three empty calls in sequence {empty:.0} µs; {ratio:.2} times"
        );
    };
    measure("placed by the kernel");
    // An iteration has eight messages, two at a time. They overlap only if the nodes do not take turns on one core.
    let pin = |core: usize| {
        Command::new("taskset").args(["-acp", &core.to_string(), &nodes[core].child.id().to_string()]).output()
    };
    if (0..2).all(|core| pin(core).is_ok_and(|output| output.status.success())) {
        measure("each node on its own core");
    }
}

/// The time of Stage II over gRPC, as a mean over default drops.
pub fn delay() {
    const DROPS: u32 = 20;
    let desk = Desk::new();
    for flags in ["--protocol paper", "--protocol priced", "--best"] {
        let at = |delay_ms: u32| {
            let results = (0..DROPS)
                .map(|seed| desk.json(&format!("run {flags} --seed {seed} --draws 0 --backhaul-delay {delay_ms}ms")));
            let seconds: f64 = results.map(|result| result["seconds"]["stage2"].as_f64().unwrap()).sum();
            format!("{:.1} ms at {delay_ms} ms", 1e3 * seconds / f64::from(DROPS))
        };
        println!("{flags}: {}", [0, 5, 30].map(at).join(", "));
    }
}
