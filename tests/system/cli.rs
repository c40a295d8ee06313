//! The help, the summary and the README.

use crate::checks::{assert_same_numbers, project};
use crate::support::processes::Desk;

#[test]
fn every_command_has_an_example_a_completion_and_a_line_in_the_manual() {
    let desk = Desk::new();
    let (help, completions) = (desk.ok("--help"), desk.ok("completions bash"));
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap().lines();
    let commands: Vec<&str> =
        listed.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next()).collect();
    let manual = std::fs::read_to_string(project("docs/commands.md")).unwrap();
    assert!(commands.len() > 15);
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(desk.ok(&format!("{command} --help")).contains(&format!("Example:\n  hcran {command} ")), "{command}");
        assert!(completions.contains(command) && manual.contains(&format!("| `{command}")), "{command}");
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

#[test]
fn the_commands_in_the_readme_work() {
    let (desk, readme) = (Desk::new(), std::fs::read_to_string(project("README.md")).unwrap().replace("\\\n", " "));
    desk.fetch("examples", "examples");
    let commands: Vec<&str> =
        readme.lines().filter_map(|line| line.strip_prefix("hcran ")?.split('#').next()).collect();
    assert!(commands.len() >= 5);
    for command in commands {
        desk.ok(&if command.starts_with("figures") { format!("{command} --drops 2") } else { command.to_owned() });
    }
}
