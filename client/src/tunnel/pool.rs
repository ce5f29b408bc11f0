//! Keeps a number of channels waiting at each of a client's daemons, with no storm of retries when
//! one is away.

use std::{sync::Arc, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::{drain::Drain, drain::Phase, link::Link, net::POLL_INTERVAL};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::pool_size::{Counted, SharedSize};
use crate::error::{Error, ErrorKind};
use crate::{backoff::Backoff, client::Client, daemon::Daemon, join::Rights};

/// How often an unchanged complaint is repeated.
const REMINDER: Duration = Duration::from_secs(60);

/// How an attempt says that the daemon has accepted its channel.
#[derive(Clone, Default)]
pub struct Confirmation(Arc<Notify>);

impl Confirmation {
    pub fn confirm(&self) {
        self.0.notify_one();
    }
}

/// One publication's channels, or those of all the forwards that call the same daemons alike.
pub struct Pool {
    client: watch::Sender<Client>,
    /// One for each daemon.
    sizes: Vec<Arc<SharedSize>>,
    /// For the log, if it is one service's.
    service: Option<Name>,
    pub drain: Drain,
    /// What a daemon has said that this client may use, since the last reload.
    pub rights: watch::Sender<Option<Rights>>,
    /// Held by the one channel that is asking for that.
    pub asking_rights: tokio::sync::Mutex<()>,
    /// A tunnel has ended, so a daemon that was full may have room.
    pub ended: Notify,
}

impl Pool {
    pub fn new(client: Client, warm: usize, service: Option<Name>) -> Arc<Self> {
        let sizes = client.daemons.iter().map(|_| SharedSize::new(warm)).collect();
        Arc::new(Self {
            client: watch::Sender::new(client),
            sizes,
            service,
            drain: Drain::default(),
            rights: watch::Sender::default(),
            asking_rights: Default::default(),
            ended: Notify::new(),
        })
    }

    /// The client, with the keys of the last reload.
    pub fn client(&self) -> Client {
        self.client.borrow().clone()
    }

    pub fn reload(&self, client: Client) {
        self.rights.send_replace(None);
        self.client.send_replace(client);
    }

    pub fn resize(&self, warm: usize) {
        for size in &self.sizes {
            size.lock().target = warm;
            size.shortage.notify_one();
        }
    }

    /// Each daemon, and whether it has taken our channels lately.
    pub fn daemons(&self) -> Vec<(Arc<Daemon>, bool)> {
        let describe = |(daemon, size): (&Arc<Daemon>, &Arc<SharedSize>)| {
            (Arc::clone(daemon), !daemon.is_away() && size.lock().is_healthy())
        };
        self.client().daemons.iter().zip(&self.sizes).map(describe).collect()
    }

    pub fn is_up(&self) -> bool {
        self.daemons().iter().any(|(_, is_up)| *is_up)
    }

    /// Resolves once the channels of `daemon` should no longer be kept waiting.
    pub async fn outdated(&self, daemon: &Daemon) {
        let mut reloads = self.client.subscribe();
        self.drain.until(Phase::Draining, reloads.wait_for(|_| !daemon.keys.is_latest())).await;
    }

    /// Counts one more of this daemon's channels, unless no more should be kept.
    pub fn add(&self, daemon: &Daemon) -> Option<Counted> {
        let place = self
            .client
            .borrow()
            .daemons
            .iter()
            .position(|other| Arc::ptr_eq(&other.server, &daemon.server));
        self.sizes.get(place?)?.add()
    }

    /// Has a used channel `wait` for the next connection, unless no more should be kept. If the daemon
    /// has gone meanwhile, the attempt to replace it says so.
    pub fn put_back<F>(
        &self,
        daemon: Arc<Daemon>,
        channel: Link,
        wait: impl FnOnce(Arc<Daemon>, Link, Counted) -> F,
    ) where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        match self.add(&daemon) {
            Some(counted) => drop(self.drain.waiting.spawn(wait(daemon, channel, counted))),
            None => self.retire(channel),
        }
    }

    pub fn retire(&self, channel: Link) {
        self.drain.waiting.spawn(channel.retire());
    }

    /// Keeps enough channels at each daemon until the drain. An attempt opens a channel, holds it, and returns once it
    /// is used or lost. Its count is given back with its outcome, so that a failure is seen first.
    pub fn keep_full<F>(
        self: &Arc<Self>,
        attempt: impl Fn(Arc<Daemon>, Confirmation, Counted) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = (Result<(), Error>, Counted)> + Send + 'static,
    {
        for (place, size) in self.sizes.iter().cloned().enumerate() {
            self.drain.waiting.spawn(Arc::clone(self).fill(place, size, attempt.clone()));
        }
    }

    /// After a failure, attempts start one at a time, ever more slowly, until one is confirmed.
    async fn fill<F>(
        self: Arc<Self>,
        place: usize,
        size: Arc<SharedSize>,
        attempt: impl Fn(Arc<Daemon>, Confirmation, Counted) -> F,
    ) where
        F: Future<Output = (Result<(), Error>, Counted)> + Send + 'static,
    {
        let (mut attempts, confirmation) = (JoinSet::new(), Confirmation::default());
        let (mut backoff, mut complaint) = (Backoff::for_reconnecting(), Complaint::default());
        let began = Instant::now();
        loop {
            let Some(daemon) = self.client().daemons.get(place).cloned() else { break };
            let (next_open, is_failing) = {
                let size = size.lock();
                (size.next_open(), size.is_failing())
            };
            let due = async {
                if let Some(at) = next_open.filter(|at| *at > began.elapsed()) {
                    sleep_until(began + at).await;
                }
            };
            tokio::select! {
                biased;
                () = self.drain.reached(Phase::Draining) => break,
                () = confirmation.0.notified() => {
                    backoff.reset();
                    complaint.clear(&daemon, self.service.as_ref());
                    size.lock().on_confirmed();
                }
                () = self.ended.notified(), if is_failing => {
                    size.lock().retry_by(began.elapsed() + POLL_INTERVAL);
                }
                () = self.outdated(&daemon) => size.lock().on_reload(),
                Some(joined) = attempts.join_next() => if let Ok((Err(error), _)) = joined {
                    complaint.raise(&error, self.service.as_ref());
                    let has_only_expired = error.kind() == ErrorKind::Expired;
                    size.lock().on_failed(has_only_expired, || began.elapsed() + backoff.next_delay());
                } else {
                    // A channel was used, so its replacement is wanted now, whatever befell the others.
                    size.lock().retry_by(began.elapsed());
                },
                () = due, if next_open.is_some() => {
                    size.lock().on_opening(|| began.elapsed() + backoff.next_delay());
                    if let Some(counted) = size.add() {
                        attempts.spawn(attempt(Arc::clone(&daemon), confirmation.clone(), counted));
                    }
                }
                () = size.shortage.notified() => {}
            }
        }
        while attempts.join_next().await.is_some() {}
    }
}

/// Logs each change in the daemon's state at once, and an unchanged one seldom.
#[derive(Default)]
struct Complaint {
    last: Option<(String, Instant)>,
    connected: bool,
}

impl Complaint {
    fn raise(&mut self, error: &Error, service: Option<&Name>) {
        let message = error.to_string();
        let is_news = self
            .last
            .as_ref()
            .is_none_or(|(last, at)| *last != message || at.elapsed() >= REMINDER);
        if is_news && error.kind() != ErrorKind::Expired {
            warn!(service = service.map(display), "{message} (retrying)");
            (self.last, self.connected) = (Some((message, Instant::now())), false);
        }
    }

    fn clear(&mut self, daemon: &Daemon, service: Option<&Name>) {
        if !self.connected {
            info!(service = service.map(display), "connected to {}", daemon.server);
            (self.last, self.connected) = (None, true);
        }
    }
}
