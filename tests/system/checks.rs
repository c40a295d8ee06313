//! Assertions and small helpers that several tests use.

use std::path::{Path, PathBuf};
use std::process::Output;

use hcran_common::network::{NetworkDrop, Scenario};
use hcran_common::pilots::{self, Plan};
use hcran_common::rounds::{self, Design};
use hcran_common::{Key, Settings};
use hcran_files::Overrides;
use serde_json::Value;

use crate::support::processes::Desk;

/// A path in the repository.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// The paper's scenario with the words `KEY=VALUE` applied.
pub fn scenario(words: &str) -> Scenario {
    let words: Vec<String> = words.split_whitespace().map(String::from).collect();
    Overrides::parse(&words).unwrap().apply(Scenario::default()).unwrap()
}

/// The settings of a sweep's scheme, such as `best+perfect`.
pub fn method(words: &str) -> Settings {
    hcran_study::Scheme::parse(words, &Settings::default()).unwrap().settings
}

pub fn solve(drop: &NetworkDrop, settings: &Settings, seed: u64) -> (Plan, Design) {
    let plan = pilots::schedule(drop.network(), settings, Key::new(seed)).unwrap();
    let design = rounds::solve(drop, &plan, settings, Key::new(seed), || false).unwrap();
    (plan, design)
}

/// Every number in a JSON value, in order.
pub fn numbers(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(entries) => entries.iter().flat_map(numbers).collect(),
        other => vec![other.as_f64().unwrap_or_else(|| panic!("{other} is not a number"))],
    }
}

/// One field of every entry of a list.
pub fn column(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

/// The mean of a `metric` in a sweep's summary.
#[track_caller]
pub fn mean_of(summary: &Value, scheme: &str, metric: &str, point: Value) -> f64 {
    let is_wanted = |row: &&Value| row["scheme"] == scheme && row["metric"] == metric && row["point"] == point;
    summary["rows"].as_array().unwrap().iter().find(is_wanted).unwrap()["mean"].as_f64().unwrap()
}

/// ‖found − expected‖ ≤ tolerance·‖expected‖.
#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64, what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let error = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
    let size = expected.iter().map(|x| x * x).sum::<f64>().sqrt();
    assert!(error <= tolerance * size, "{what}: off by {error:e} in {size:e}");
}

/// Two results have the same numbers, bit for bit.
#[track_caller]
pub fn assert_same_numbers(a: &Value, b: &Value) {
    for field in ["status", "iterations", "min_pilots", "pilots", "sum_mse", "sum_se_bound", "trace", "sites"] {
        assert!(!a[field].is_null(), "no {field}");
        assert_eq!(a[field], b[field], "{field}");
    }
    for field in ["pilot", "beam", "se_bound"] {
        assert_eq!(column(&a["users"], field), column(&b["users"], field), "{field}");
    }
}

/// The command ended with `status`, printed no result, and named all of `words`.
#[track_caller]
pub fn assert_failed(output: &Output, status: i32, words: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{message}");
    assert!(output.stdout.is_empty() && !message.contains("panicked"), "{message}");
    words.iter().for_each(|word| assert!(message.contains(word), "no `{word}` in: {message}"));
}

impl Desk {
    #[track_caller]
    pub fn refuses(&self, command: &str, words: &[&str]) {
        assert_failed(&self.command(command).output().unwrap(), 2, words);
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Copies a file or folder of the repository here.
    pub fn fetch(&self, from: &str, name: &str) {
        if project(from).is_file() {
            return self.write(name, std::fs::read(project(from)).unwrap());
        }
        std::fs::create_dir_all(self.path(name)).unwrap();
        for entry in project(from).read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()) {
            self.fetch(&format!("{from}/{entry}"), &format!("{name}/{entry}"));
        }
    }
}
