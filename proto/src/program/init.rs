//! The duties of process 1, as in a container. The kernel hands it every orphan, and sends it no
//! signal that it does not handle.

use std::{io, process::ExitCode, thread};

use rustix::process::{WaitOptions, wait};
use tokio::signal::unix::{SignalKind, signal};
use tokio::{runtime::Builder, sync::oneshot};

use super::{process::report, signals};

/// Linux's `__WNOTHREAD`. Orphans go to the first thread, so with this it reaps them and no hook.
const OWN_CHILDREN_ONLY: WaitOptions = WaitOptions::from_bits_retain(0x2000_0000);

/// Runs `main`, and if this is process 1, does those duties meanwhile.
pub fn supervise(program: &str, main: fn() -> ExitCode) -> ExitCode {
    if std::process::id() != 1 {
        return main();
    }
    let runtime = Builder::new_current_thread().enable_io().build();
    runtime
        .and_then(|runtime| runtime.block_on(watch_over(main)))
        .unwrap_or_else(|error| report(program, &error))
}

async fn watch_over(main: fn() -> ExitCode) -> io::Result<ExitCode> {
    for kind in
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup(), SignalKind::quit()]
    {
        let mut arrivals = signal(kind)?;
        tokio::spawn(async move {
            if arrivals.recv().await.is_some() && !signals::is_handled(kind) {
                std::process::exit(128 + kind.as_raw_value());
            }
        });
    }
    let mut deaths = signal(SignalKind::child())?;
    let (finish, mut finished) = oneshot::channel();
    thread::Builder::new()
        .name("main".into())
        .stack_size(8 << 20)
        .spawn(move || finish.send(main()))?;
    loop {
        while let Ok(Some(_)) = wait(WaitOptions::NOHANG | OWN_CHILDREN_ONLY) {}
        tokio::select! {
            code = &mut finished => return Ok(code.unwrap_or(ExitCode::FAILURE)),
            _ = deaths.recv() => {}
        }
    }
}
