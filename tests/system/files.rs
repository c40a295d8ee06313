//! No command loses a file, or leaves a misleading one.

use crate::checks::{assert_failed, read_json};
use crate::support::processes::Desk;

#[test]
fn no_command_overwrites_its_input_or_one_output_with_another() {
    let desk = Desk::new();
    desk.ok("drop --out drop.json");
    desk.ok("drop --out p/network.json");
    desk.ok("solve --out w-users.csv");
    desk.write("gains.csv", "-90,-80");
    let inputs = ["drop.json", "gains.csv", "p/network.json", "w-users.csv"];
    let before = inputs.map(|name| desk.read(name));
    let mut commands = vec![
        "solve drop.json --out ./drop.json",
        "solve drop.json --out newdir/../drop.json",
        "solve drop.json --report p/new/deeper/../../../drop.json",
        "run drop.json --trace drop.json",
        "drop drop.json --out drop.json",
        "split p/network.json --out p",
        "split p/network.json --out p/new/..",
        "import --rrh gains.csv --out gains.csv",
        "export w-users.csv --out w.csv",
        "solve --export x.csv --out x-users.csv",
        "schedule --out new --report other/../new",
    ];
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink("p/../drop.json", desk.path("link")).unwrap();
        std::os::unix::fs::symlink("later.json", desk.path("dangling")).unwrap();
        commands.extend(["solve drop.json --out new/../link", "schedule --out dangling --report later.json"]);
        let redirected = std::fs::File::open(desk.path("drop.json")).unwrap();
        let output = desk.command("solve - --out drop.json").stdin(redirected).output().unwrap();
        assert_failed(&output, 2, &["choose another name"]);
    }
    for command in commands {
        desk.refuses(command, &["choose another name"]);
    }
    assert_eq!(inputs.map(|name| desk.read(name)), before);
}

#[cfg(unix)]
#[test]
fn an_overwritten_file_keeps_its_mode() {
    use std::os::unix::fs::PermissionsExt;
    let desk = Desk::new();
    desk.write("drop.json", "");
    std::fs::set_permissions(desk.path("drop.json"), PermissionsExt::from_mode(0o640)).unwrap();
    desk.ok("drop --out drop.json");
    assert_eq!(desk.path("drop.json").metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_file_that_cannot_be_written_costs_no_other_output() {
    let desk = Desk::new();
    desk.write("file", "");
    for flag in ["--pcap", "--trace", "--out"] {
        let output = desk.command(&format!("run {flag} file/inside --export w{flag}.npz --json")).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{flag}");
        assert!(output.stdout.starts_with(b"{") && desk.path(&format!("w{flag}.npz")).exists(), "{flag}");
    }
}

#[test]
fn a_split_removes_the_parts_of_an_earlier_one_and_nothing_else() {
    let desk = Desk::new();
    desk.ok("split --set cells=3 --fronthaul --out parts");
    desk.write("parts/mbs-2-kept.json", desk.read("parts/mbs-2.json"));
    desk.ok("drop --out parts/mbs-7.json");
    desk.ok("split parts/mbs-7.json --out parts");
    let mut names: Vec<_> = desk.path("parts").read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort_unstable();
    assert_eq!(names, ["bbu-pool.json", "mbs-0.json", "mbs-2-kept.json", "mbs-7.json", "network.json"]);
}

#[test]
fn a_seed_of_0_counts_as_given_for_a_network_file() {
    let desk = Desk::new();
    desk.ok("drop --out drop.json");
    desk.ok("split drop.json --seed 9 --out parts");
    let pilots = |words: &str| desk.json(&format!("schedule --scheduler random {words}"))["users"].clone();
    assert_eq!(pilots("parts/network.json --seed 0"), pilots("drop.json --seed 0"));
    assert_ne!(pilots("parts/network.json --seed 0"), pilots("parts/network.json"));
}

#[test]
fn a_node_file_with_edited_channels_is_refused_and_a_respelt_one_is_not() {
    let desk = Desk::new();
    desk.ok("split --out parts");
    let original = read_json(&desk.path("parts/mbs-0.json"));
    for key in ["channel", "pilot_noise"] {
        let mut edited = original.clone();
        edited["sites"][25][key][0][0][1] = 1e-9.into();
        desk.write("edited.json", edited.to_string());
        let error = hcran_files::NodeFile::read(&desk.path("edited.json")).err();
        assert!(error.is_some_and(|error| error.to_string().contains("it was edited")), "{key}");
        desk.refuses("mbs-node edited.json --listen 0", &["edited.json", "split it again"]);
    }
    desk.write("parts/mbs-0.json", format!("{original:#}"));
    drop(desk.serve("mbs-0", ""));
}

#[test]
fn a_file_past_a_limit_is_refused_before_the_work() {
    let desk = Desk::new();
    let city = "--set cells=427 --neighbour-db 10 --best";
    for (command, words) in [
        ("drop --set slots=181819 --out x.npz".to_owned(), &["x.npz", "200000900"][..]),
        ("drop --set cells=110 --set slots=2 --out x.npz".to_owned(), &["x.npz", "16 paths"]),
        ("drop --set cells=200 --out x.json".to_owned(), &["x.json", "write it as .npz"]),
        ("drop --set cells=500 --out x.json".to_owned(), &["--neighbour-db"]),
        (
            "split --set cells=20 --set users=200 --set rrh_antennas=64 --set cover_m=900 --out parts".to_owned(),
            &["bbu-pool", "JSON"],
        ),
        (format!("solve {city} --export x.npz"), &["--export", "too many for a matrix"]),
        (format!("run {city} --export x.mat"), &["--export", "too many for a matrix"]),
        ("run --protocol tracking --set slots=100000 --export x.csv".to_owned(), &["--export", "110000000"]),
        (
            "solve --set cells=305 --neighbour-db 10 --export x.npz --estimates".to_owned(),
            &["--estimates", "102327500"],
        ),
        ("solve --set rrh_antennas=255 --pcap x.pcap".to_owned(), &["--pcap", "255 antennas at 16 bits"]),
    ] {
        // A result that had been computed would be on standard output.
        desk.refuses(&command, words);
        assert_eq!(desk.path("").read_dir().unwrap().count(), 0, "{command}");
    }
}

#[test]
fn in_a_capture_a_beam_id_names_one_set_of_weights() {
    let desk = Desk::new();
    // The command for a drop whose 2 RRHs serve the last `served` of the `users`.
    let capture = |users: usize, served: usize, [slots, subcarriers]: [usize; 2]| {
        let site = serde_json::json!({"kind": "rrh", "antennas": 1, "max_power_dbm": 20, "gain_db": vec![-90; users]});
        let user = |m: usize| serde_json::json!({"serving": if m < users - served { vec![] } else { vec![0, 1] }});
        let drop = serde_json::json!({
            "format": "hcran-drop/1", "coherence": 50, "pilots": 2, "noise_dbm": -100, "slots": slots,
            "pilot_power_dbm": {"rue": 17, "bue": 20}, "subcarriers": subcarriers, "sites": [site, site],
            "users": Vec::from_iter((0..users).map(user)),
        });
        desk.write("drop.json", drop.to_string());
        "solve drop.json --beams mr --draws 0 --pcap x.pcap"
    };
    let ids = |command: &str| {
        desk.ok(command);
        let bytes = std::fs::read(desk.path("x.pcap")).unwrap();
        let of_first_rrh = bytes[24..].chunks(16 + 60).map(|record| &record[16..]).filter(|frame| frame[5] == 0);
        Vec::from_iter(of_first_rrh.map(|frame| usize::from(u16::from_be_bytes([frame[36], frame[37]]) & 0x7FFF)))
    };
    assert_eq!(ids(capture(3, 2, [1, 1])), [2, 3]);
    assert_eq!(ids(capture(3, 2, [2, 2])), [2, 3, 5, 6, 8, 9, 11, 12]);
    assert_eq!(ids(capture(9, 3, [3, 4_000])), Vec::from_iter((1..=32_767).cycle().take(36_000)));
    desk.refuses(capture(9, 9, [1, 4_000]), &["--pcap", "beam id", "36000"]);
}
