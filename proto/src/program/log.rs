//! Logging to standard error, which can never hold up the work.

use std::io::{self, Write};

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

/// Lines beyond these are dropped while the reader of the log is stuck.
const QUEUED_LINES: usize = 4096;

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
