//! Users' arrays and tables in, and weights out. `.ci/test_arrays.py` does the same against NumPy, SciPy and h5py.

use hcran_common::C64;
use hcran_interop::arrays::{Array, ArrayFile};
use serde_json::{Value, json};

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
fn a_table_reads_the_same_however_it_was_saved() {
    let desk = Desk::new();
    let gains = |text: &str, flags: &str| -> Value {
        desk.write("gains.csv", text);
        desk.ok(&format!("import --rrh gains.csv {flags} --out drop.json"));
        column(&read_json(&desk.path("drop.json"))["sites"], "gain_db")
    };
    let expected = json!([[-90.5, null, -110.0], [-100.0, -80.25, -120.0]]);
    for (text, flags) in [
        ("-90.5,,-110\n-100,-80.25,-120\n", ""),
        (
            "\u{FEFF}Gains, dB\r\n\r\nSite;User 0;User 1;User 2\r\nRRH 0;-90,5;;-110,0\r\n;;;\r\nRRH 1;-100;-80,25;-120\r\n",
            "",
        ),
        (",0,1,2\n0,-90.5,NaN,-110.0\n1,-100.0,-80.25,-120.0", ""),
        ("sep=,\n\"-90,5\",\"\",\"-110\",\n\"-100\",\"-80,25\",\"-120\",\n", ""),
        ("a\tb\tc\n-90.5 dB\t-Inf\t\u{2212}110\n-1e2\t-80.25\t-120\n", ""),
        ("  -90.5  NaN  -110\n  -100  -80.25  -120\n", ""),
        ("90.5,,110\n100,80.25,120\n", "--unit loss-db"),
        ("user,rrh0,rrh1\nue0,-90.5,-100\nue1,,-80.25\nue2,-110,-120\n", "--layout user,site"),
    ] {
        assert_eq!(gains(text, flags), expected, "{text}");
    }
    assert_eq!(gains("1e-9,0\n1e-10,1e-8", ""), json!([[-90.0, null], [-100.0, -80.0]]));
    gains("site,a,b\nrrh0,-80,\nrrh1,,\nMBS,-100,-100", "");
    let drop = read_json(&desk.path("drop.json"));
    assert_eq!(
        (column(&drop["sites"], "kind"), column(&drop["users"], "serving")),
        (json!(["rrh", "rrh", "mbs"]), json!([[0], [2]]))
    );

    for (text, words) in [
        ("90,100\n95,80", &["ambiguous", "--unit"][..]),
        ("-90,-100\n-95", &["line 2", "1 cells"]),
        ("-90,-100\n\n-95,oops", &["line 3, cell 2", "oops"]),
        ("user,rrh0\nue0,-90\nue1,-95", &["--layout user,site"]),
        ("rrh0,-90,-91\nTotal,-90,-91", &["Total"]),
        ("#DIV/0!,-90\n-95,-80\n-70,-75", &["line 1, cell 1", "#DIV/0!"]),
        ("", &["no numbers"]),
    ] {
        desk.write("gains.csv", text);
        desk.refuses("import --rrh gains.csv --out drop.json", words);
    }
    desk.write("gains.csv", "-1,-3\n-2,-0.5");
    assert!(
        desk.json("import --rrh gains.csv --out drop.json")["warnings"][0].as_str().unwrap().contains("normalised")
    );
}
