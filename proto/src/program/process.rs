//! The life of a process: its runtime, and the error with which it ends.

use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::{fmt, process::ExitCode, time::Duration};

use rustix::io::Errno;
use tokio::runtime::{Builder, Handle};
use tracing::{Level, info};

use super::log;
use crate::os::{init, resources, systemd};
use crate::{io::net::Listener, protocol::secret};

/// A runtime with a thread for each core.
pub fn multi_threaded() -> Builder {
    let mut builder = Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(resources::count_workers());
    }
    builder
}

/// Runs a program's main task.
pub fn run<T>(mut runtime: Builder, main: impl Future<Output = T>) -> io::Result<T> {
    systemd::open_socket();
    let runtime = runtime.enable_all().build()?;
    runtime.spawn(systemd::feed_watchdog());
    let outcome = runtime.block_on(main);
    // Dropping the tasks removes socket files and kills hooks, and a rename that is due still happens.
    runtime.shutdown_timeout(Duration::from_secs(5));
    Ok(outcome)
}

/// Runs `main`, and if this is process 1, does the duties of `init` meanwhile. Before it come
/// `load`, which may block, and `confine`, which runs while there is only one thread.
pub fn supervise<L: Send + 'static, C: Send + 'static>(
    program: &str,
    load: impl FnOnce() -> L + Send + 'static,
    confine: impl FnOnce(L) -> C,
    main: impl FnOnce(C) -> ExitCode + Send + 'static,
) -> ExitCode {
    if std::process::id() != 1 {
        return main(confine(load()));
    }
    let supervise = async {
        init::obey_signals()?;
        let loaded = init::run_while_reaping(load).await?;
        let confined = confine(loaded);
        init::run_while_reaping(move || main(confined)).await
    };
    let runtime = Builder::new_current_thread().enable_io().build();
    let outcome = runtime.and_then(|runtime| runtime.block_on(supervise));
    outcome.unwrap_or_else(|error| report(program, &error))
}

/// Like `supervise`, for a command that is not confined.
pub fn supervise_only(program: &str, main: impl FnOnce() -> ExitCode + Send + 'static) -> ExitCode {
    supervise(program, || {}, |()| {}, |()| main())
}

/// Runs work that may block for ever, on a thread that neither the runtime nor an exit waits for.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let ((finish, finished), runtime) = (tokio::sync::oneshot::channel(), Handle::current());
    std::thread::Builder::new().spawn(move || {
        let _inside = runtime.enter();
        let _ = finish.send(work());
    })?;
    finished.await.map_err(io::Error::other)
}

/// Prints the error that ends a program, with its causes.
pub fn report(program: &str, error: &dyn fmt::Display) -> ExitCode {
    let text = log::presentable(&format!("{error:#}"));
    let _ = writeln!(io::stderr(), "{}{program}: {text}", log::priority(Level::ERROR));
    ExitCode::FAILURE
}

/// Prints help or a mistake in the command line, which may quote a secret, and exits.
pub fn exit_with_usage(usage: &clap::Error) -> ! {
    let text = usage.to_string();
    let shown = secret::hide(&text);
    if shown == text || !usage.use_stderr() {
        usage.exit();
    }
    let advice = "A secret was given here; a key goes in a file, and its path here.";
    let _ = writeln!(io::stderr(), "{shown}{advice}");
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

/// Runs a program. Some of our crates panic when they cannot get a thread or a descriptor, which is
/// then reported as an error.
pub fn guard(program: &'static str, main: impl FnOnce() -> ExitCode) -> ExitCode {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |info| match info.payload_as_str() {
        Some(text) if text.contains("thread") && text.contains("temporarily unavailable") => {
            let cause = io::Error::from(Errno::AGAIN);
            report(program, &format_args!("cannot start a thread: {cause}"));
        }
        Some(text) if text.contains("Too many open files") => {
            report(program, &format_args!("{}; see ulimit -n", io::Error::from(Errno::MFILE)));
        }
        _ => usual(info),
    }));
    panic::catch_unwind(AssertUnwindSafe(main)).unwrap_or(ExitCode::FAILURE)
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
