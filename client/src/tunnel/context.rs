//! What the tunnels of one `forward` or `publish` share.

use std::sync::Arc;

use tercet_proto::Name;
use tercet_proto::internal::drain::{Drain, Phase};
use tercet_proto::internal::relay::{Relay, RelayError};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{link::Link, throttle::Throttle};
use tokio::sync::{Notify, watch};
use tracing::{debug, warn};

use crate::client::Client;
use crate::error::{Asked, Error};

pub struct Tunnels {
    client: watch::Sender<Client>,
    pub service: Name,
    pub relay: Relay<'static>,
    pub drain: Drain,
    /// A tunnel has ended, so a daemon that was full may have room.
    pub ended: Notify,
    warnings: Throttle,
}

impl Tunnels {
    pub fn new(client: Client, service: Name, relay: Relay<'static>) -> Arc<Self> {
        Arc::new(Self {
            client: watch::Sender::new(client),
            service,
            relay,
            drain: Drain::default(),
            ended: Notify::new(),
            warnings: Throttle::default(),
        })
    }

    /// The client, with the keys of the last reload.
    pub fn client(&self) -> Client {
        self.client.borrow().clone()
    }

    pub fn reload(&self, client: Client) {
        self.client.send_replace(client);
    }

    /// Resolves once a channel that is opened from now on should no longer be kept waiting.
    pub fn outdated(&self) -> impl Future<Output = ()> {
        let mut reloads = self.client.subscribe();
        async move {
            self.drain.until(Phase::Draining, reloads.changed()).await;
        }
    }

    /// Resolves when tunnels must be cut.
    pub async fn interruption(&self) -> Status {
        self.drain.reached(Phase::Stopped).await;
        Status::new(Code::Failed, "the client is shutting down")
    }

    pub fn log_end(&self, outcome: Result<(), &RelayError>, asked: Asked<'_>) {
        self.ended.notify_waiters();
        match outcome {
            Ok(()) => debug!("tunnel closed"),
            // The local application knows what it did.
            Err(cause @ RelayError::Application(_)) => debug!(%cause, "tunnel aborted"),
            // Another publisher was quicker, or the visitor left.
            Err(RelayError::Channel(cause))
                if cause.is_expired() && matches!(asked, Asked::Publish(_)) =>
            {
                debug!(%cause, "visitor withdrawn")
            }
            Err(cause) => self.warn(&self.client().explain().relay(cause, asked)),
        }
    }

    /// Gives up a channel that has carried nothing.
    pub fn retire(&self, channel: Link) {
        self.drain.waiting.spawn(channel.fail(Some(Status::new(Code::Expired, ""))));
    }

    pub fn warn(&self, error: &Error) {
        if let Some(suppressed) = self.warnings.allow() {
            warn!(service = %self.service, suppressed, "a connection failed: {error}");
        }
    }
}
