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
