//! Users' arrays in, and weights out. `.ci/test_arrays.py` does the same against NumPy, SciPy and h5py.

use hcran_common::C64;
use hcran_interop::arrays::{Array, ArrayFile, MOST_NESTING};

use crate::checks::{assert_close, column, numbers, read_json};
use crate::support::processes::Desk;

fn array(desk: &Desk, file: &str, name: &str) -> Array {
    ArrayFile::open(&desk.path(file)).unwrap().read(Some(name)).unwrap()
}

/// A complex128 `.npy` file whose entry number n is (n + 1)(1 + 2i)·10⁻⁶.
fn npy(shape: &[usize], fortran: bool, entries: usize) -> Vec<u8> {
    let (order, shape) =
        (if fortran { "True" } else { "False" }, shape.iter().map(|length| format!("{length},")).collect::<String>());
    let header = format!("{:117}\n", format!("{{'descr': '<c16', 'fortran_order': {order}, 'shape': ({shape}), }}"));
    let values = (1..=entries).flat_map(|n| [n as f64 * 1e-6, n as f64 * 2e-6]).flat_map(f64::to_le_bytes);
    b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(header.bytes()).chain(values).collect()
}

#[test]
fn exported_weights_on_the_original_arrays_give_the_realised_se() {
    let desk = Desk::new();
    desk.fetch("examples/munich", "munich");
    let said = desk.ok(
        "import --rrh munich/radio_heads.npz --mbs munich/macro.npz:h --layout sionna --subcarrier 2 --out drop.json",
    );
    assert!(
        ["sizes: 12 users", "gains:", "dead links:", "unserved", "positions"].iter().all(|word| said.contains(word)),
        "{said}"
    );
    let result = desk.json("solve drop.json --best --export w.npz --export w.mat --export w.csv");
    let (weights, channels) = (
        array(&desk, "w.npz", "w"),
        ["radio_heads", "macro"].map(|name| array(&desk, &format!("munich/{name}.npz"), "h")),
    );
    assert_eq!(weights, array(&desk, "w.mat", "w"));
    let first_row: Vec<f64> =
        desk.read("w.csv").lines().nth(1).unwrap().split(',').skip(2).map(|cell| cell.parse().unwrap()).collect();
    assert_eq!(first_row, (0..12).flat_map(|m| weights.get(&[0, m])).flat_map(|w| [w.re, w.im]).collect::<Vec<_>>());

    let se = |m: usize| {
        let entries = |h: &Array| {
            (0..h.shape()[2] * h.shape()[3])
                .map(|n| h.get(&[m, 0, n / h.shape()[3], n % h.shape()[3], 0, 2]).unwrap())
                .collect::<Vec<_>>()
        };
        let row: Vec<C64> = channels.iter().flat_map(entries).collect();
        let power_w =
            |i: usize| row.iter().enumerate().map(|(n, h)| h * weights.get(&[n, i]).unwrap()).sum::<C64>().norm_sqr();
        let sinr = power_w(m) / (1e-13 + (0..12).filter(|&i| i != m).map(power_w).sum::<f64>());
        (1.0 - result["pilots"].as_f64().unwrap() / 50.0) * (1.0 + sinr).log2()
    };
    assert_close(
        &(0..12).map(se).collect::<Vec<_>>(),
        &numbers(&column(&result["users"], "se_realised")),
        1e-9,
        "realised SE",
    );

    let drop = read_json(&desk.path("drop.json"));
    for (m, user) in drop["users"].as_array().unwrap().iter().enumerate() {
        assert!(
            numbers(&user["serving"]).iter().all(|&k| drop["sites"][k as usize]["gain_db"][m].as_f64() >= Some(-140.0)),
            "a dead link serves"
        );
    }
}

#[test]
fn each_layout_takes_the_right_entry_and_convention() {
    let desk = Desk::new();
    // The entry number and the factor expected at site 1, user 2, antenna 1.
    let layouts = [
        (&[3, 1, 2, 2, 1, 2][..], false, "--rrh h.npy --layout sionna --subcarrier 1", 24.0, [1.0, -1.0]),
        (&[2, 3, 1, 2, 2, 1, 1], false, "--rrh h.npy --layout sionna --batch 0", 12.0, [1.0, -1.0]),
        (&[3, 1, 2, 2], false, "--rrh h.npy h.npy --layout deepmimo --total-subcarriers 4", 11.0, [2.0, -2.0]),
        (&[4, 2, 3], true, "--rrh h.npy --layout cell-free --set rrh_antennas=2 --realisation 1", 24.0, [1.0, 1.0]),
        (&[2, 3, 3], true, "--rrh h.npy --layout site,antenna,user --conjugate no", 16.0, [1.0, 1.0]),
        (&[2, 3, 4], false, "--rrh h.npy --layout site,antenna,user --conjugate yes --users 3,1,0", 17.0, [1.0, -1.0]),
    ];
    for (shape, fortran, flags, entry, [re, im]) in layouts {
        desk.write("h.npy", npy(shape, fortran, shape.iter().product()));
        desk.ok(&format!("import {flags} --out drop.json"));
        let found = numbers(&read_json(&desk.path("drop.json"))["sites"][1]["channel"][2][1]);
        assert_close(&found, &[re * entry * 1e-6, im * entry * 2e-6], 1e-12, flags);
    }
}

#[test]
fn an_ambiguous_or_broken_array_is_refused_with_the_flag_that_settles_it() {
    let desk = Desk::new();
    desk.write("h.npy", npy(&[4, 2, 3], false, 24));
    desk.write("short.npy", npy(&[4, 2, 3], false, 23));
    desk.write("huge.npy", npy(&[100_000, 100_000, 4], false, 1));
    desk.write("two.npy", npy(&[3, 2, 4, 1], false, 24));
    desk.write("text.mat", "not an array");
    desk.ok("solve --export w.npz");
    for (flags, words) in [
        ("h.npy", &["[4, 2, 3]", "--layout"][..]),
        ("h.npy --layout sionna", &["[4, 2, 3]", "6 axes"]),
        ("h.npy --layout cell-free", &["rrh_antennas"]),
        ("h.npy --layout site,antenna,user", &["--conjugate"]),
        ("h.npy --layout cell-free --set rrh_antennas=2 --users 3", &["--users", "0 to 2"]),
        ("h.npy --set cover_m=5", &["--set", "cover_m"]),
        ("two.npy --layout deepmimo", &["--user-antenna"]),
        ("short.npy", &["short.npy", "cut short"]),
        ("huge.npy", &["at most 100000000 entries"]),
        ("text.mat", &["unknown format"]),
        ("w.npz", &["FILE:VAR", "`w_rrh`"]),
        ("w.npz:w_rhh", &["did you mean `w_rrh`"]),
    ] {
        desk.refuses(&format!("import --rrh {flags} --out drop.json"), words);
    }
    assert!(!desk.path("drop.json").exists());
    let doubtful = desk.json(
        "import --rrh two.npy --layout deepmimo --user-antenna 0 --conjugate no --set rrh_antennas=8 --out drop.json",
    );
    assert!(
        ["--conjugate overrides", "rrh_antennas = 8 is ignored"]
            .iter()
            .all(|words| doubtful["warnings"].to_string().contains(words))
    );
}

#[test]
fn no_flag_is_silently_ignored_and_users_take_ranges() {
    let desk = Desk::new();
    desk.write("h.npy", npy(&[2, 3, 8], false, 48));
    desk.write("g.csv", "-90,-95\n-99,-80\n");
    let named = "h.npy --layout site,antenna,user --conjugate no";
    let of_channels =
        ["--unit db", "--no-path 7", "--frequencies 0,1", "--realisation all", "--batch 0", "--set mbs_antennas=3"];
    let of_tables =
        ["--layout sionna", "--conjugate yes", "--total-subcarriers 4", "--covariance estimate", "--subcarrier 0"];
    for (source, flag) in of_channels.map(|flag| (named, flag)).into_iter().chain(of_tables.map(|flag| ("g.csv", flag)))
    {
        let warnings = desk.json(&format!("import --rrh {source} {flag} --out drop.json"))["warnings"].to_string();
        assert!(
            warnings.contains(flag.split(' ').next().unwrap()) && warnings.contains("has no effect"),
            "{flag}: {warnings}"
        );
    }
    desk.refuses("import --rrh g.csv --subcarrier 2 --out drop.json", &["--subcarrier"]);
    desk.refuses("import --rrh g.csv:x --out drop.json", &["`:x`"]);

    let [listed, ranged] = ["7,1,2,3,4,6", "7,1-3 --users 4:2:6"].map(|users| {
        desk.ok(&format!("import --rrh {named} --users {users} --out drop.json"));
        desk.read("drop.json")
    });
    assert_eq!(listed, ranged);
    desk.refuses(&format!("import --rrh {named} --users 0-8 --out drop.json"), &["--users", "0 to 7"]);
}

#[test]
fn cells_nested_past_the_limit_are_refused() {
    let element = |kind: u32, bytes: &[u8]| {
        [&kind.to_le_bytes(), &(bytes.len() as u32).to_le_bytes(), bytes, &[0; 8][..bytes.len().wrapping_neg() % 8]]
            .concat()
    };
    let head = |class: u8| {
        [element(6, &[class, 0, 0, 0, 0, 0, 0, 0]), element(5, &[1, 0, 0, 0, 1, 0, 0, 0]), element(1, b"H")].concat()
    };
    let desk = Desk::new();
    for (depth, is_read) in [(MOST_NESTING, true), (MOST_NESTING + 1, false), (3_000, false)] {
        let number = element(14, &[head(6), element(9, &2.5_f64.to_le_bytes())].concat());
        let nested = (0..depth).fold(number, |inner, _| element(14, &[head(1), inner].concat()));
        desk.write("deep.mat", [format!("{:124}\0\x01IM", "MATLAB 5.0").into_bytes(), nested].concat());
        match ArrayFile::open(&desk.path("deep.mat")).unwrap().read(Some("H")) {
            Ok(array) => assert!(is_read && array.get(&vec![0; depth + 2]) == Some(C64::from(2.5))),
            Err(error) => assert!(!is_read && error.to_string().contains("nested 8 deep at most"), "{error}"),
        }
    }
}

#[test]
fn clusters_with_no_cap_use_every_live_link_and_keep_their_frame() {
    let desk = Desk::new();
    // Site 1 is dead for user 0, and user 7 is nearest to the MBS.
    desk.write(
        "g.csv",
        "rrh0,-80,-81,-82,-83,-84,-85,-86,-99\nrrh1,-150,-86,-85,-84,-83,-82,-81,-98\nmbs,,,,,,,-110,-90",
    );
    let capped = desk.json("import --rrh g.csv --set noise_dbm=-94 --out drop.json");
    for line in [
        "cap: users_per_rrh = 3",
        "rrh_power_dbm = 27, rue_pilot_dbm = 17, mbs_power_dbm = 30, bue_pilot_dbm = 20, noise_dbm = -94",
        "pilots = 5 in coherence = 50",
    ] {
        assert!(capped["notes"].to_string().contains(line), "{capped}");
    }
    assert!(["unused: 7 within", "--clusters all"].iter().all(|words| capped["warnings"].to_string().contains(words)));

    let both = serde_json::json!([0, 1]);
    for (flags, pilots) in [("", 5), ("--set coherence=200", 8), ("--set coherence=6", 1), ("--set pilots=2", 2)] {
        let said = desk.json(&format!("import --rrh g.csv --clusters all {flags} --out drop.json"));
        assert!(said["warnings"] == serde_json::json!([]) && said["notes"].to_string().contains("cap: none"), "{said}");
        let result = desk.json("solve drop.json --best --export w.npz");
        assert_eq!(
            column(&result["users"], "serving"),
            serde_json::json!([[0], both, both, both, both, both, both, [2]])
        );
        assert_eq!(result["pilots"], pilots, "{flags}");
        let scored = desk.json("evaluate drop.json --best --weights w.npz");
        assert_eq!((&scored["violations"], &scored["pilots"]), (&serde_json::json!([]), &result["pilots"]));
    }
    let idle = desk.json("import --rrh g.csv --clusters all --set users_per_rrh=2 --out drop.json");
    assert!(idle["warnings"].to_string().contains("users_per_rrh has no effect"), "{idle}");
}
