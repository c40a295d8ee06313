//! 10,000 runs against the same nodes, one in twenty abandoned: `cargo bench --bench soak`. It reads Linux's /proc.

#[path = "../tests/support/processes.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod processes;

use std::time::Duration;

use hcran_common::Settings;
use hcran_coordinator::coordinate;
use hcran_files::NetworkFile;
use hcran_proto::GrpcDialer;

use processes::{Desk, job, proc_kilobytes, wait_until};

fn main() {
    let desk = Desk::new();
    desk.ok("split --out parts");
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, "--log-level warn"));
    let file = NetworkFile::read(&desk.path("parts/network.json")).unwrap();
    let mut endless = Settings::default();
    (endless.rho, endless.max_iterations) = (0.0, 100_000);

    println!("  runs  abandoned  memory of each node (kB)  descriptors");
    for run in 1..=10_000 {
        // A runtime per run, so that its connections close as a dead coordinator's would.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let dialer = GrpcDialer::new(None);
        if run % 20 == 0 {
            let cut_short = async {
                tokio::time::timeout(Duration::from_millis(10), coordinate(&file, &job(endless, &nodes, 500), &dialer))
                    .await
            };
            assert!(runtime.block_on(cut_short).is_err());
        } else {
            let settings = if run % 2 == 0 { Settings::default() } else { Settings::best() };
            runtime.block_on(coordinate(&file, &job(settings, &nodes, 10_000), &dialer)).unwrap();
        }
        drop(runtime);
        if run % 1000 == 0 {
            wait_until("every run is freed", || nodes.iter().all(|node| node.metric("hcran_open_runs") == 0));
            let pids = nodes.each_ref().map(|node| node.child.id());
            let memory_kb = pids.map(|pid| proc_kilobytes(pid, "VmRSS").unwrap());
            let descriptors = pids.map(|pid| std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count());
            let abandoned = nodes[0].metric("hcran_closed_runs_total{end=\"abandoned\"}");
            println!("{run:>6}  {abandoned:>9}  {:<24}  {descriptors:?}", format!("{memory_kb:?}"));
        }
    }
}
