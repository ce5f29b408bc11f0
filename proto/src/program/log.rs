//! Logging to standard error, which can never hold up the work.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::{Level, Metadata};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{Directive, LevelFilter};
use tracing_subscriber::{EnvFilter, fmt::MakeWriter};

use crate::os::systemd;
use crate::protocol::{name::Escaped, secret};

pub type Guard = WorkerGuard;

/// Lines beyond these are dropped while the reader of the log is stuck.
const QUEUED_LINES: usize = 4096;

static IS_JOURNAL: LazyLock<bool> = LazyLock::new(|| systemd::is_journal(io::stderr()));
/// The queue to the log's thread, once that has started.
static QUEUE: OnceLock<NonBlocking> = OnceLock::new();
static QUEUED: AtomicUsize = AtomicUsize::new(0);
static WRITTEN: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// For a command that runs once: no time stamps.
    Brief,
    Text,
    Json,
}

/// What `--log-format` takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, clap::ValueEnum, Serialize, Deserialize)]
pub enum Format {
    Text,
    Json,
}

/// Starts logging, at the level in `RUST_LOG`. Dropping the guard writes out what is queued.
pub fn start(style: Style) -> WorkerGuard {
    start_here(style);
    warn_of_mistakes();
    detach()
}

/// Moves the writing to a thread of its own.
pub fn detach() -> WorkerGuard {
    let queue = NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).thread_name("log");
    let (writer, guard) = queue.finish(BestEffort { burst: (Instant::now(), 0) });
    let _ = QUEUE.set(writer);
    guard
}

/// Gives the lines so far a moment to be written, so that they come before another process's.
pub async fn flush() {
    let (queued, started) = (QUEUED.load(Relaxed), Instant::now());
    let dropped = || QUEUE.get().map_or(0, |queue| queue.error_counter().dropped_lines());
    let is_behind = || WRITTEN.load(Relaxed) + dropped() < queued;
    while is_behind() && started.elapsed() < Duration::from_millis(100) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// Starts logging with no thread, so a stuck reader can hold it up until `detach`.
pub fn start_here(style: Style) {
    LazyLock::force(&IS_JOURNAL);
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter().0)
        .with_writer(Queue { priority: "" })
        .with_target(false);
    let log = log.log_internal_errors(false);
    let _ = match style {
        Style::Brief => log.without_time().try_init(),
        Style::Text if *IS_JOURNAL => log.without_time().try_init(),
        Style::Text => log.try_init(),
        Style::Json => log.json().flatten_event(true).try_init(),
    };
}

pub fn warn_of_mistakes() {
    for mistake in filter().1 {
        tracing::warn!(
            "RUST_LOG has `{}`, which is not a level; use error, warn, info, debug, trace or off",
            Escaped(&mistake)
        );
    }
}

/// The filter that `RUST_LOG` asks for, and the parts of it that mean nothing. Left alone, the parser
/// would take a mistyped level for the name of the only module to log.
fn filter() -> (EnvFilter, Vec<String>) {
    let setting = std::env::var_os("RUST_LOG").unwrap_or_default().to_string_lossy().into_owned();
    let (mut level, mut directives, mut mistakes) = (LevelFilter::INFO, Vec::new(), Vec::new());
    for part in setting.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let names_module = part.contains(['=', ':', '[']) || part.starts_with("tercet");
        match (part.parse(), part.parse::<Directive>()) {
            (Ok(given), _) => level = given,
            (_, Ok(directive)) if names_module => directives.push(directive),
            _ => {
                if part.to_ascii_lowercase().starts_with("warn") {
                    level = LevelFilter::WARN;
                }
                mistakes.push(part.to_owned());
            }
        }
    }
    let level = if mistakes.is_empty() { level } else { level.max(LevelFilter::WARN) };
    let base = EnvFilter::default().add_directive(level.into());
    (directives.into_iter().fold(base, EnvFilter::add_directive), mistakes)
}

/// What a line must start with for the journal to know its level, if that is where it goes.
pub(super) fn priority(level: Level) -> &'static str {
    match level {
        _ if !*IS_JOURNAL => "",
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// A message as it may be shown: with no secret, and with a hint for an error that would mislead.
pub fn presentable(text: &str) -> String {
    const HINTS: [(&str, &str); 2] = [
        // ENOSYS is the sandbox's answer, and on a recent kernel hardly anyone else's.
        (
            "(os error 38)",
            "(os error 38; the sandbox may have refused a system call, so try --sandbox off)",
        ),
        // No socket's EAGAIN gets this far, so it is the answer to a new thread or process.
        (
            "(os error 11)",
            "(os error 11; there is a limit on processes and threads, so see ulimit -u, TasksMax= or pids.max)",
        ),
    ];
    HINTS.iter().fold(secret::hide(text).into(), |text, (error, hint)| {
        if text.contains(error) { text.replace(error, hint) } else { text }
    })
}

/// Takes one whole line at each write.
#[derive(Clone)]
struct Queue {
    priority: &'static str,
}

impl MakeWriter<'_> for Queue {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        self.clone()
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self { priority: priority(*event.level()) }
    }
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let whole = [self.priority, &presentable(&String::from_utf8_lossy(line))].concat();
        let _ = match QUEUE.get() {
            Some(queue) => {
                QUEUED.fetch_add(1, Relaxed);
                queue.clone().write_all(whole.as_bytes())
            }
            None => io::stderr().write_all(whole.as_bytes()),
        };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Standard error, whose failures are nobody's concern.
struct BestEffort {
    /// When the current burst of lines began, and its lines so far.
    burst: (Instant, u32),
}

impl Write for BestEffort {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = io::stderr().write_all(line);
        WRITTEN.fetch_add(1, Relaxed);
        self.burst.1 = self.burst.1.saturating_add(1);
        Ok(line.len())
    }

    /// Called when the queue is empty. During a burst it pauses to let lines gather, since each
    /// would otherwise wake this thread.
    fn flush(&mut self) -> io::Result<()> {
        if self.burst.0.elapsed() > Duration::from_secs(1) {
            self.burst = (Instant::now(), 0);
        } else if self.burst.1 > 100 {
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}
