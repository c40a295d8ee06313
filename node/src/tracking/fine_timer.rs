//! A timer for slots that are shorter than the runtime's own can count.

use std::time::Duration;

/// On Linux the kernel wakes the runtime itself. Elsewhere a second thread sleeps, and then wakes it.
#[derive(Default)]
pub(super) struct FineTimer {
    #[cfg(target_os = "linux")]
    descriptor: Option<tokio::io::unix::AsyncFd<rustix::fd::OwnedFd>>,
}

impl FineTimer {
    /// `span` must not be 0.
    pub async fn sleep(&mut self, span: Duration) {
        #[cfg(target_os = "linux")]
        if self.sleep_in_the_kernel(span).await.is_ok() {
            return;
        }
        drop(tokio::task::spawn_blocking(move || std::thread::sleep(span)).await);
    }

    #[cfg(target_os = "linux")]
    #[allow(deprecated, reason = "it is unsound only for a descriptor that it does not own")]
    async fn sleep_in_the_kernel(&mut self, span: Duration) -> std::io::Result<()> {
        use rustix::time::{
            Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
        };
        use tokio::io::{Interest, unix::AsyncFd};

        let descriptor = match &mut self.descriptor {
            Some(descriptor) => descriptor,
            none => {
                let created =
                    timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
                none.insert(AsyncFd::with_interest(created, Interest::READABLE)?)
            }
        };
        let it_value = span.try_into().map_err(std::io::Error::other)?;
        // Setting it also forgets its last expiry, so it is never read.
        timerfd_settime(
            &descriptor,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_interval: Default::default(), it_value },
        )?;
        descriptor.readable().await.map(|mut expired| expired.clear_ready())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_wakes_early() {
        let (runtime, mut timer) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build(), FineTimer::default());
        runtime.unwrap().block_on(async {
            for span in [300, 1, 2_000, 100].map(Duration::from_micros) {
                let began = std::time::Instant::now();
                timer.sleep(span).await;
                assert!(began.elapsed() >= span);
            }
        });
    }
}
