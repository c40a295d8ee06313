//! Slots and subcarriers in one process: fading, users' arrays, and what each protocol keeps of the SE.

use serde_json::{Value, json};

use crate::checks::{assert_close, column, mean_of, numbers, read_json};
use crate::support::processes::Desk;

const TRACKING: &str = "--best --protocol tracking --draws 0";
const MUNICH: &str = "import --rrh munich/radio_heads.npz --mbs munich/macro.npz --layout sionna";

fn per_slot(result: &Value, field: &str) -> Vec<f64> {
    numbers(&column(&result["slots"], field))
}

#[test]
fn the_first_slot_is_the_drop_of_one_slot_and_later_ones_are_new() {
    let desk = Desk::new();
    for flags in ["", "--best", "--csi perfect"] {
        let [one, many] =
            [1, 3].map(|slots| desk.json(&format!("solve {flags} --set slots={slots} --set speed_kmh=90")));
        assert_eq!(one["users"], desk.json(&format!("solve {flags}"))["users"]);
        assert!(one["slots"].is_null());
        for field in ["sum_se_bound", "sum_se_realised"] {
            let se = per_slot(&many, field);
            assert_close(&se[..1], &numbers(&one[field]), 1e-9, field);
            assert_close(&[se.iter().sum::<f64>() / 3.0], &numbers(&many[field]), 1e-12, "the mean");
            assert!(se[1] != se[0] && se[2] != se[1]);
        }
    }
}

#[test]
fn tracking_keeps_the_se_of_converged_beams_on_a_five_hundredth_of_the_bytes() {
    let desk = Desk::new();
    let sweep = "sweep --set slots=400 --vary speed_kmh=3,120 --drops 10";
    let ideal = desk.json(&format!("{sweep} --best --out ideal"));
    let tracking = desk.json(&format!("{sweep} --vary backhaul_delay_ms=5,30 --scheme best+tracking --out tracking"));
    let design_bytes = mean_of(&desk.json("sweep --drops 10 --out paper"), "paper", "backhaul_bytes", json!([]));
    for (speed, delay) in [(3.0, 5.0), (3.0, 30.0), (120.0, 5.0), (120.0, 30.0)] {
        let ours = |metric| mean_of(&tracking, "best+tracking", metric, json!([speed, delay]));
        let share = ours("settled_se_realised") / mean_of(&ideal, "best", "settled_se_realised", json!([speed]));
        assert!((0.98..1.02).contains(&share), "{speed} km/h, {delay} ms: {share}");
        assert!(500.0 * ours("backhaul_bytes_per_slot") <= design_bytes);
    }
}

#[test]
fn a_round_costs_two_delays_and_its_beams_meet_the_channel_of_then() {
    let desk = Desk::new();
    for flags in ["", "--best"] {
        let rounds = &desk.json(&format!("solve {flags}"))["iterations"];
        let solve = |more: &str| desk.json(&format!("solve {flags} --set slots=20 --draws 0 {more}"));
        // 4.1 ms are 9 slots.
        let (prompt, late) = (solve(""), solve("--backhaul-delay 4.1ms"));
        assert_eq!((&prompt["slots"][7]["ready_slot"], &late["timeline"]["delay_slots"]), (&json!(7), &json!(9)));
        assert_eq!(late["slots"][0]["ready_slot"], 2 * 9 * rounds.as_u64().unwrap());
        assert_eq!(column(&late["users"], "beam"), column(&prompt["users"], "beam"));
        assert!(late["sum_se_realised"].as_f64().unwrap() < 0.75 * prompt["sum_se_realised"].as_f64().unwrap());

        let [prompt, late] = ["", "--backhaul-delay 30ms"].map(|delay| solve(&format!("--set speed_kmh=0 {delay}")));
        assert_close(&per_slot(&late, "sum_se_realised"), &per_slot(&prompt, "sum_se_realised"), 1e-9, "standing");
    }
}

#[test]
fn a_change_at_one_node_reaches_the_other_exactly_the_delay_after_its_next_message() {
    let desk = Desk::new();
    desk.ok("drop --out drop.json");
    let mut drop = read_json(&desk.path("drop.json"));
    drop["slots"] = json!(30);
    let channel = drop["sites"][25].as_object_mut().unwrap().remove("channel").unwrap();
    let mut swapped = channel.clone();
    swapped.as_array_mut().unwrap().reverse();
    let mut beams = |changes_in: usize, flags: &str| {
        drop["sites"][25]["series"] =
            (0..30).map(|slot| json!([if slot < changes_in { &channel } else { &swapped }])).collect();
        desk.write("drop.json", drop.to_string());
        desk.ok(&format!("solve drop.json {TRACKING} {flags} --export w.csv"));
        desk.read("w.csv")
    };
    // The MBS's channels change in slot 6.
    for (flags, heard_in) in [
        ("--exchange-every 1", 7),
        ("--exchange-every 1 --backhaul-delay 5ms", 16),
        ("--exchange-every 4 --backhaul-delay 2.2ms", 13),
    ] {
        let [steady, changed] = [30, 6].map(|slot| beams(slot, flags));
        let first_change = |at_the_mbs: bool| {
            let differing = steady.lines().zip(changed.lines()).filter(|(a, b)| a != b);
            let mut cells = differing.map(|(line, _)| line.split(',').collect::<Vec<_>>());
            cells.find(|cells| (cells[2] == "25") == at_the_mbs).map(|cells| cells[0].parse::<usize>().unwrap())
        };
        assert_eq!((first_change(true), first_change(false)), (Some(6), Some(heard_in)), "{flags}");
    }
}

#[test]
fn fairness_is_over_the_average_rate_so_two_users_take_turns_on_their_peaks() {
    let desk = Desk::new();
    let slot = |slot: usize| json!([([0, 1].map(|user| [[if slot % 2 == user { 1e-5 } else { 2e-6 }, 0.0]]))]);
    let series: Value = (0..400).map(slot).collect();
    let drop = json!({
        "format": "hcran-drop/1", "coherence": 50, "pilots": 2, "noise_dbm": -100, "slots": 400,
        "pilot_power_dbm": {"rue": 17, "bue": 20},
        "sites": [{"kind": "mbs", "antennas": 1, "max_power_dbm": 30, "gain_db": [-103, -103], "series": series}],
        "users": [{"serving": [0]}, {"serving": [0]}],
    });
    desk.write("drop.json", drop.to_string());
    let [in_each_slot, on_average] = ["--best", TRACKING].map(|flags| {
        let result = desk.json(&format!("solve drop.json {flags} --objective proportional-fair"));
        numbers(&column(&result["users"], "se_realised"))
    });
    // Served at once from one antenna, the two cannot both have an SINR above 1.
    assert!(in_each_slot.iter().all(|&se| se < 1.0) && on_average.iter().all(|&se| se > 3.0));
}

#[test]
fn fair_tracking_comes_near_the_fair_optimum_of_each_slot() {
    let desk = Desk::new();
    let utility = |flags: &str, seed: u64| {
        let result = desk.json(&format!("solve {flags} --seed {seed} --set slots=400 --set speed_kmh=120 --draws 0"));
        (numbers(&column(&result["users"], "se_bound")).iter().map(|se| se.ln()).sum::<f64>() / 10.0).exp()
    };
    for seed in 0..3 {
        let fair = "--best --objective proportional-fair";
        assert!(utility(&format!("{fair} --protocol tracking"), seed) > 0.98 * utility(fair, seed));
    }
}

#[test]
fn a_binary_drop_is_the_same_drop() {
    let desk = Desk::new();
    for (keys, flags) in [("", "--best"), ("--set slots=5 --set speed_kmh=60", TRACKING)] {
        let expected = desk.json(&format!("solve {keys} {flags} --seed 4"));
        for name in ["drop.json", "drop.npz"] {
            desk.ok(&format!("drop {keys} --seed 4 --out {name}"));
            for command in ["solve", "run"] {
                let result = desk.json(&format!("{command} {name} {flags} --seed 4"));
                assert_eq!((&result["users"], &result["slots"]), (&expected["users"], &expected["slots"]), "{name}");
            }
            assert_eq!(
                desk.json(&format!("schedule {name} --scheduler refined --seed 4"))["sum_mse"],
                expected["sum_mse"]
            );
        }
    }
    let bytes = std::fs::read(desk.path("drop.npz")).unwrap();
    desk.write("cut.npz", &bytes[..bytes.len() / 2]);
    desk.refuses("solve cut.npz", &["cut.npz"]);
    let mut flipped = bytes.clone();
    flipped[bytes.len() / 2] ^= 1;
    desk.write("flipped.npz", flipped);
    desk.refuses("solve flipped.npz", &["flipped.npz"]);
    desk.fetch("examples/munich/macro.npz", "macro.npz");
    desk.refuses("solve macro.npz", &["macro.npz", "import"]);
}

#[test]
fn all_subcarriers_of_an_array_have_their_own_channels_and_beams() {
    let desk = Desk::new();
    desk.fetch("examples/munich", "munich");
    desk.ok(&format!("{MUNICH} --subcarrier all --realisation all --out all.npz"));
    let flags = "--best --csi perfect --draws 0";
    let all = desk.json(&format!("solve all.npz {flags} --export w.csv"));
    let subcarriers = all["timeline"]["subcarriers"].as_u64().unwrap() as usize;
    let alone = |subcarrier: usize| {
        desk.ok(&format!("{MUNICH} --subcarrier {subcarrier} --out one.json"));
        let result = desk.json(&format!("solve one.json {flags} --export one.csv"));
        let (text, prefix) = (desk.read("w.csv"), format!("0,{subcarrier},"));
        assert!(text.lines().filter_map(|line| line.strip_prefix(&prefix)).eq(desk.read("one.csv").lines().skip(1)));
        result["sum_se_realised"].as_f64().unwrap() / subcarriers as f64
    };
    assert!(subcarriers > 1);
    assert_close(&[(0..subcarriers).map(alone).sum()], &numbers(&all["sum_se_realised"]), 1e-12, "the mean");

    for command in ["run", "run --fronthaul"] {
        let [run, solve] = [command, "solve"].map(|command| desk.json(&format!("{command} all.npz {TRACKING}")));
        assert_eq!((&run["users"], &run["slots"]), (&solve["users"], &solve["slots"]));
    }
}

#[test]
fn what_makes_no_sense_with_slots_is_refused_with_the_reason() {
    let desk = Desk::new();
    desk.refuses("run --set slots=2", &["--protocol tracking", "solve"]);
    desk.refuses("run --realtime", &["--realtime", "--protocol tracking"]);
    desk.refuses("solve --exchange-every 5", &["--exchange-every", "tracking"]);
    desk.refuses("solve --protocol tracking --exchange-every 0", &["--exchange-every"]);
    desk.refuses("solve --protocol tracking --restarts 2", &["--restarts", "tracking"]);
    desk.refuses("solve --set slots=0", &["slots"]);
    desk.refuses("solve --set slots=1e9", &["slots", "10000000"]);
    desk.refuses("solve --set slots=2 --set speed_kmh=-1", &["speed_kmh"]);
    desk.refuses("solve --set slots=1000000 --protocol tracking --export w.npz", &["slots × subcarriers"]);
    desk.refuses("sweep --vary speed_kmh=3,120 --out study", &["speed_kmh", "--set slots"]);
    desk.refuses("sweep --vary slots=1,4 --backhaul-delay 5ms --out study", &["delay", "one slot"]);
    desk.refuses("sweep --set slots=4 --stage1-only --backhaul-delay 5ms --out study", &["delay", "Stage I"]);
    desk.ok("solve --set slots=2 --out result.json");
    desk.refuses("export result.json --out w.npz", &["--export"]);
    desk.fetch("examples/gains.csv", "gains.csv");
    desk.refuses("import --rrh gains.csv --realisation all --out d.json", &["--set slots"]);
}

#[test]
fn what_has_no_effect_gets_a_warning() {
    let desk = Desk::new();
    for (command, word) in [("solve --set speed_kmh=100", "speed_kmh"), ("run --protocol tracking", "more slots")] {
        assert!(desk.json(command)["warnings"][0].as_str().unwrap().contains(word), "{command}");
    }
    assert!(desk.json("run --protocol tracking --set slots=9 --set speed_kmh=100")["warnings"].is_null());
}

#[test]
fn a_sweep_shows_every_scheme_and_point_whether_or_not_it_has_slots() {
    let desk = Desk::new();
    for (name, flags) in [("a", "--scheme best+tracking,best"), ("b", "--best --vary slots=1,4")] {
        let shown = desk.ok(&format!("sweep {flags} --drops 2 --out {name}"));
        assert_eq!(shown.lines().filter(|line| line.contains("best")).count(), 2, "{shown}");
    }
}

#[test]
fn the_report_shows_the_se_over_time() {
    let desk = Desk::new();
    desk.ok(&format!("run {TRACKING} --set slots=50 --out result.json"));
    desk.ok("report result.json --out page.html");
    let page = desk.read("page.html");
    assert!(["SE over time", "Time (ms)", "news"].iter().all(|words| page.contains(words)));
    assert!(!page.contains("does not have them"));
}

#[test]
fn a_table_of_gains_beside_arrays_fades_at_the_given_speed_and_says_so() {
    let desk = Desk::new();
    desk.fetch("examples/munich", "munich");
    desk.write("macro.csv", ["-95"; 12].join(","));
    let import = "import --rrh munich/radio_heads.npz --layout sionna --subcarrier all --set speed_kmh=90 --out d.npz";
    assert!(desk.json(&format!("{import} --mbs macro.csv"))["warnings"].to_string().contains("90 km/h"));
    desk.ok(import);
    assert!(desk.json("solve d.npz --draws 0")["warnings"].to_string().contains("no effect"));
}

#[test]
fn the_threads_that_share_a_stack_of_slots_change_no_number() {
    let desk = Desk::new();
    let [one, three] = [1, 3].map(|threads| {
        desk.json(&format!(
            "solve --best --set slots=500 --set users=4 --set speed_kmh=60 --backhaul-delay 1ms --threads {threads}"
        ))
    });
    assert_eq!(one["slots"].as_array().unwrap().len(), 500);
    assert!(["slots", "users", "sites", "iterations"].iter().all(|field| one[field] == three[field]));
}
