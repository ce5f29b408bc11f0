//! The duties of process 1, as in a container. The kernel hands it every orphan, and sends it no
//! signal that it does not handle.

use std::{io, thread};

use nix::sys::signal::{SigSet, Signal};
use rustix::process::{WaitOptions, wait};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::signals;

/// Linux's `__WNOTHREAD`. Orphans go to the first thread, so with this it reaps them and no hook.
const OWN_CHILDREN_ONLY: WaitOptions = WaitOptions::from_bits_retain(0x2000_0000);

const FATAL: [Signal; 4] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT];

/// A program's first act. The kernel keeps a blocked signal for process 1, until `obey_signals` handles it.
pub fn hold_signals() {
    if std::process::id() == 1 {
        ignore_signals();
    }
}

/// For a process that leaves only with its parent, whoever else a terminal or a manager signals.
pub fn ignore_signals() {
    let _ = SigSet::from_iter(FATAL).thread_block();
}

/// For a child, which inherits what is held.
pub fn release_signals() {
    let _ = SigSet::from_iter(FATAL).thread_unblock();
}

pub(crate) fn obey_signals() -> io::Result<()> {
    for fatal in FATAL {
        signals::exit_unless_handled(SignalKind::from_raw(fatal as i32))?;
    }
    release_signals();
    Ok(())
}

/// Runs `work` on a thread, and reaps orphans until that has ended.
pub(crate) async fn run_while_reaping<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let mut deaths = signal(SignalKind::child())?;
    let (running, mut ended) = oneshot::channel::<()>();
    let work = move || {
        let _running = running;
        work()
    };
    let thread = thread::Builder::new().name("main".into()).stack_size(8 << 20).spawn(work)?;
    loop {
        while let Ok(Some(_)) = wait(WaitOptions::NOHANG | OWN_CHILDREN_ONLY) {}
        tokio::select! {
            _ = &mut ended => return thread.join().map_err(|_| io::Error::other("it has panicked")),
            _ = deaths.recv() => {}
        }
    }
}
