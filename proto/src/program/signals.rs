use std::{io, time::Duration};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::systemd;
use crate::io::drain::Drain;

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

    /// Drains after a first signal, unless a second one comes. `tunnels` is for the log.
    pub async fn drain(&mut self, drain: &Drain, limit: Duration, tunnels: Option<usize>) {
        systemd::notify_stopping();
        info!(tunnels, "draining for up to {limit:?}; signal again to stop at once");
        tokio::select! {
            () = drain.run(limit) => info!("stopped"),
            () = self.next() => warn!("stopped without draining"),
        }
    }
}
