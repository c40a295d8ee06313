//! The files of `tests/inputs`: each gives its right drop, or a message whose advice does.

use hcran_common::C64;
use hcran_interop::arrays::ArrayFile;
use serde_json::Value;

use crate::checks::{assert_close, column, numbers, project, read_json};
use crate::support::processes::Desk;

const NAMED: &str = "--layout site,antenna,user --conjugate no";

/// A desk with every input, in its folder.
fn desk() -> Desk {
    let desk = Desk::new();
    desk.fetch("tests/inputs", ".");
    desk
}

/// The drop's sites, and the notes and the warnings as text.
#[track_caller]
fn import(desk: &Desk, words: &str) -> (Value, [String; 2]) {
    let said = desk.json(&format!("import --rrh {words} --out drop.json"));
    let lines = |key: &str| {
        said[key].as_array().unwrap().iter().map(|line| line.as_str().unwrap()).collect::<Vec<_>>().join("\n")
    };
    (read_json(&desk.path("drop.json"))["sites"].take(), [lines("notes"), lines("warnings")])
}

/// `words` give the `field` of `expected` with no warning, and the notes say what was `taken`.
#[track_caller]
fn assert_reads(desk: &Desk, words: &str, (expected, field): (&Value, &str), taken: &str) {
    let (sites, [notes, warnings]) = import(desk, words);
    assert_close(&numbers(&column(&sites, field)), &numbers(&column(expected, field)), 1e-6, words);
    assert!(notes.contains(taken) && warnings.is_empty(), "{words}: {notes}\n{warnings}");
}

fn range_db(sites: &Value) -> [f64; 2] {
    let gains = column(sites, "gain_db");
    let live = || gains.as_array().unwrap().iter().flat_map(|site| site.as_array().unwrap()).filter_map(Value::as_f64);
    [f64::min, f64::max].map(|pick| (10.0 * live().reduce(pick).unwrap()).round() / 10.0)
}

#[test]
fn a_channel_in_pieces_is_the_channel() {
    let desk = desk();
    let (usual, _) = import(&desk, &format!("real-imag/H.npy {NAMED}"));
    assert_eq!(range_db(&usual), [-112.0, -80.0]);
    let joint = "--layout site-antenna,user --conjugate no --set rrh_antennas=4";
    for (file, flags, taken) in [
        ("real-imag/reim.mat", NAMED, "`H_real` + i·`H_imag`"),
        ("real-imag/reim.mat:H_real", NAMED, "`H_real` + i·`H_imag`"),
        ("real-imag/reim.mat:H", NAMED, "`H_real` + i·`H_imag`"),
        ("real-imag/reim_last.npy", NAMED, "part 2"),
        ("cell-struct/cell1.mat", NAMED, "`H`"),
        ("cell-struct/cell2.mat", NAMED, "site 3, user 4, antenna 4"),
        ("cell-struct/cell2.mat", "--layout site,user,antenna --conjugate no", "`H`"),
        ("cell-struct/struct.mat", NAMED, "`ch.H`"),
        ("cell-struct/struct.mat:ch.H", NAMED, "`ch.H`"),
        ("cell-struct/struct73.mat:ch.H", NAMED, "`ch.H`"),
        ("cell-struct/struct73.mat:ch", NAMED, "`ch.H`"),
        ("hdf5-group/grp.h5", NAMED, "`sim/H`"),
        ("hdf5-group/grp.h5:sim/H", NAMED, "`sim/H`"),
        ("hdf5-group/grp.h5:/sim/H", NAMED, "`sim/H`"),
        ("wrong-variable/cell_noise.mat", joint, "`H`"),
        ("wrong-variable/cell_and_W.mat:H", joint, "`H`"),
        ("refused-forms/csi.nc", NAMED, "`csi_real` + i·`csi_imag`"),
        ("refused-forms/H_np.csv", joint, "site-antenna 12"),
    ] {
        assert_reads(&desk, &format!("{file} {flags}"), (&usual, "channel"), taken);
    }
    desk.refuses(
        &format!("import --rrh wrong-variable/cell_and_W.mat {joint} --out drop.json"),
        &["FILE:VAR", "`H`", "`W`"],
    );

    let (conjugated, _) = import(&desk, "real-imag/H.npy --layout site,antenna,user --conjugate yes");
    for (words, taken) in [
        ("real-imag/cfr_drjit.npy --layout sionna", "part 2"),
        ("deepmimo-scale/dm_list.npy --layout deepmimo", "site 3"),
        ("cell-struct/dm_v2.mat --layout deepmimo", "`DeepMIMO_dataset.user.channel`"),
    ] {
        assert_reads(&desk, words, (&conjugated, "channel"), taken);
    }
}

#[test]
fn paths_are_summed_and_with_their_delays_give_any_subcarrier() {
    let desk = desk();
    let (summed, _) = import(&desk, "sionna-cir/cir_as_cfr.npy --layout sionna");
    for field in ["gain_db", "channel"] {
        assert_reads(&desk, "sionna-cir/cir.npz --layout sionna", (&summed, field), "`tau`");
    }
    assert!((desk.json("solve drop.json --best")["sum_se_realised"].as_f64().unwrap() - 36.5).abs() < 0.05);

    desk.refuses("import --rrh sionna-cir/cir.npz --layout sionna --subcarrier 2 --out drop.json", &["--frequencies"]);
    let (sites, _) = import(&desk, "sionna-cir/cir.npz --layout sionna --frequencies -1e6:1e6:2e6 --subcarrier 2");
    let mut file = ArrayFile::open(&project("tests/inputs/sionna-cir/cir.npz")).unwrap();
    let [a, tau] = ["a", "tau"].map(|name| file.read(Some(name)).unwrap());
    let turn = |path: usize| C64::cis(-std::f64::consts::TAU * 1e6 * tau.get(&[3, 1, path]).unwrap().re);
    let expected: C64 = (0..6).map(|path| a.get(&[3, 0, 1, 2, path, 0]).unwrap() * turn(path)).sum();
    assert_close(&numbers(&sites[1]["channel"][3][2]), &[expected.re, -expected.im], 1e-12, "1 MHz up");

    let mut file = ArrayFile::open(&project("tests/inputs/quadriga/qd_like.mat")).unwrap();
    let link = file.read(Some("channel_00003_Coeffs")).unwrap();
    let expected: C64 = (0..5).map(|path| link.get(&[0, 1, path]).unwrap()).sum();
    for flags in ["--layout quadriga", ""] {
        let (sites, [notes, warnings]) = import(&desk, &format!("quadriga/qd_like.mat {flags}"));
        assert!(notes.contains("2 users, 2 RRH (8 antennas in all)") && warnings.is_empty(), "{notes}{warnings}");
        assert_close(&numbers(&sites[1]["channel"][0][1]), &[expected.re, -expected.im], 1e-12, "site 1, user 0");
    }
}

#[test]
fn deepmimos_factor_is_questioned_where_it_is_in_doubt() {
    let desk = desk();
    desk.refuses("import --rrh deepmimo-scale/dm1024.npy --layout deepmimo --out drop.json", &["--total-subcarriers"]);
    for (file, advice, followed) in [
        ("dm64", "--total-subcarriers", "--layout deepmimo --total-subcarriers 64"),
        ("dm_time", "--layout deepmimo-cir", "--layout deepmimo-cir"),
    ] {
        let (_, [_, warnings]) = import(&desk, &format!("deepmimo-scale/{file}.npy --layout deepmimo"));
        assert!(warnings.contains(advice), "{warnings}");
        let (sites, [_, warnings]) = import(&desk, &format!("deepmimo-scale/{file}.npy {followed}"));
        assert_eq!((range_db(&sites), &*warnings), ([-110.0, -80.0], ""));
    }
}

#[test]
fn gains_are_gains_in_any_container() {
    let desk = desk();
    let (usual, _) = import(&desk, "gains-in-array/G.csv");
    assert_eq!((range_db(&usual), &usual[2]["gain_db"][1]), ([-112.0, -80.0], &Value::from(-108.0)));
    for words in [
        "gains-in-array/G_lin.mat --layout site,user --unit linear",
        "gains-in-array/G_lin.mat",
        "gains-in-array/G_db.npy --layout site,user --unit db",
        "gains-in-array/G_db.npy --layout site,user",
        "long-table/G_long.csv --unit db",
        "long-table/G_long.csv:gain_db",
        "xlsx/G.xlsx",
        "refused-forms/G16.npy",
    ] {
        assert_reads(&desk, words, (&usual, "gain_db"), "3 sites by 4 users");
    }
    let (_, [_, warnings]) = import(&desk, "gains-in-array/G_lin.mat --layout site,user --conjugate no");
    assert!(warnings.contains("--unit"), "{warnings}");
}

#[test]
fn many_cells_at_one_extreme_value_are_questioned() {
    let desk = desk();
    assert!(import(&desk, "sentinel-floor/floor.csv").1[1].contains("--no-path -101"));
    let (_, [notes, warnings]) = import(&desk, "sentinel-floor/floor.csv --no-path -101");
    assert!(notes.contains("12 with no path") && warnings.is_empty(), "{notes}{warnings}");

    assert!(import(&desk, "sentinel-100/sent.csv --unit db --set noise_dbm=-70").1[1].contains("--no-path 100"));
    desk.refuses("import --rrh sentinel-100/sent.csv --unit db --out drop.json", &["--no-path 100"]);
    let (sites, [_, warnings]) = import(&desk, "sentinel-100/sent.csv --no-path 100");
    assert_eq!((range_db(&sites), &*warnings), ([-92.0, -51.0], ""));
}

#[test]
fn valid_files_are_not_called_damaged() {
    let read = |file: &str| {
        let array = ArrayFile::open(&project(&format!("tests/inputs/{file}"))).unwrap().read(Some("h")).unwrap();
        assert_eq!(array.shape(), [3, 2, 5], "{file}");
        Vec::from_iter((0..30).map(|at| array.get(&[at / 10, at / 5 % 2, at % 5]).unwrap()))
    };
    // What h5py and SciPy read: the first entry, and the sum of each times its place.
    for (file, expected) in [
        ("hdf5-valid/e_soft.h5", [1.25730221e-06, -1.32104863e-06, -1.66086048e-04, 1.68971731e-03]),
        ("hdf5-valid/latest.h5", [1.25730221e-06, -1.32104863e-06, -1.66086048e-04, 1.68971731e-03]),
        ("hdf5-valid/native.h5", [1.25730221e-06, -1.32104863e-06, -1.66086048e-04, 1.68971731e-03]),
        ("hdf5-valid/v110_un2.h5", [1.25730221e-06, -1.32104863e-06, -1.66086048e-04, 1.68971731e-03]),
        ("mat-storage/st_f4.mat", [57.0, 57.0, 25692.0, 25692.0]),
        ("mat-storage/st_i1.mat", [57.0, 57.0, 25692.0, 25692.0]),
        ("mat-storage/st_u4.mat", [57.0, 57.0, 25692.0, 25692.0]),
    ] {
        let entries = read(file);
        let sum: C64 = entries.iter().zip(1..).map(|(entry, place)| entry * f64::from(place)).sum();
        assert_close(&[entries[0].re, entries[0].im, sum.re, sum.im], &expected, 1e-7, file);
    }
}

#[test]
fn a_form_that_is_not_read_is_named_with_the_line_that_converts_it() {
    let desk = desk();
    for (file, words) in [
        ("octave_default.mat", ["Octave", "save -v7"]),
        ("obj.npy", ["never unpickles", "np.stack(x)"]),
        ("dm_v3.npy", ["never unpickles", "bs['user']['channel']"]),
    ] {
        desk.refuses(&format!("import --rrh refused-forms/{file} {NAMED} --out drop.json"), &words);
    }
}

/// The `sites` have the gains of `G.csv`.
#[track_caller]
fn assert_usual_within(sites: &Value, tolerance_db: f64) {
    let usual = std::fs::read_to_string(project("tests/inputs/G.csv")).unwrap();
    let (usual, found) =
        (Vec::from_iter(usual.split([',', '\n']).flat_map(str::parse::<f64>)), numbers(&column(sites, "gain_db")));
    assert!(found.len() == 12 && usual.iter().zip(&found).all(|(a, b)| (a - b).abs() < tolerance_db), "{found:?}");
}

#[test]
fn ordinary_files_give_the_usual_gains_with_no_warning() {
    let desk = desk();
    let (usual, _) = import(&desk, "G.csv");
    for (words, taken) in [
        ("named-dimensions/gains.nc --unit db", "[user 4, site 3]"),
        ("named-dimensions/gains.nc", "[user 4, site 3]"),
        ("named-dimensions/packed.nc", "`gain_db`"),
        ("named-dimensions/classic.nc", "`gain_db`"),
        ("labels/mixed.csv", "`rrh 0` and `RRH 0` are one"),
        ("workbook/merged.xlsx", "a line per link"),
        ("user-block/block.h5 --layout site,antenna,user --conjugate no", "`H`"),
        ("file-per-user/ue*.npy --layout user,site,antenna --conjugate yes", "stacked 4 files"),
        ("survey/fingerprints.csv --layout user,site --sites WAP*", "3 of its 6 columns"),
        ("survey/fingerprints.csv --sites wap001,wap002 --sites ?AP003", "3 of its 6 columns"),
        ("survey/fingerprints.csv --sites 0-2", "3 of its 4 sites"),
    ] {
        assert_reads(&desk, words, (&usual, "gain_db"), taken);
    }
    let mut expected = column(&usual, "gain_db");
    expected[0][1] = Value::Null;
    assert_eq!(column(&import(&desk, "named-dimensions/fill.nc --unit db").0, "gain_db"), expected);
    assert!(import(&desk, "named-dimensions/gains.nc --layout site,user").1[1].contains("names its axes [user, site]"));

    desk.refuses("import --rrh workbook/formulas.xlsx --out drop.json", &["D2, C4", "no stored value"]);
    desk.refuses("import --rrh labels/total.csv --out drop.json", &["line 14", "`Total`"]);
    desk.refuses("import --rrh survey/fingerprints.csv --out drop.json", &["`PHONEID`", "--sites"]);
}

#[test]
fn taps_are_not_taken_for_subcarriers() {
    let desk = desk();
    assert!(import(&desk, "taps/taps.npy --layout sionna").1[1].contains("--layout sionna-taps"));
    let (sites, [_, warnings]) = import(&desk, "taps/taps.npy --layout sionna-taps --subcarrier 3");
    assert_usual_within(&sites, 1.0);
    assert_eq!(warnings, "");
    let taps = ArrayFile::open(&desk.path("taps/taps.npy")).unwrap().read(None).unwrap();
    let turn = |tap: usize| C64::cis(-std::f64::consts::TAU * (3 * tap) as f64 / 40.0);
    let expected: C64 = (0..40).map(|tap| taps.get(&[3, 0, 1, 2, 0, tap]).unwrap() * turn(tap)).sum();
    assert_close(&numbers(&sites[1]["channel"][3][2]), &[expected.re, -expected.im], 1e-12, "subcarrier 3");

    let (_, [_, warnings]) = import(&desk, "cfr-beside-delays/one_path.npz --layout sionna-taps");
    assert!(warnings.contains("look like subcarriers"), "{warnings}");
}

#[test]
fn a_frequency_response_beside_delays_that_fit_is_not_summed_as_paths() {
    let desk = desk();
    for file in ["eight_steps", "one_path"] {
        let path = format!("cfr-beside-delays/{file}.npz");
        let (sites, [_, warnings]) = import(&desk, &format!("{path} --layout sionna --subcarrier 9"));
        assert_usual_within(&sites, 2.0);
        assert!(warnings.contains("--layout sionna-cir"), "{warnings}");
        let entry =
            ArrayFile::open(&desk.path(&path)).unwrap().read(Some("h")).unwrap().get(&[3, 0, 1, 2, 0, 9]).unwrap();
        assert_eq!(numbers(&sites[1]["channel"][3][2]), [entry.re, -entry.im]);
        assert_usual_within(&import(&desk, &format!("{path} --layout sionna")).0, 2.0);
    }
}

#[test]
fn numbered_files_are_stacked_by_their_numbers_and_not_by_their_names() {
    let desk = desk();
    let (usual, _) = import(&desk, "G.csv");
    for (m, number) in [8, 9, 10, 11].into_iter().enumerate() {
        std::fs::create_dir(desk.path(&format!("run{number}"))).unwrap();
        desk.fetch(&format!("tests/inputs/file-per-user/ue{}.npy", m + 1), &format!("run{number}/h.npy"));
        desk.write(
            &format!("ue_{number}.csv"),
            String::from_iter((0..3).map(|k| format!("{}\n", usual[k]["gain_db"][m]))),
        );
    }
    let layout = "--layout user,site,antenna --conjugate yes";
    assert_reads(&desk, &format!("run*/h.npy {layout}"), (&usual, "gain_db"), "run8/h.npy to run11/h.npy");
    assert_reads(&desk, "ue_*.csv", (&usual, "gain_db"), "[user 4, site 3]");

    let refuses =
        |words: &str, said: &[&str]| desk.refuses(&format!("import --rrh {words} {layout} --out drop.json"), said);
    refuses("file-per-user/ue1.npy file-per-user/ue2.npy", &["in quotes: 'file-per-user/ue*.npy'"]);
    refuses("file-per-user/rx*.npy", &["no file has this name"]);
    desk.refuses(&format!("import --rrh run*/h.npy {layout} --out run9/h.npy"), &["also reads it"]);
    desk.fetch("tests/inputs/file-per-user/ue1.npy", "file-per-user/ue01.npy");
    refuses("file-per-user/ue*.npy", &["ue01.npy", "ue1.npy", "the same numbers"]);
    desk.fetch("tests/inputs/user-block/block.h5", "run10/h.npy");
    refuses("run*/h.npy", &["run10/h.npy", "missing in this file"]);
}

#[test]
fn users_are_drawn_on_the_covered_cells_of_a_radio_map() {
    let desk = desk();
    let map = ArrayFile::open(&desk.path("radio-map/path_gain.npy")).unwrap().read(None).unwrap();
    let cell = |at: usize| [0, 1, 2].map(|k| 10.0 * map.get(&[k, at / 20, at % 20]).unwrap().re.log10());
    let mut covered = Vec::from_iter((0..300).map(cell).filter(|gains| gains[0].is_finite()));
    let users = |flags: &str| {
        let (sites, _) = import(&desk, &format!("radio-map/path_gain.npy --layout radio-map {flags}"));
        let rows = Vec::from_iter(sites.as_array().unwrap().iter().map(|site| numbers(&site["gain_db"])));
        assert!(rows.len() == 3 || rows[3..] == rows[..3], "the MBSs' map has other users");
        Vec::from_iter((0..rows[0].len()).map(|m| [0, 1, 2].map(|k| rows[k][m])))
    };
    let mut all = users("--set users=285 --set coherence=1000");
    assert_eq!([users(""), users("--users 10"), users("--mbs radio-map/path_gain.npy")], [&all[..10]; 3]);
    assert_ne!(users("--seed 1"), all[..10]);
    for cells in [&mut all, &mut covered] {
        cells.sort_by(|a, b| a.partial_cmp(b).unwrap());
    }
    assert_eq!(all, covered);
    let words = "import --rrh radio-map/path_gain.npy --layout radio-map --set users=286 --out drop.json";
    desk.refuses(words, &["only 285 cells"]);
    desk.refuses("import --rrh G.csv --set users=3 --out drop.json", &["radio map", "--users"]);
}

#[test]
fn sites_are_numbered_through_all_files() {
    let desk = desk();
    let (usual, _) = import(&desk, "G.csv");
    let (sites, _) =
        import(&desk, "user-block/block.h5 --mbs G.csv --layout site,antenna,user --conjugate no --sites 2,0,4");
    assert_eq!(column(&sites, "kind"), serde_json::json!(["rrh", "rrh", "mbs"]));
    let expected = [2, 0, 1].map(|k| numbers(&usual[k]["gain_db"])).concat();
    assert_close(&numbers(&column(&sites, "gain_db")), &expected, 1e-9, "sites 2, 0 and 4");
    assert!(import(&desk, "G.csv --mbs G.csv --sites 0-2").1[1].contains("takes none of its sites"));
    for (sites, words) in [("3", "from 0 to 2"), ("WAP*", "no site has a label"), ("2-1", "ranges"), ("0,", "ranges")] {
        desk.refuses(&format!("import --rrh G.csv --sites {sites} --out drop.json"), &["--sites", words]);
    }
}
