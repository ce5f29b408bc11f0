//! `tercet key --every`: renews a key for ever.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::{pin::pin, time::Duration};

use anyhow::{Context, Result};
use humantime::format_duration;
use tercet_proto::Key;
use tercet_proto::internal::io::{drain::Drain, drain::Phase, throttle::Throttle};
use tercet_proto::internal::os::{clock, deliver::Destination, expiry::Terms, lock::lock, systemd};
use tercet_proto::internal::protocol::{key::KeyRequest, lease, moment::Moment};
use tokio::sync::{Semaphore, watch};
use tokio::{task::spawn_blocking, time::sleep};
use tracing::{info, warn};

use super::{expiry::Expiry, expiry::check_note, key_sink};
use crate::error::{Error, ErrorKind};
use crate::{backoff::Backoff, client::Client};

/// How long a renewal under way may delay a stop. Cutting it short could leave the two ends with
/// different keys.
pub const STOP_GRACE: Duration = Duration::from_secs(5);
/// The keys that one process asks a server for at once, which is as many as a daemon stores at once.
/// Thousands of handshakes together would hold up the process's tunnels.
pub const KEYS_AT_ONCE: usize = 16;

/// All of a process's keys may be overdue together, so their warnings share one throttle.
static WARNINGS: LazyLock<Throttle> = LazyLock::new(|| Throttle::new(100));

pub struct Rotation {
    pub client: watch::Sender<Client>,
    /// The `KEYS_AT_ONCE` turns, shared by the rotations that call the same server.
    pub turns: Arc<Semaphore>,
    pub request: KeyRequest,
    pub every: Duration,
    pub destination: Destination,
    pub expiry: Option<Arc<Expiry>>,
    /// This rotation is the program's only work, so it reports readiness, and may give up.
    pub is_alone: bool,
    pub drain: Drain,
    /// When the request for the key in place began, as far as is known.
    pub agreed_at: Mutex<Option<Moment>>,
    pub is_up: AtomicBool,
}

impl Rotation {
    pub fn has_expired(&self) -> bool {
        self.expiry.as_ref().is_some_and(|expiry| expiry.has_expired.load(Relaxed))
    }

    /// Runs until its drain, and then until a renewal under way has ended.
    pub async fn run(&self) -> Result<()> {
        let (label, mut reloads) = (self.request.label(), self.client.subscribe());
        let (mut backoff, mut is_ready) = (Backoff::for_reconnecting(), false);
        if let Some(expiry) = &self.expiry {
            expiry.save(self.request.lifetime).await;
        }
        let mut schedule = lease::Rotation::new(self.every, clock::now());
        loop {
            let Some(turn) = self.drain.until(Phase::Draining, self.turns.acquire()).await else {
                return Ok(());
            };
            let due = schedule.due;
            let warn_overdue = |cause: &str| {
                self.is_up.store(false, Relaxed);
                let overdue =
                    format_duration(Duration::from_secs(clock::now().since(due).as_secs()));
                if let Some(suppressed) = WARNINGS.allow() {
                    warn!(%label, suppressed = (suppressed > 0).then_some(suppressed), "the key is overdue by {overdue}{cause}");
                }
            };
            // The daemon counts from a later moment, so its copy is never the first to go.
            let (asked_at, client) = (clock::now(), reloads.borrow_and_update().clone());
            let mut renewal = pin!(self.renew(&client, asked_at, turn));
            let outcome = loop {
                tokio::select! {
                    outcome = &mut renewal => break outcome,
                    () = sleep(self.every.clamp(Duration::from_secs(1), Duration::from_secs(10))) => warn_overdue("; still waiting"),
                    () = self.drain.reached(Phase::Draining) => {
                        if !matches!(self.drain.until(Phase::Stopped, renewal).await, Some(Ok(()))) {
                            warn!(%label, "stopped during a renewal, so the two ends may differ");
                        }
                        return Ok(());
                    }
                }
            };
            let has_failed = outcome.is_err();
            match outcome {
                Ok(()) => {
                    self.is_up.store(true, Relaxed);
                    if !std::mem::replace(&mut is_ready, true) && self.is_alone {
                        systemd::notify_ready();
                    }
                    backoff.reset();
                    schedule.renewed(asked_at);
                }
                Err(error) if !is_ready && self.may_give_up() && is_hopeless(&error) => {
                    return Err(error);
                }
                Err(error) => {
                    warn_overdue(&format!(": {error:#} (retrying)"));
                    schedule.failed(backoff.next_delay(), clock::now());
                }
            }
            tokio::select! {
                biased;
                () = self.drain.reached(Phase::Draining) => return Ok(()),
                () = clock::sleep_until(schedule.next_try) => {}
                _ = reloads.changed(), if has_failed => {}
            }
        }
    }

    /// Whether a hopeless failure may end the program. An exit must not leave an earlier run's key
    /// in use for ever.
    fn may_give_up(&self) -> bool {
        self.is_alone
            && !self.expiry.as_ref().is_some_and(|it| it.is_inherited && it.key.is_pending())
    }

    /// `turn` is given back before the hook runs, so that a slow hook holds up no other key.
    async fn renew(&self, client: &Client, asked_at: Moment, turn: impl Sized) -> Result<()> {
        let (to, note) = (self.destination.clone(), self.expiry.as_ref().map(|it| it.note.clone()));
        let check =
            move || key_sink::check(&to).and_then(|()| note.as_deref().map_or(Ok(()), check_note));
        spawn_blocking(check).await??;
        let (key, daemon) = client.agree(&self.request).await?;
        drop(turn);
        let stored = self.store(&key, daemon.server.to_string(), asked_at).await;
        stored.with_context(|| key_sink::only_at_daemon(&key))?;
        *lock(&self.agreed_at) = Some(asked_at);
        info!(label = %self.request.label(), key_id = %key.id(), "new key");
        Ok(())
    }

    async fn store(&self, key: &Key, peer: String, asked_at: Moment) -> Result<()> {
        let to = &self.destination;
        let Some(expiry) = &self.expiry else { return key_sink::store(to, key, &peer).await };
        let terms = Terms { length: key.as_bytes().len(), lifetime: self.request.lifetime, peer };
        let (delivery, lease) =
            (key_sink::stage(to, key).await?, (Some(expiry.note.clone()), terms, asked_at));
        let own = Arc::clone(expiry);
        let stored = move || own.has_expired.store(false, Relaxed);
        expiry.key.store(delivery, key, to, lease, stored).await.map_err(key_sink::explain)
    }
}

/// Whether no retry would help. Only what the daemon said inside a channel counts, since anyone on
/// the path can fail a handshake. A refusal may be mended at the daemon, so it ends only a unit
/// that is being started.
fn is_hopeless(error: &anyhow::Error) -> bool {
    match error.downcast_ref().map(Error::kind) {
        Some(ErrorKind::Unauthorized | ErrorKind::Forbidden) => systemd::is_supervising(),
        kind => kind == Some(ErrorKind::Unsupported),
    }
}
