//! Work ends, on good beams, and the result says why.

use std::io::{BufRead, BufReader};

use hcran_common::C64;
use hcran_common::network::{GivenChannels, Network, NetworkDrop, Site, SiteKind, User};
use serde_json::Value;

use crate::checks::{assert_same_numbers, column, method, numbers, scenario, solve};
use crate::support::processes::{Desk, stdout, wait_until};

/// Ten users who share all 120 RRHs: one round takes long.
const LARGE_CLUSTERS: &str = "--set cover_m=1000 --set users_per_rrh=10 --set rrhs=120 --draws 0";

/// The result of a command that must end by itself.
fn ended(desk: &Desk, words: &str) -> Value {
    let mut child = Killed(desk.command(&format!("{words} --out result.json")).spawn().unwrap());
    wait_until("it ends", || child.0.try_wait().unwrap().is_some());
    serde_json::from_str(&desk.read("result.json")).unwrap()
}

struct Killed(std::process::Child);

impl Drop for Killed {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

#[test]
fn best_serves_one_of_two_users_with_one_channel() {
    let desk = Desk::new();
    desk.fetch("tests/inputs/duplicate-users/twins.npy", "twins.npy");
    desk.ok("import --rrh twins.npy --layout site,antenna,user --conjugate no --out drop.json");
    let [run, solve] = ["run", "solve"].map(|command| desk.json(&format!("{command} drop.json --best --csi perfect")));
    assert_same_numbers(&run, &solve);
    assert!((numbers(&solve["sum_se_bound"])[0] - 17.02).abs() < 0.005);
}

#[test]
fn copies_of_a_user_cost_best_nothing_however_they_are_turned_or_blurred() {
    for (seed, sites, copies, blur) in (0..6).flat_map(|seed| {
        [(1, 2, 0.0), (1, 3, 0.0), (3, 2, 0.0), (2, 4, 1e-9), (1, 2, 1e-6), (3, 2, 1e-6)]
            .map(|(k, n, b)| (seed, k, n, b))
    }) {
        // Two users, each `copies` times over.
        let sum_rate = |copies: usize| {
            let network = |users: usize| {
                let site = Site::new(SiteKind::Rrh, 4, 27.0, vec![-95.0; users]);
                Network::new(scenario("").layout(vec![site; sites], vec![User::new((0..sites).collect()); users]))
                    .unwrap()
            };
            let source = NetworkDrop::drawn(network(10), seed);
            let given = |k: usize| {
                let h = source.channel(k);
                let entry = |m: usize, n: usize| (h[m % 2 * 4 + n] + h[(m + 2) * 4 + n] * blur) * C64::cis(m as f64);
                let channel = (0..2 * copies * 4).map(|at| entry(at / 4, at % 4)).collect();
                GivenChannels { channel: Some(channel), pilot_noise: None }
            };
            let drop = NetworkDrop::new(network(2 * copies), (0..sites).map(given).collect(), seed).unwrap();
            let (plan, design) = solve(&drop, &method("best+perfect"), seed);
            design.sum_se_bound() / plan.pre_log(drop.network())
        };
        let (alone, copied) = (sum_rate(1), sum_rate(copies));
        assert!(copied > 0.98 * alone, "seed {seed}, {sites} sites, {copies} copies, blur {blur}: {copied} of {alone}");
    }
}

#[test]
fn an_snr_of_170_db_ends_and_is_not_called_converged() {
    let desk = Desk::new();
    desk.fetch("tests/inputs/sentinel-100/sent.csv", "sent.csv");
    desk.ok("import --rrh sent.csv --unit db --set noise_dbm=-70 --out drop.json");
    let result = ended(&desk, "solve drop.json --best --draws 0");
    assert_eq!((&result["status"], &result["ending"]), (&"iteration-limit".into(), &"inaccurate".into()));
    assert!(result["warnings"][0].as_str().unwrap().contains("did not converge"));
}

#[test]
fn the_refined_scheduler_ends_on_crowded_sites() {
    for keys in ["--set users=1000", "--set users=4000", "--set users=600 --set cover_m=300 --set users_per_rrh=150"] {
        let [psa, refined] = ["psa", "refined"]
            .map(|name| ended(&Desk::new(), &format!("schedule --scheduler {name} {keys} --set coherence=5000")));
        assert!(
            refined["pilots"].as_u64() < psa["pilots"].as_u64()
                || refined["sum_mse"].as_f64() < psa["sum_mse"].as_f64()
        );
    }
}

#[test]
fn a_deadline_inside_the_first_round_gives_feasible_beams_and_their_true_bound() {
    let desk = Desk::new();
    for flags in ["--best", "--model exact"] {
        let [run, solve] =
            ["run", "solve"].map(|name| desk.json(&format!("{name} {flags} {LARGE_CLUSTERS} --deadline 0s")));
        assert_same_numbers(&run, &solve);
        assert_eq!((&run["status"], &run["iterations"]), (&"deadline".into(), &1.into()));
        // Matched filters: no QCQP was solved, and every RRH is at its limit.
        assert_eq!(run["trace"][0]["kkt_residual"], 0.0);
        let [power_w, limit_w] = ["power_w", "max_power_w"].map(|field| numbers(&column(&run["sites"], field)));
        assert!((0..120).all(|k| (power_w[k] / limit_w[k] - 1.0).abs() < 1e-12));
        assert!(run["sum_se_bound"].as_f64() > Some(10.0));
    }
}

#[test]
fn a_later_deadline_never_gives_less() {
    let desk = Desk::new();
    for command in ["run", "solve"] {
        let [at_once, later] = ["0s", "700ms"].map(|deadline| {
            let flags = LARGE_CLUSTERS.replace("120", "40");
            let output =
                desk.command(&format!("{command} --best {flags} --rho 0 --deadline {deadline} --json")).output();
            serde_json::from_str::<Value>(&stdout(output.unwrap())).unwrap()
        });
        assert!(at_once["sum_se_bound"].as_f64() > Some(10.0), "{command}");
        assert!(later["sum_se_bound"].as_f64() >= at_once["sum_se_bound"].as_f64(), "{command}");
    }
}

#[test]
fn long_work_shows_its_progress() {
    let desk = Desk::new();
    for (words, task) in [
        ("solve --draws 10000000 --set users=40", "draws"),
        ("run --rho 0 --max-iterations 100000 --restarts 10000", "rounds"),
        ("sweep --drops 100000000 --threads 1 --out study", "drops"),
    ] {
        let mut child = Killed(desk.command(words).spawn().unwrap());
        let stderr = child.0.stderr.take().unwrap();
        let first_line = std::thread::spawn(|| BufReader::new(stderr).lines().next());
        wait_until("it says something", || first_line.is_finished());
        let line = first_line.join().unwrap().unwrap().unwrap();
        assert!(line.contains("of at most") && line.contains(task), "{line}");
    }
}
