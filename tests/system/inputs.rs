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
        ("csi.nc", ["netCDF 3", "np.savez("]),
        ("obj.npy", ["never unpickles", "np.stack(x)"]),
        ("dm_v3.npy", ["never unpickles", "bs['user']['channel']"]),
    ] {
        desk.refuses(&format!("import --rrh refused-forms/{file} {NAMED} --out drop.json"), &words);
    }
}
