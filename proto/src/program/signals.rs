use std::{io, sync::Mutex, time::Duration};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::systemd;
use crate::io::{drain::Drain, lock::lock};

static HANDLED: Mutex<Vec<SignalKind>> = Mutex::new(Vec::new());

/// From now on this signal no longer ends the program by itself.
pub(super) fn handle(kind: SignalKind) -> io::Result<Signal> {
    signal(kind).inspect(|_| lock(&HANDLED).push(kind))
}

pub(super) fn is_handled(kind: SignalKind) -> bool {
    lock(&HANDLED).contains(&kind)
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([handle(SignalKind::terminate())?, handle(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }

    /// Drains after a first signal, unless a second one comes. `tunnels` is for the log.
    pub async fn drain(&mut self, drain: &Drain, limit: Duration, tunnels: Option<usize>) {
        systemd::notify_stopping(limit);
        info!(tunnels, "draining for up to {limit:?}; signal again to stop at once");
        tokio::select! {
            () = drain.run(limit) => info!("stopped"),
            () = self.next() => warn!("stopped without draining"),
        }
    }
}
