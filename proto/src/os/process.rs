//! The life of a process: its limits, its signals and its service manager.

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::info;

use crate::net::{Endpoint, Listener};

pub const DEFAULT_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The time to tell peers that their tunnels were cut at the end of a drain.
pub const LAST_WORDS: Duration = Duration::from_secs(1);

pub const PAPER_ONLY_WARNING: &str = "--insecure-paper-only gives no secrecy and no authentication: \
    anyone who sees this traffic can read it (try `tercet audit`)";

/// Runs a program's main task, and does not wait for blocked threads, such as one reading stdin.
pub fn run<T>(
    mut runtime: tokio::runtime::Builder,
    main: impl Future<Output = T>,
) -> io::Result<T> {
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(main);
    // Long enough for tasks to be dropped, which removes socket files and kills hooks.
    runtime.shutdown_timeout(Duration::from_millis(100));
    Ok(outcome)
}

/// Prints the error that ends a program, with its causes.
pub fn report(program: &str, error: &dyn fmt::Display) -> ExitCode {
    let _ = writeln!(io::stderr(), "{program}: {error:#}");
    ExitCode::FAILURE
}

/// Keeps keys out of core dumps, and away from debuggers run by the same user.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}

/// aws-lc gathers entropy for some 30 ms at its first use, which the first peer should not wait for.
pub fn seed_random_numbers() {
    let _ = aws_lc_rs::rand::fill(&mut [0]);
}

/// Raises the limit on descriptors as far as it may go, and gives the limit then in force.
pub fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Reads a duration such as `30s`, `2m` or `1h 30m`, short enough to add to a clock.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= CENTURY => Ok(duration),
        Ok(_) => Err("that is more than a century".into()),
        Err(error) => Err(format!("{error}; write a duration such as 500ms, 30s, 2m or 1h")),
    }
}

pub fn parse_nonzero_duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|duration| match duration {
        Duration::ZERO => Err("it must be longer than zero".into()),
        _ => Ok(duration),
    })
}

/// Logs where `listener` is. A port that the system chose is a result, so it is also printed.
pub fn announce(what: &str, listener: &Listener, asked: &[Endpoint]) {
    for endpoint in listener.endpoints() {
        info!("{what} on {endpoint}");
        if asked.iter().any(Endpoint::has_free_port) {
            let _ = writeln!(io::stdout(), "{what} on {endpoint}");
        }
    }
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

// Each of these does nothing unless a service manager asked to be told.

pub fn notify_ready() {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
}

pub fn notify_reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
    }
}

pub fn notify_stopping() {
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
}
