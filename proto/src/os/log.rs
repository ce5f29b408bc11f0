//! Logging to standard error, which can never hold up the work.

use std::{
    io::{self, Write},
    sync::Mutex,
    time::Duration,
};

use tokio::time::Instant;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use super::lock;

/// Lines beyond these are dropped while the reader of the log is stuck.
const QUEUED_LINES: usize = 4096;
const THROTTLE_WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// For a command that runs once: no time stamps.
    Brief,
    Text,
    Json,
}

/// Starts logging, at the level in `RUST_LOG`. Dropping the guard writes out what is queued.
pub fn start(style: Style) -> WorkerGuard {
    let queue = NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).thread_name("log");
    let (writer, guard) = queue.finish(BestEffort);
    let filter =
        EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let log =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).with_target(false);
    let log = log.log_internal_errors(false);
    let _ = match style {
        Style::Brief => log.without_time().try_init(),
        Style::Text => log.try_init(),
        Style::Json => log.json().flatten_event(true).try_init(),
    };
    guard
}

/// Lets through a few log lines of one kind in every ten seconds.
#[derive(Default)]
pub struct Throttle(Mutex<Window>);

#[derive(Default)]
struct Window {
    started: Option<Instant>,
    allowed: u32,
    suppressed: u64,
}

impl Throttle {
    /// If a line may be logged now, how many were suppressed since the last.
    pub fn allow(&self) -> Option<u64> {
        let mut window = lock(&self.0);
        if window.started.is_none_or(|started| started.elapsed() >= THROTTLE_WINDOW) {
            (window.started, window.allowed) = (Some(Instant::now()), 0);
        }
        if window.allowed == LINES_PER_WINDOW {
            window.suppressed += 1;
            return None;
        }
        window.allowed += 1;
        Some(std::mem::take(&mut window.suppressed))
    }
}

/// Standard error, whose failures are nobody's concern.
struct BestEffort;

impl Write for BestEffort {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = io::stderr().write_all(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
