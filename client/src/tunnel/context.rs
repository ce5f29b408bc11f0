//! What the tunnels of one forward or publication share.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::{io, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::net::POLL_INTERVAL;
use tercet_proto::internal::io::relay::{Relay, RelayError};
use tercet_proto::internal::io::{drain::Drain, drain::Phase, net::Endpoint, throttle::Throttle};
use tercet_proto::internal::os::kernel;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;
use tracing::{debug, warn};

use super::pool::Pool;
use crate::daemon::Daemon;
use crate::datagrams::{ClientMuxOwner, Tally, refused_at_daemon};
use crate::error::{Asked, Error, ErrorKind};

/// A tunnel needs two descriptors. An eighth of them, and at least 32, are left for other work.
static ROOM: LazyLock<Semaphore> = LazyLock::new(|| {
    let limit = kernel::descriptor_limit().min(u32::MAX.into()) as usize;
    Semaphore::new((limit.saturating_sub((limit / 8).max(32)) / 2).max(1))
});

pub struct Tunnels {
    pub pool: Arc<Pool>,
    pub service: Name,
    pub relay: Relay<'static>,
    /// `--resume`, or zero.
    pub resume: Duration,
    udp_timeout: Duration,
    pub drain: Drain,
    pub tally: Arc<Tally>,
    pub connections: AtomicU64,
    pub failures: AtomicU64,
    /// The daemon would not serve the last connection.
    is_refused: AtomicBool,
    warnings: Throttle,
}

impl Tunnels {
    pub fn new(
        pool: Arc<Pool>,
        service: Name,
        relay: Relay<'static>,
        resume: Duration,
        udp_timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool,
            service,
            relay,
            resume,
            udp_timeout,
            drain: Drain::default(),
            tally: Arc::default(),
            connections: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            is_refused: AtomicBool::new(false),
            warnings: Throttle::default(),
        })
    }

    pub fn is_up(&self) -> bool {
        self.pool.is_up() && !self.is_refused.load(Relaxed)
    }

    /// Waits until the process has descriptors for one more tunnel, and keeps them for the holder.
    pub async fn room(&self) -> Option<SemaphorePermit<'static>> {
        if ROOM.available_permits() == 0
            && let Some(suppressed) = self.warnings.allow()
        {
            warn!(service = %self.service, suppressed, "too many open files, so connections are waiting; raise the limit (ulimit -n)");
        }
        ROOM.acquire().await.ok()
    }

    /// Resolves once there is room that no tunnel is waiting for.
    pub async fn spare_room(&self) {
        while ROOM.available_permits() == 0 {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Resolves when tunnels must be cut.
    pub async fn interruption(&self) -> Status {
        self.drain.reached(Phase::Stopped).await;
        Status::new(Code::Failed, "the client is shutting down")
    }

    pub fn note_served(&self) {
        self.connections.fetch_add(1, Relaxed);
        self.is_refused.store(false, Relaxed);
    }

    /// The owner of a UDP forward's mux, or with a `target`, of a UDP publication's.
    pub fn mux_owner(self: &Arc<Self>, target: Option<Endpoint>) -> ClientMuxOwner {
        let (own, has_sockets) = (Arc::clone(self), target.is_some());
        let report = move |outcome: Result<(), Option<&io::Error>>| match (outcome, &target) {
            (Ok(()), _) => own.is_refused.store(false, Relaxed),
            (Err(Some(error)), Some(target)) => own.warn(&unreachable(target, error)),
            (Err(_), _) => own.warn(&refused_at_daemon(&own.service)),
        };
        let idle_timeout = self.udp_timeout;
        ClientMuxOwner {
            tally: Arc::clone(&self.tally),
            idle_timeout,
            has_sockets,
            report: Box::new(report),
        }
    }

    /// Logs a tunnel's end, and tells the pool, since a daemon that was full may now have room.
    pub fn on_end(&self, daemon: &Daemon, outcome: Result<(), &RelayError>, asked: Asked<'_>) {
        self.pool.ended.notify_waiters();
        match outcome {
            Ok(()) => debug!("tunnel closed"),
            // The local application aborted the tunnel itself, so it needs no warning.
            Err(cause) if cause.is_of_application() => debug!(%cause, "tunnel aborted"),
            // Another publisher was quicker, or the visitor left.
            Err(RelayError::Channel(cause))
                if cause.is_expired() && matches!(asked, Asked::Publish(_)) =>
            {
                debug!(%cause, "visitor withdrawn")
            }
            Err(cause) => self.warn(&daemon.explain().relay(cause, asked)),
        }
    }

    pub fn warn(&self, error: &Error) {
        self.failures.fetch_add(1, Relaxed);
        if matches!(
            error.kind(),
            ErrorKind::Unauthorized
                | ErrorKind::Forbidden
                | ErrorKind::Unsupported
                | ErrorKind::Unreachable
        ) {
            self.is_refused.store(true, Relaxed);
        }
        if let Some(suppressed) = self.warnings.allow() {
            warn!(service = %self.service, suppressed, "a connection failed: {error}");
        }
    }
}

/// The error for a publication that cannot reach its own target.
pub fn unreachable(target: &Endpoint, error: &io::Error) -> Error {
    let cause = format!("cannot reach the target {target}: {error}; check that it is running");
    Error::new(ErrorKind::Unreachable, cause)
}
