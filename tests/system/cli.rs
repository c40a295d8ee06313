//! The help, the summary and the manual.

use hcran::Scenario;

use crate::checks::{assert_close, assert_same_numbers, column, numbers, project, read_json};
use crate::support::processes::Desk;

#[test]
fn every_command_has_an_example_a_completion_and_a_line_in_the_manual() {
    let desk = Desk::new();
    let (help, completions) = (desk.ok("--help"), desk.ok("completions bash"));
    let listed = help.split("Options:").next().unwrap().lines().filter_map(|line| line.strip_prefix("  "));
    let commands: Vec<&str> = listed.filter_map(|line| line.split_whitespace().next()).collect();
    let known = completions.lines().filter(|line| line.trim().starts_with("hcran,") && !line.contains("help"));
    assert_eq!(commands.len(), known.count(), "a command belongs to no task");
    let manual = std::fs::read_to_string(project("docs/commands.md")).unwrap();
    assert!(commands.len() > 15);
    for command in commands {
        assert!(desk.ok(&format!("{command} --help")).contains(&format!("Example:\n  hcran {command} ")), "{command}");
        assert!(completions.contains(command) && manual.contains(&format!("| `{command}")), "{command}");
    }
}

#[test]
fn the_short_help_has_few_flags_and_the_long_one_every_flag_and_key() {
    let desk = Desk::new();
    let flags =
        |help: &str| help.lines().filter(|line| line.starts_with("      --") && !line.starts_with("       ")).count();
    for command in ["solve", "run", "import", "sweep", "evaluate"] {
        let [short, long] = ["-h", "--help"].map(|help| desk.ok(&format!("{command} {help}")));
        assert!((5..=14).contains(&flags(&short)) && flags(&long) >= flags(&short) + 5, "{command}: {short}");
        assert!(Scenario::KEYS.iter().all(|key| long.contains(&format!("\n  {key}="))), "{command}");
    }
}

#[test]
fn a_mistyped_key_gets_the_one_that_was_meant() {
    let desk = Desk::new();
    for (typed, meant) in [
        ("usres", "`users`"),
        ("noise", "`noise_dbm`"),
        ("SNR", "`noise_dbm`"),
        ("rrh-antennas", "`rrh_antennas`"),
        ("power", "`rrh_power_dbm` or `mbs_power_dbm`"),
        ("subcarriers", "`--subcarrier all` of the import"),
        ("seed", "the option --seed"),
        ("neighbour_db", "the option --neighbour-db"),
    ] {
        desk.refuses(&format!("solve --set {typed}=3"), &[&format!("did you mean {meant}?")]);
    }
}

#[test]
fn the_baseline_is_the_best_linear_precoder_on_the_same_channels_and_changes_nothing_else() {
    let desk = Desk::new();
    for (command, network, method, streams) in [
        ("solve", "--seed 3", "", &[""][..]),
        ("run", "--best --clusters strongest --weight-bits 4", "", &[""]),
        (
            "run",
            "--best --set slots=30 --set sound_every=5 --set speed_kmh=30",
            "--protocol tracking --backhaul-delay 2ms",
            &[""],
        ),
        (
            "solve",
            "--best --set slots=30 --set moving=1 --set speed_kmh=900 --replan-every 10",
            "--protocol tracking",
            &[""],
        ),
        ("solve", "--csi known --set user_antennas=3", "--restarts 2", &["--streams 1", "--streams 2", "--streams 3"]),
    ] {
        let words = format!("{command} {network} {method} --draws 20");
        let [plain, compared] = ["", "--compare yes"].map(|flag| desk.json(&format!("{words} {flag}")));
        assert!(plain["baseline"].is_null() && plain["users"] == compared["users"], "{words}");
        let linear = ["mr", "rzf", "mmse"]
            .iter()
            .flat_map(|beams| streams.iter().map(move |streams| format!("{beams} {streams}")));
        let sums = linear.map(|beams| {
            desk.json(&format!("solve {network} --draws 0 --beams {beams}"))["sum_se_realised"].as_f64().unwrap()
        });
        assert_close(
            &[compared["baseline"]["sum_se_realised"].as_f64().unwrap()],
            &[sums.fold(0.0, f64::max)],
            1e-9,
            &words,
        );
    }
}

#[test]
fn the_summary_leads_with_the_users_rates_beside_the_baselines_and_what_they_assume() {
    let desk = Desk::new();
    let text = desk.ok("solve --set noise_dbm=-97 --out result.json");
    let (result, lines) = (read_json(&desk.path("result.json")), Vec::from_iter(text.lines()));
    for mut se in
        [column(&result["users"], "se_realised"), result["baseline"]["se_realised"].clone()].iter().map(numbers)
    {
        se.sort_by(f64::total_cmp);
        assert!(lines[1].contains(&format!(" {:.2} ", se.iter().sum::<f64>())), "{text}");
        assert!(lines[2].contains(&format!(" {:.2} ", 0.55 * se[0] + 0.45 * se[1])), "{text}");
        assert!(lines[3].contains(&format!(" {} of 10 ", se.partition_point(|&se| se < 0.05))), "{text}");
    }
    assert!(
        ["27 dBm per radio head", "-97 dBm", "nearest radio heads", "5 of 50 symbols"]
            .iter()
            .all(|words| text.contains(words))
    );
    for (flags, is_compared) in
        [("--compare no", false), ("--deadline 60s", false), ("--deadline 60s --compare yes", true)]
    {
        assert_eq!(desk.ok(&format!("solve {flags}")).contains("baseline"), is_compared, "{flags}");
    }
}

#[test]
fn the_summary_shows_pilots_iterations_users_and_messages() {
    let text = Desk::new().ok("run");
    assert!(
        ["pilots", "by iteration", "RUE", "BUE", "equalisers", "beams", "control"]
            .iter()
            .all(|word| text.contains(word)),
        "{text}"
    );
}

#[test]
fn a_drop_file_gives_the_numbers_of_its_scenario() {
    let desk = Desk::new();
    desk.ok("drop --seed 9 --set users=14 --out drop.json");
    for flags in ["", "--scheduler orthogonal"] {
        assert_same_numbers(
            &desk.json(&format!("solve drop.json --seed 9 {flags}")),
            &desk.json(&format!("solve --seed 9 --set users=14 {flags}")),
        );
    }
    desk.ok("split drop.json --seed 9 --out parts");
    assert_eq!(desk.json("schedule parts/network.json")["users"], desk.json("schedule drop.json --seed 9")["users"]);
}

/// Every link of the manual leads to a file, and to a heading that it has.
#[test]
fn the_manuals_links_lead_somewhere() {
    let pages = ["docs", "docs/tutorials"]
        .iter()
        .flat_map(|folder| project(folder).read_dir().unwrap())
        .map(|entry| entry.unwrap().path());
    let anchor = |heading: &str| {
        heading.trim().to_lowercase().replace(|c: char| !c.is_alphanumeric() && !" -".contains(c), "").replace(' ', "-")
    };
    for page in pages.chain([project("README.md")]).filter(|path| path.extension().is_some_and(|ending| ending == "md"))
    {
        for link in
            std::fs::read_to_string(&page).unwrap().split("](").skip(1).filter_map(|rest| rest.split(')').next())
        {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let text = std::fs::read_to_string(&target).unwrap_or_default();
            let mut headings =
                text.lines().filter(|line| line.starts_with('#')).map(|line| anchor(line.trim_start_matches('#')));
            assert!(
                target.exists() && (wanted.is_empty() || headings.any(|heading| heading == wanted)),
                "{page:?}: {link}"
            );
        }
    }
}
