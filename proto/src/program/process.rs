//! The life of a process: its runtime, its limits and its last words.

use std::io::{self, Write};
use std::os::fd::RawFd;
use std::panic::{self, AssertUnwindSafe};
use std::{fmt, fs, process::ExitCode, sync::OnceLock, time::Duration};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{Level, info};

use super::{log, systemd};
use crate::io::net::{self, Listener};
use crate::protocol::secret;

/// A runtime with a thread for each core.
pub fn multi_threaded() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(count_workers());
    }
    builder
}

/// It is remembered, since a confined process could not read its container's quota.
pub(super) fn count_workers() -> usize {
    static COUNT: OnceLock<usize> = OnceLock::new();
    *COUNT.get_or_init(|| std::thread::available_parallelism().map_or(1, Into::into))
}

/// Runs a program's main task.
pub fn run<T>(
    mut runtime: tokio::runtime::Builder,
    main: impl Future<Output = T>,
) -> io::Result<T> {
    systemd::open_socket();
    let runtime = runtime.enable_all().build()?;
    runtime.spawn(systemd::feed_watchdog());
    let outcome = runtime.block_on(main);
    // Dropping the tasks removes socket files and kills hooks, and a rename that is due still happens.
    runtime.shutdown_timeout(Duration::from_secs(5));
    Ok(outcome)
}

/// Runs work that may block for ever, on a thread that neither the runtime nor an exit waits for.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let ((finish, finished), runtime) =
        (tokio::sync::oneshot::channel(), tokio::runtime::Handle::current());
    std::thread::Builder::new().spawn(move || {
        let _inside = runtime.enter();
        let _ = finish.send(work());
    })?;
    finished.await.map_err(io::Error::other)
}

/// Prints the error that ends a program, with its causes.
pub fn report(program: &str, error: &dyn fmt::Display) -> ExitCode {
    let _ = writeln!(
        io::stderr(),
        "{}{program}: {}",
        log::priority(Level::ERROR),
        log::presentable(&format!("{error:#}"))
    );
    ExitCode::FAILURE
}

/// Prints help or a mistake in the command line, which may quote a secret, and exits.
pub fn exit_with_usage(usage: &clap::Error) -> ! {
    let text = usage.to_string();
    let shown = secret::hide(&text);
    if shown == text || !usage.use_stderr() {
        usage.exit();
    }
    let _ = writeln!(
        io::stderr(),
        "{shown}A secret was given here; a key goes in a file, and its path here."
    );
    std::process::exit(usage.exit_code())
}

/// Ends a program that has a log. If that is JSON, so is the last error.
pub fn finish(
    log: impl Sized,
    is_json: bool,
    program: &str,
    outcome: Result<(), impl fmt::Display>,
) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_json => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
        Err(error) => {
            drop(log);
            report(program, &error)
        }
    }
}

/// Runs a program. Some of our crates panic when they cannot get a thread or a descriptor, which is then reported as an error.
pub fn guard(program: &'static str, main: impl FnOnce() -> ExitCode) -> ExitCode {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |info| match info.payload_as_str() {
        Some(text) if text.contains("thread") && text.contains("temporarily unavailable") => {
            report(
                program,
                &format_args!("cannot start a thread: {}", io::Error::from(Errno::AGAIN)),
            );
        }
        Some(text) if text.contains("Too many open files") => {
            report(program, &format_args!("{}; see ulimit -n", io::Error::from(Errno::MFILE)));
        }
        _ => usual(info),
    }));
    panic::catch_unwind(AssertUnwindSafe(main)).unwrap_or(ExitCode::FAILURE)
}

/// Closes those of the descriptors beyond the standard three that are `unwanted`. Nothing in this
/// process may own one of them.
pub fn close_inherited(unwanted: impl Fn(RawFd) -> bool) {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let open: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.flatten().filter_map(number).collect(),
        Err(_) => (0..1024).collect(),
    };
    open.into_iter()
        .filter(|it| *it > 2 && unwanted(*it))
        .for_each(|it| _ = nix::unistd::close(it));
}

/// Keeps keys out of core dumps, and away from debuggers run by the same user.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}

/// At its first use aws-lc looks for the device that tells of a restored snapshot, and may gather entropy for 30 ms.
pub fn seed_random_numbers() {
    let _ = aws_lc_rs::rand::fill(&mut [0]);
}

/// Raises the limit on descriptors as far as it may go, and gives the limit then in force.
pub fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    net::descriptor_limit()
}

/// Logs where `listener` is. A port that the system chose is a result, so it is also printed.
pub fn announce(what: &str, listener: &Listener, is_chosen: bool) {
    for endpoint in listener.endpoints() {
        info!("{what} on {endpoint}");
        if is_chosen {
            let _ = writeln!(io::stdout(), "{what} on {endpoint}");
        }
    }
}
