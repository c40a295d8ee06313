//! The real binary, and real nodes on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use hcran_common::Settings;
use hcran_coordinator::Job;
use hcran_proto::Pace;
use serde_json::Value;
use tempfile::TempDir;

/// `hcran` with the `words` as its arguments, in `folder`.
fn command(folder: &Path, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hcran"));
    command
        .current_dir(folder)
        .args(words.split_whitespace())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// The standard output of a command that must have succeeded.
#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Polls until `condition` holds. The limit only keeps a broken test from hanging.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A job for a coordinator in this process.
#[allow(dead_code, reason = "only the benchmarks use it")]
pub fn job(settings: Settings, [pool, mbs]: &[Server; 2], timeout_ms: u64) -> Job {
    let pace = Pace::new(Duration::from_millis(timeout_ms), Duration::ZERO).unwrap();
    Job::new(settings, pool.url.clone(), vec![mbs.url.clone()], pace)
}

/// A figure of a process's memory, from Linux's /proc.
#[allow(dead_code, reason = "only the benchmarks use it")]
pub fn proc_kilobytes(pid: u32, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find(|line| line.starts_with(field))?.split_whitespace().nth(1)?.parse().ok()
}

/// A folder in which to run commands.
pub struct Desk(TempDir);

impl Desk {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, words: &str) -> Command {
        command(self.0.path(), words)
    }

    #[track_caller]
    pub fn ok(&self, words: &str) -> String {
        stdout(self.command(words).output().unwrap())
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{words} --json"))).unwrap()
    }

    /// Starts the node of `parts/NAME.json`, on a free port unless `flags` name one.
    pub fn serve(&self, name: &str, flags: &str) -> Server {
        let subcommand = if name.starts_with("bbu-pool") { "bbu-pool" } else { "mbs-node" };
        let listen = if flags.contains("--listen") { "" } else { "--listen 0" };
        let mut command = self.command(&format!("{subcommand} parts/{name}.json {listen} --metrics 0 {flags}"));
        let log = std::fs::File::create(self.path(&format!("{name}.log"))).unwrap();
        let mut child = command.stderr(log).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut url = || lines.next().expect("the node exited").unwrap().rsplit(' ').next().unwrap().to_owned();
        Server { url: url(), metrics_url: url(), child }
    }
}

/// A node process, killed when this is dropped.
pub struct Server {
    pub child: Child,
    pub url: String,
    metrics_url: String,
}

impl Server {
    /// The value of a Prometheus series, which must be there.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        let mut stream = TcpStream::connect(self.metrics_url.split('/').nth(2).unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}
