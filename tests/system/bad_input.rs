//! Bad input gets status 2 and its cause. Odd but ordinary input works.

use serde_json::{Value, json};

use crate::checks::{assert_same_numbers, column, numbers, project, read_json};
use crate::support::processes::Desk;

/// Writes the three-user case as `drop.json`, with the value at each JSON pointer replaced or added.
fn write_tiny(desk: &Desk, changes: &[(&str, Value)]) {
    let mut drop = read_json(&project("tests/cases/tiny.json"));
    for (pointer, value) in changes {
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        match drop.pointer_mut(parent).unwrap() {
            Value::Array(list) => list[key.parse::<usize>().unwrap()] = value.clone(),
            object => object[key] = value.clone(),
        }
    }
    desk.write("drop.json", drop.to_string());
}

#[test]
fn a_bad_drop_is_refused_with_the_file_the_field_and_what_was_expected() {
    let faults: &[(&str, Value, &[&str])] = &[
        ("/format", json!("hcran-drop/9"), &["format", "hcran-drop/9", "hcran-drop/1"]),
        ("/coherance", json!(50), &["coherance", "did you mean `coherence`"]),
        ("/sites/1/antenas", json!(2), &["sites[1]", "did you mean `antennas`"]),
        ("/Pilots", json!(3), &["pilots", "two values"]),
        ("/pilots", json!(50), &["τ = 50", "T = 50"]),
        ("/pilots", json!(2.5), &["pilots", "2.5", "whole number"]),
        ("/noise_dbm", json!(1e300), &["noise_dbm", "1e300", "-250"]),
        ("/noise_dbm", Value::Null, &["noise_dbm", "required"]),
        ("/users", json!([]), &["number of users", "found 0"]),
        ("/sites/0/kind", json!("pico"), &["sites[0].kind", "pico", "rrh"]),
        ("/sites/0/antennas", json!(1_000_000_000_000_u64), &["sites[0].antennas", "1024"]),
        ("/sites/0/gain_db", json!([-90, -90]), &["sites[0].gain_db", "2 entries", "3, one per user"]),
        ("/sites/0/gain_db/1", json!("loud"), &["sites[0].gain_db[1]", "loud"]),
        ("/sites/0/gain_db/1", json!(95), &["sites[0].gain_db[1]", "95"]),
        ("/sites/0/channel/2", json!([[0, 0]]), &["sites[0].channel[2]", "1 entries", "2, one per antenna"]),
        ("/sites/0/channel/2/1", json!([0, 0, 0]), &["sites[0].channel[2][1]", "[re, im]"]),
        ("/sites/0/channel/2/1", json!([1e200, 0]), &["sites[0].channel[2][1]", "1e200"]),
        ("/sites/0/pilot_noise", json!([[[0, 0], [0, 0]]]), &["sites[0].pilot_noise", "1 rows", "τ = 2"]),
        ("/users/0/serving", json!([2, 0]), &["users[0].serving", "ascending"]),
        ("/users/0/serving", json!([0, 3]), &["users[0].serving", "one MBS alone"]),
        ("/users/0/serving", json!([9]), &["users[0].serving", "below 4"]),
        ("/users/2/serving", json!([2]), &["users[2].pilot", "users[0].pilot", "site 2"]),
        ("/users/0/pilot", json!(7), &["users[0].pilot", "7", "τ = 2"]),
        ("/users/0/weight", json!(-1), &["users[0].weight", "-1"]),
    ];
    let desk = Desk::new();
    for (pointer, value, words) in faults {
        write_tiny(&desk, &[(pointer, value.clone())]);
        for command in ["solve", "run"] {
            desk.refuses(&format!("{command} drop.json --out result.json"), &[&["drop.json"], *words].concat());
        }
    }
    write_tiny(&desk, &[]);
    let text = desk.read("drop.json");
    for (broken, words) in [
        (text.replace("-107.702286", "NaN"), ["sites[0].gain_db[0]", "finite"]),
        (text[..900].to_owned(), ["sites[", "end of the file"]),
    ] {
        desk.write("drop.json", broken);
        desk.refuses("solve drop.json", &words);
    }
    assert!(!desk.path("result.json").exists());
}

#[test]
fn a_bad_scenario_or_flag_is_refused() {
    let desk = Desk::new();
    for (text, words) in [
        ("user = 4", &["s.toml", "did you mean `users`"][..]),
        ("users = -3", &["users", "-3", "whole number"]),
        ("cover_m = nan", &["cover_m", "NaN"]),
        ("\nloss_exponent = 3,7", &["line 2", "3,7"]),
        ("users = 3\nUSERS = 4", &["two values"]),
        ("inner_radius_m = 600", &["inner_radius_m", "600", "500"]),
        ("users = 10000\nrrhs = 20000", &["users × sites", "50000000"]),
        ("cells = 1000\nusers = 10000", &["number of users", "10000000"]),
        ("rrhs = 0\nusers = 60", &["τ = 60", "T = 50"]),
    ] {
        desk.write("s.toml", text);
        desk.refuses("solve s.toml", words);
    }
    desk.refuses("solve missing.json", &["missing.json", "cannot read"]);
    desk.refuses("solve --set pilot=3", &["--set", "did you mean `pilots`"]);
    desk.refuses("solve --rrh-antennas 2", &["--set rrh_antennas=VALUE"]);
    desk.refuses("solve --rho NaN", &["rho", "NaN"]);
    desk.refuses("run --timeout 0s", &["timeout"]);
    desk.refuses("schedule --set users=45 --set coherence=99 --scheduler exhaustive", &["exhaustive", "too large"]);
    write_tiny(&desk, &[]);
    desk.refuses("solve drop.json --set users=3", &["`users`", "a drop fixes"]);
    desk.refuses("coordinator drop.json --bbu-pool http://127.0.0.1:1", &["hcran split"]);
}

#[test]
fn ordinary_oddities_work_over_grpc() {
    let silent = json!([[0, 0], [0, 0]]);
    let oddities: &[(&[(&str, Value)], usize)] = &[
        (&[("/sites/3/kind", json!("rrh"))], 0),
        (&[("/users/2/serving", json!([]))], 1),
        (&[("/users/1/serving", json!([]))], 1),
        (&[("/users/0/serving", json!([])), ("/users/1/serving", json!([])), ("/users/2/serving", json!([]))], 3),
        (&[("/sites/0/gain_db/0", Value::Null), ("/sites/0/channel/0", silent.clone())], 0),
        (&[("/sites/1/gain_db/2", Value::Null), ("/sites/1/channel/2", silent)], 1),
    ];
    let desk = Desk::new();
    for ((changes, without_rate), flags) in
        oddities.iter().flat_map(|oddity| ["", "--best", "--csi perfect", "--fronthaul"].map(|flags| (oddity, flags)))
    {
        write_tiny(&desk, changes);
        let result = desk.json(&format!("run drop.json {flags} --report page.html --export w.npz"));
        assert_same_numbers(&result, &desk.json(&format!("solve drop.json {}", flags.replace("--fronthaul", ""))));
        for field in ["se_bound", "se_sampled", "se_realised"] {
            assert_eq!(
                numbers(&column(&result["users"], field)).iter().filter(|&&se| se == 0.0).count(),
                *without_rate,
                "{changes:?} {flags}"
            );
        }
    }
    let crowded = desk.json("run --set rrhs=0 --set mbs_antennas=2");
    assert!(crowded["pilots"] == 10 && crowded["sum_se_bound"].as_f64() > Some(1.0));
}

#[test]
fn respelled_files_give_the_clean_result() {
    let desk = Desk::new();
    let utf16 = |text: &str| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    desk.write("s.TOML", utf16("# réseau\r\nUsers = 6.0\r\n\r\nCOVER_M = \"150\"\r\n"));
    assert_same_numbers(&desk.json("solve s.TOML"), &desk.json("solve --set users=6 --set cover_m=150"));

    write_tiny(&desk, &[]);
    let clean = desk.json("solve drop.json");
    write_tiny(&desk, &[("/pilots", json!(2.0)), ("/users/1/serving", json!(3)), ("/users/0/weight", Value::Null)]);
    desk.write(
        "other.json",
        utf16(&desk.read("drop.json").to_uppercase().replace("NULL", "null").replace(',', ",\r\n")),
    );
    assert_same_numbers(&desk.json("solve other.json"), &clean);
}
