//! Studies: the same bytes whatever the threads, interruptions and shards.

use crate::checks::{assert_close, read_json};
use crate::support::processes::{Desk, wait_until};

const STUDY: &str = "sweep --vary users=4,6 --vary pilots=2,3 --scheme paper,best --drops 250";

#[test]
fn threads_shards_and_an_interruption_change_no_byte() {
    let desk = Desk::new();
    desk.ok(&format!("{STUDY} --out plain --threads 3"));
    assert!(
        desk.read("plain/summary.csv").starts_with("users,pilots,scheme,metric,drops,mean,standard_error\n4,2,paper,")
    );

    let mut killed = desk.command(&format!("{STUDY} --out resumed --threads 1")).spawn().unwrap();
    let first_batch = desk.path("resumed/batches/000000.csv");
    wait_until("a batch is done", || first_batch.exists());
    killed.kill().and_then(|()| killed.wait()).unwrap();
    assert!(!desk.path("resumed/summary.csv").exists(), "the kill came too late");
    let written = first_batch.metadata().unwrap().modified().unwrap();
    desk.ok(&format!("{STUDY} --out resumed"));
    assert_eq!(first_batch.metadata().unwrap().modified().unwrap(), written);

    desk.ok(&format!("{STUDY} --out sharded --shard 1/3"));
    desk.refuses("merge sharded", &["shard 2/3 is missing", "shard 3/3"]);
    desk.ok(&format!("{STUDY} --out sharded --shard 0/3"));
    desk.ok(&format!("{STUDY} --out elsewhere --shard 2/3"));
    desk.ok(&format!("{STUDY} --out again --shard 2/3"));
    desk.refuses("merge sharded elsewhere again", &["shard 2/3 is repeated"]);
    desk.ok("merge sharded elsewhere");
    for (folder, file) in ["resumed", "sharded"]
        .into_iter()
        .flat_map(|folder| ["summary.csv", "drops.csv", "sum_se_bound.svg"].map(|file| (folder, file)))
    {
        assert!(
            desk.read(&format!("{folder}/{file}")) == desk.read(&format!("plain/{file}")),
            "{folder}/{file} differs"
        );
    }

    desk.refuses(&format!("{STUDY} --out plain --seed 1"), &["different study", "seed"]);
    std::fs::copy(desk.path("plain/batches/000000.csv"), desk.path("plain/batches/000001.csv")).unwrap();
    desk.refuses("merge plain", &["000001.csv", "another batch"]);
}

#[test]
fn a_row_is_what_solve_gives_for_its_seed_and_the_summary_is_their_mean() {
    let desk = Desk::new();
    let summary = desk.json("sweep --best --drops 3 --draws 50 --out study");
    let text = desk.read("study/drops.csv");
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    let cell = |row: usize, name: &str| rows[row][rows[0].iter().position(|column| *column == name).unwrap()];
    let result = desk.json(&format!("solve --best --draws 50 --seed {}", cell(2, "seed")));
    for metric in ["sum_mse", "iterations", "sum_se_bound", "sum_se_sampled", "sum_se_realised"] {
        assert_eq!(cell(2, metric).parse().ok(), result[metric].as_f64(), "{metric}");
    }
    let values = [1, 2, 3].map(|row| cell(row, "sum_se_bound").parse::<f64>().unwrap());
    let mean = values.iter().sum::<f64>() / 3.0;
    let error = (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / 6.0).sqrt();
    let row = summary["rows"].as_array().unwrap().iter().find(|row| row["metric"] == "sum_se_bound").unwrap();
    assert_close(
        &[&row["mean"], &row["standard_error"]].map(|x| x.as_f64().unwrap()),
        &[mean, error],
        1e-12,
        "summary",
    );
    assert_eq!(row["scheme"], "best");
}

/// The cells of one column of a table, in the rows that hold all of `words`.
fn cells(table: &str, name: &str, words: &str) -> Vec<String> {
    let column = table.lines().next().unwrap().split(',').position(|found| found == name).unwrap();
    table
        .lines()
        .skip(1)
        .filter(|line| line.contains(words))
        .map(|line| line.split(',').nth(column).unwrap().to_owned())
        .collect()
}

#[test]
fn differences_are_paired_and_the_percentile_is_over_all_users() {
    let desk = Desk::new();
    let text = desk.ok("sweep --scheme mr,rzf,mmse --drops 11 --out study");
    let [drops, summary, differences] =
        ["drops", "summary", "differences"].map(|name| desk.read(&format!("study/{name}.csv")));
    let numbers = |table: &str, name: &str, words: &str| -> Vec<f64> {
        cells(table, name, words).join(" ").split(' ').map(|cell| cell.parse().unwrap()).collect()
    };
    let [rzf, mmse] = ["rzf,", "mmse,"].map(|scheme| numbers(&drops, "sum_se_bound", scheme));
    let gains: Vec<f64> = mmse.iter().zip(rzf).map(|(mmse, rzf)| mmse - rzf).collect();
    let mean = gains.iter().sum::<f64>() / 11.0;
    let half = 2.228_139 * (gains.iter().map(|gain| (gain - mean).powi(2)).sum::<f64>() / 110.0).sqrt();
    let found = ["mean", "ci_low", "ci_high"].map(|name| numbers(&differences, name, "mmse,rzf,sum_se_bound,")[0]);
    assert_close(&found, &[mean, mean - half, mean + half], 1e-4, "the difference");

    let mut users = numbers(&drops, "user_se", "mmse,");
    let least = users.chunks(10).map(|drop| drop.iter().copied().fold(f64::INFINITY, f64::min)).sum::<f64>() / 11.0;
    users.sort_by(f64::total_cmp);
    let found = ["p5_user_se", "min_user_se"].map(|metric| numbers(&summary, "mean", &format!("mmse,{metric},"))[0]);
    assert_close(&found, &[0.55 * users[5] + 0.45 * users[6], least], 1e-3, "the weakest users");
    assert!(text.contains("5th percentile") && text.contains(" on mr (95%: +"), "{text}");
}

#[test]
fn drops_added_to_a_finished_sweep_give_the_bytes_of_a_longer_one() {
    let (desk, study) = (Desk::new(), "sweep --scheme mr,rzf --set rrhs=3");
    desk.ok(&format!("{study} --vary users=2,4,6 --drops 250 --out whole"));
    desk.ok(&format!("{study} --vary users=2:2:6 --drops 30 --out grown"));
    let written = || desk.path("grown/batches/000001.csv").metadata().unwrap().modified().unwrap();
    let before = written();
    for flags in ["--drops 140", "--drops 250 --shard 1/2", "--drops 250 --shard 2/2"] {
        desk.ok(&format!("{study} --vary users=2:2:6 {flags} --out grown"));
    }
    desk.refuses("merge grown whole", &["in other steps"]);
    desk.ok("merge grown");
    for file in ["summary.csv", "drops.csv", "differences.csv"] {
        assert!(desk.read(&format!("grown/{file}")) == desk.read(&format!("whole/{file}")), "{file} differs");
    }
    assert_eq!(written(), before);
    desk.refuses(&format!("{study} --vary users=2:2:6 --drops 30 --out grown"), &["not the same drops"]);
    desk.refuses(&format!("{study} --vary users=2:2:6 --drops 300 --seed 1 --out grown"), &["not the same seed"]);
}

#[test]
fn a_sweep_of_a_drop_keeps_its_network_and_draws_its_fading_anew() {
    let desk = Desk::new();
    desk.fetch("tests/cases/correlated/rank-one.json", "drop.json");
    let output = desk
        .command("sweep drop.json --set coherence=80 --vary noise_dbm=-100,-90 --drops 3 --out study")
        .output()
        .unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("new fading"));
    let drops = desk.read("study/drops.csv");
    let [seeds, errors, se] = ["seed", "sum_mse", "sum_se_bound"].map(|name| cells(&drops, name, "-90,paper"));
    assert!(errors[0] == errors[1] && se[0] != se[1]);

    let mut bare = read_json(&desk.path("drop.json"));
    for site in bare["sites"].as_array_mut().unwrap() {
        (site["channel"], site["pilot_noise"]) = Default::default();
    }
    desk.write("bare.json", bare.to_string());
    let result = desk.json(&format!("solve bare.json --set coherence=80 --set noise_dbm=-90 --seed {}", seeds[2]));
    assert_eq!(se[2].parse().ok(), result["sum_se_bound"].as_f64());
    desk.ok("merge study");
    desk.refuses("sweep drop.json --vary users=2,3 --out other", &["--vary", "a drop fixes"]);
    desk.refuses("sweep drop.json --vary users_per_rrh=2,3 --out other", &["--clusters strongest"]);
}

#[test]
fn drops_that_cannot_run_are_counted_and_users_text_stays_text() {
    let desk = Desk::new();
    desk.write(
        "study.toml",
        "title = '<script>'\ndrops = 40\nschemes = ['=cmd():paper']\npilots = 2\n[vary]\ncoherence = [2, 5, 50]",
    );
    let output = desk.command("sweep study.toml --out study").output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("runs failed"));
    let summary = desk.read("study/summary.csv");
    assert!(
        summary.contains("\n2,'=cmd(),failed,40,1,0\n") && summary.contains("\n50,'=cmd(),failed,40,0,0\n"),
        "{summary}"
    );
    assert_eq!(desk.read("study/drops.csv").lines().count(), 1 + 3 * 40);
    assert!(desk.read("study/sum_se_bound.svg").contains("&lt;script&gt;"));

    desk.refuses("sweep --vary user=1,2 --out other", &["did you mean `users`"]);
    desk.refuses("sweep --vary users=1,2 --set users=3 --out other", &["`users` twice"]);
    desk.refuses("sweep --scheme bset --out other", &["did you mean `best`"]);
    assert!(!desk.path("other").exists());
}

#[test]
fn a_sweep_in_which_every_drop_fails_is_an_error() {
    let desk = Desk::new();
    for command in ["sweep --set coherence=2 --drops 3 --out study", "merge study"] {
        desk.refuses(command, &["all 3 runs failed", "T = 2"]);
    }
    assert_eq!(desk.read("study/drops.csv").lines().count(), 4);
}

#[test]
fn a_batch_is_read_by_column_name() {
    let desk = Desk::new();
    desk.ok("sweep --drops 3 --out study");
    let (summary, batch) = (desk.read("study/summary.csv"), desk.read("study/batches/000000.csv"));
    let rewrite = |without: &str| {
        let gone = batch.lines().next().unwrap().split(',').position(|name| name == without).unwrap();
        let line = |line: &str| {
            let mut cells: Vec<&str> = line.split(',').collect();
            cells.remove(gone);
            cells.reverse();
            format!("novelty,{}\n", cells.join(","))
        };
        desk.write("study/batches/000000.csv", batch.lines().map(line).collect::<String>());
    };
    rewrite("starved_share");
    desk.ok("merge study");
    let remaining: Vec<&str> = summary.lines().filter(|line| !line.contains("starved_share")).collect();
    assert_eq!(desk.read("study/summary.csv").lines().collect::<Vec<_>>(), remaining);
    rewrite("drop");
    desk.refuses("merge study", &["000000.csv", "no column `drop`"]);
}

#[test]
fn every_figure_is_a_study_file_that_sweep_accepts() {
    let desk = Desk::new();
    assert_eq!(desk.json("figures --drops 2 --seed 5 --out figures")["files"].as_array().unwrap().len(), 13);
    for (name, _) in hcran_study::FIGURES {
        desk.ok(&format!("sweep figures/{name}/study.toml --out {name}"));
        assert_eq!(desk.read(&format!("{name}/summary.csv")), desk.read(&format!("figures/{name}/summary.csv")));
    }
}

#[cfg(unix)]
#[test]
fn a_folder_of_any_name_reaches_the_merge_and_slurms_logs() {
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use crate::checks::{assert_failed, project};
    use crate::support::processes::stdout;

    let desk = Desk::new();
    desk.write("sbatch", "#!/bin/sh\nprintf '%s\\n' \"$@\" >>submitted\necho 7\n");
    std::fs::set_permissions(desk.path("sbatch"), PermissionsExt::from_mode(0o755)).unwrap();
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_hcran"), desk.path("hcran")).unwrap();
    let path = format!("{}:{}", desk.path("").display(), std::env::var("PATH").unwrap());
    let bash = |arguments: &[&str]| {
        Command::new("bash").args(arguments).current_dir(desk.path("")).env("PATH", &path).output().unwrap()
    };
    for folder in ["it's a $HOME; *", "-x"] {
        let said = stdout(desk.command("sweep --drops 2 --shard 1/1").arg(format!("--out={folder}")).output().unwrap());
        stdout(bash(&["-c", said.split_once("run: ").unwrap().1]));
        assert!(desk.path(folder).join("summary.csv").exists(), "{said}");
    }
    let submit = project("examples/slurm/submit");
    stdout(bash(&[submit.to_str().unwrap(), "2", "50%age", "--drops", "2"]));
    for line in ["/50%%age/logs/shard-%a.log\n", "/50%%age/logs/merge.log\n", "/50%age\n"] {
        assert!(desk.read("submitted").contains(line), "{}", desk.read("submitted"));
    }
    assert_failed(&bash(&[submit.to_str().unwrap(), "2", "a\\b"]), 2, &["backslash"]);
}
