//! The processes that `run` starts.
//!
//! A child gets its file on standard input, so none is left on disk. On standard output it writes [`News`], a line of
//! JSON each, and its progress ten times a second. That beat tells the parent that it is not frozen, and ends the
//! child once the parent is gone. The coordinator's file ends with a zero byte, and the end of its input tells it to stop.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TrySendError};
use std::thread;
use std::time::Duration;

use hcran_common::Watcher;
use hcran_common::replanning::Decision;
use hcran_coordinator::{Attendance, Failure, SlotBeams};
use hcran_files::{LoggedMessage, NetworkFile};
use serde::{Deserialize, Serialize};

use crate::{Outcome, Processes, Progress, Step};

const BEAT: Duration = Duration::from_millis(100);
/// Lines that wait for the parent. Beyond them the child waits, so that memory does not grow with the slots.
const MOST_UNREAD: usize = 256;

/// What a child tells its parent.
#[derive(Serialize, Deserialize)]
pub enum News {
    Progress(Option<Step>),
    /// At this URL.
    Listening(String),
    /// In a tracking run: the result of Stage I, then each later plan and each slot.
    Scheduled(Box<Outcome>, Attendance),
    Plan(Decision),
    Slot(SlotBeams),
    Warning(String),
    Finished(Box<Outcome>, Vec<LoggedMessage>),
    Failed(Failure),
}

impl News {
    /// The child's side.
    pub fn tell(&self) -> io::Result<()> {
        let line = serde_json::to_string(self)?;
        writeln!(io::stdout(), "{line}")
    }
}

/// The child's side.
pub fn beat_while_parent_lives(progress: Progress) {
    thread::spawn(move || {
        while News::Progress(progress.step()).tell().is_ok() {
            thread::sleep(BEAT);
        }
        std::process::exit(1);
    });
}

/// Lets the nodes go first, for a thread that only collects or scores slots in real time. Only on Linux is that for the
/// one thread.
pub fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// The coordinator's side: its file. It stops `progress` once the parent closes the input.
pub fn read_network(progress: Progress) -> anyhow::Result<NetworkFile> {
    let mut file = Vec::new();
    io::stdin().lock().read_until(0, &mut file)?;
    if file.pop_if(|last| *last == 0).is_some() {
        thread::spawn(move || {
            drop(io::copy(&mut io::stdin(), &mut io::sink()));
            progress.stop();
        });
    }
    Ok(NetworkFile::parse(std::str::from_utf8(&file)?)?)
}

/// The parent's side. The child is killed when this is dropped.
pub struct Child {
    process: std::process::Child,
    news: Receiver<News>,
    /// While this is there, its input stays open.
    input: Option<Sender<()>>,
}

/// Why a child has no news.
pub enum Silence {
    Exited(ExitStatus),
    Frozen,
    /// The parent was told to stop.
    Unwanted,
}

impl Child {
    pub fn start(
        processes: &Processes,
        subcommand: &str,
        arguments: impl IntoIterator<Item = String>,
        write_file: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<Self> {
        let mut command = Command::new(&processes.program);
        command.args(&processes.launch).args([subcommand, "-", "--child"]).args(arguments).args(&processes.arguments);
        // In a group of its own, a child does not get Ctrl-C, and the kernel hangs up on it if it is left frozen.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut file = Vec::new();
        write_file(&mut file)?;
        let (input, closed) = mpsc::channel();
        let input = (subcommand == "coordinator").then_some(input);
        file.extend(input.as_ref().map(|_| 0));

        let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot start {} {subcommand}: {error}", processes.program.display()))
        })?;
        let (sender, news) = mpsc::sync_channel(MOST_UNREAD);
        let mut child = Self { process, news, input };
        let pipes = child.process.stdin.take().zip(child.process.stdout.take());
        let (mut stdin, stdout) = pipes.ok_or_else(|| io::Error::other("no pipes to the child"))?;
        // A child that does not take its file shows that by its silence.
        thread::spawn(move || stdin.write_all(&{ file }).map(|()| closed.recv()));
        let realtime = processes.realtime;
        thread::spawn(move || {
            realtime.then(give_way);
            let lines = BufReader::new(stdout).lines().map_while(Result::ok);
            lines.filter_map(|line| serde_json::from_str(&line).ok()).try_for_each(|news| match news {
                // Nobody reads the beats of a node, which must not be held up by that.
                News::Progress(_) => {
                    (!matches!(sender.try_send(news), Err(TrySendError::Disconnected(_)))).then_some(())
                }
                news => sender.send(news).ok(),
            })
        });
        Ok(child)
    }

    /// Asks the coordinator to close the run with the slots so far.
    pub fn stop(&mut self) {
        self.input = None;
    }

    /// The next news that is not a beat. The child counts as frozen after `timeout` without any.
    pub fn news(&mut self, timeout: Duration, progress: &Progress) -> Result<News, Silence> {
        // Counted in beats, so that time in which this process was itself suspended does not count.
        let mut silent = Duration::ZERO;
        while silent < timeout.max(10 * BEAT) {
            if progress.is_stopped() {
                return Err(Silence::Unwanted);
            }
            match self.news.recv_timeout(BEAT) {
                Ok(News::Progress(step)) => {
                    step.into_iter().for_each(|step| progress.set_step(step));
                    silent = Duration::ZERO;
                }
                Ok(news) => return Ok(news),
                Err(RecvTimeoutError::Timeout) => silent += BEAT,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(self.process.wait().map_or(Silence::Frozen, Silence::Exited));
                }
            }
        }
        Err(Silence::Frozen)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.process.kill().and_then(|()| self.process.wait()));
    }
}
