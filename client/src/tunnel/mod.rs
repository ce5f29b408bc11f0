//! What `forward` and `publish` share: a pool of waiting channels, and tunnels that drain.

pub mod forward;
pub mod pipe;
mod pool;
pub mod publish;
mod stdio;
#[cfg(test)]
mod tests;
mod warm;

use std::{sync::Arc, time::Duration};

use tercet_proto::{
    Channel, Name,
    net::Stream,
    os::{
        log::Throttle,
        process::{self, LAST_WORDS, StopSignals},
    },
    relay::{Relay, RelayError},
    wire::{Code, Status},
};
use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{debug, info, warn};

use crate::{Client, Error, error::Asked};

/// The tunnels of one long-running command.
pub struct Tunnels {
    client: Client,
    service: Name,
    half_close_timeout: Duration,
    /// Tunnels, which a drain waits for.
    open: TaskTracker,
    /// The tasks that hold waiting channels, and those that are giving them up.
    waiting: TaskTracker,
    draining: CancellationToken,
    stopped: CancellationToken,
    warnings: Throttle,
}

impl Tunnels {
    pub fn new(client: Client, service: Name, half_close_timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            client,
            service,
            half_close_timeout,
            open: TaskTracker::new(),
            waiting: TaskTracker::new(),
            draining: CancellationToken::new(),
            stopped: CancellationToken::new(),
            warnings: Throttle::default(),
        })
    }

    /// Runs `work` until a signal comes, then gives open tunnels `drain` to finish.
    pub async fn run_then_drain(
        &self,
        work: impl Future<Output = ()>,
        mut signals: StopSignals,
        drain: Duration,
    ) {
        process::notify_ready();
        tokio::select! {
            () = work => {}
            () = signals.next() => {}
        }
        process::notify_stopping();
        info!(
            tunnels = self.open.len(),
            "draining for up to {drain:?}; signal again to stop at once"
        );
        self.draining.cancel();
        self.open.close();
        self.waiting.close();
        let wind_down = async {
            let _ = timeout(drain, self.open.wait()).await;
            self.stopped.cancel();
            let _ =
                timeout(LAST_WORDS, async { tokio::join!(self.open.wait(), self.waiting.wait()) })
                    .await;
        };
        tokio::select! {
            () = wind_down => info!("stopped"),
            () = signals.next() => warn!("stopped without draining"),
        }
    }

    async fn relay(&self, channel: Channel, application: Stream, asked: Asked<'_>) {
        let stopped = async {
            self.stopped.cancelled().await;
            Status::new(Code::Failed, "the client is shutting down")
        };
        let report = |outcome: Result<(), &RelayError>| match outcome {
            Ok(()) => debug!("tunnel closed"),
            // The local application knows what it did.
            Err(cause @ RelayError::Application(_)) => debug!(%cause, "tunnel aborted"),
            Err(cause) => self.warn(&self.client.explain().relay(cause, asked)),
        };
        let relay = Relay { half_close_timeout: self.half_close_timeout, counters: None };
        relay.tunnel(channel, application, stopped, report).await;
    }

    /// Gives up a channel that has carried nothing.
    fn retire(&self, channel: Channel) {
        self.waiting.spawn(channel.fail(Some(Status::new(Code::Expired, ""))));
    }

    fn warn(&self, error: &Error) {
        if let Some(suppressed) = self.warnings.allow() {
            warn!(service = %self.service, suppressed, "a connection failed: {error}");
        }
    }
}
