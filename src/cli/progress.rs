//! Shows long work on standard error: as a bar on a terminal, and elsewhere as a log line now and then.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use hcran_proto::lock;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{Progress, Step};

/// Of the log lines, which show at the usual level too.
pub const TARGET: &str = "hcran::progress";
/// Shorter work shows nothing.
const QUIET: Duration = Duration::from_secs(2);
const REDRAW: Duration = Duration::from_millis(200);
/// The log lines thin out to one in this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// `None` once the work is over.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Shows `progress` until [`hide`].
pub fn show(progress: Progress, may_draw: bool) {
    let (began, draws) = (Instant::now(), may_draw && std::io::stderr().is_terminal());
    let style = ProgressStyle::with_template("{elapsed} {wide_bar} {human_pos}/{human_len} {msg}, at most {eta} left");
    *lock(&BAR) = Some(ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar())));
    thread::spawn(move || {
        thread::sleep(QUIET);
        loop {
            match (&*lock(&BAR), progress.step()) {
                (None, _) => return,
                (Some(_), None) => {}
                (Some(bar), Some(Step { task, done, most, .. })) if draws => {
                    bar.update(|state| {
                        state.set_len(most);
                        state.set_pos(done);
                    });
                    bar.set_message(task);
                }
                (Some(_), Some(Step { task, done, most, .. })) => {
                    tracing::info!(target: TARGET, "{done} of at most {most} {task} after {:.0?}", began.elapsed());
                }
            }
            thread::sleep(if draws { REDRAW } else { began.elapsed().min(LONGEST_PAUSE) });
        }
    });
}

/// Clears the bar, before anything else is printed.
pub fn hide() {
    if let Some(bar) = lock(&BAR).take() {
        bar.finish_and_clear();
    }
}
