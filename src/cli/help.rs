//! The help: commands by task, a short form with the flags that most people need, and the keys of `--set`.

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Command};

use crate::Scenario;

const TASKS: [(&str, &[&str]); 6] = [
    ("Design beams", &["solve", "run", "schedule"]),
    ("Use your own channels and beams", &["import", "export", "evaluate"]),
    ("Study and look", &["sweep", "merge", "figures", "report", "drop"]),
    ("Run the services by hand", &["split", "bbu-pool", "mbs-node", "rrh", "coordinator"]),
    ("Operate them", &["certs", "health"]),
    ("Shell", &["completions"]),
];

/// What `-h` shows of a command with many flags, beside those that it requires.
const COMMON: &str = "input set seed best csi clusters objective protocol beams backhaul_delay report export json \
                      rrh mbs layout subcarrier realisation user_antenna vary scheme drops bbu_pool help";
const MANY_FLAGS: usize = 14;

/// The command line with that help.
pub fn arranged(cli: Command) -> Command {
    let line = |name: &&str| {
        let about = cli.find_subcommand(name).and_then(Command::get_about).map(ToString::to_string);
        format!("  {name:<13}{}\n", about.unwrap_or_default())
    };
    let tasks =
        TASKS.map(|(task, names)| format!("{task}:\n{}\n", names.iter().map(line).collect::<String>())).concat();
    cli.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{tasks}Options:\n{{options}}{{after-help}}"
    ))
    .mut_subcommands(in_two_lengths)
}

/// Points to `--set` where a scenario's key was given as a flag.
pub fn hinted(mut error: clap::Error) -> clap::Error {
    let flag = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument);
    let key = flag.and_then(|flag| Some(flag.to_string().strip_prefix("--")?.replace('-', "_")));
    if let Some(key) = key.filter(|key| Scenario::KEYS.contains(&key.as_str())) {
        let tip = format!("{key} is a key of the scenario; a command that takes one has '--set {key}=VALUE'");
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
        [ContextKind::SuggestedArg, ContextKind::Usage].into_iter().for_each(|guess| drop(error.remove(guess)));
    }
    error
}

fn in_two_lengths(mut command: Command) -> Command {
    let example = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let has_keys = command.get_arguments().any(|flag| flag.get_id() == "set");
    command = command.after_long_help(if has_keys { format!("{}\n{example}", keys()) } else { example.clone() });
    if command.get_arguments().count() < MANY_FLAGS {
        return command;
    }
    let is_common = |flag: &Arg| {
        flag.is_required_set() || flag.is_positional() || COMMON.split_whitespace().any(|name| flag.get_id() == name)
    };
    let more = format!("{example}\n\n--help shows all flags{}.", if has_keys { ", and the keys of --set" } else { "" });
    command.after_help(more).mut_args(|flag| if is_common(&flag) { flag } else { flag.hide_short_help(true) })
}

fn keys() -> String {
    let line = |((key, value), meaning): ((&str, f64), &&str)| format!("  {:<23}{meaning}\n", format!("{key}={value}"));
    let lines: String = Scenario::default().entries().into_iter().zip(Scenario::MEANINGS).map(line).collect();
    format!("Keys of --set, with their defaults:\n{lines}")
}
