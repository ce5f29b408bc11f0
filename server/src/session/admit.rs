//! A connection's handshake, under the limits, and the check of its key.

use std::sync::{Arc, atomic::Ordering};

use tercet_proto::internal::handshake::{Handshake, Session};
use tercet_proto::internal::opening::{Opened, Opening};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{drain::Phase, error::HandshakeError, link::Link, schedule::Exporter};
use tokio::time::{Instant, timeout};
use tracing::{field::display, warn};

use super::caller::Caller;
use crate::origin::{Origin, Source};
use crate::{policy::Purpose, shared::Shared};

/// A channel to a listed client, before its request.
pub struct Admitted {
    pub caller: Caller,
    pub channel: Link,
    pub exporter: Exporter,
    pub handshake_number: u64,
}

/// Until it is admitted, a connection counts as an unfinished handshake, even while it is being refused.
pub async fn admit(shared: Arc<Shared>, opening: Opening, from: Origin) -> Option<Admitted> {
    let mut ticket = shared.limits.handshakes.enter(Source::of(from));
    let mut attempt = Attempt { shared: &shared, from, owes: false };
    let _open = shared.metrics.open_handshake();
    tokio::select! {
        admitted = attempt.admit(opening) => return admitted,
        () = shared.life.drain.reached(Phase::Draining) => return None,
        () = ticket.evicted() => {}
    }
    shared.metrics.refusal("handshake_limit");
    if let Some(suppressed) = shared.journal.handshake_warnings.allow() {
        warn!(%from, suppressed, "too many unfinished handshakes (--max-handshakes); dropped the oldest from the busiest source");
    }
    None
}

struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    from: Origin,
    /// The source has asked for public-key work, and has not proved a listed identity.
    owes: bool,
}

impl Attempt<'_> {
    async fn admit(&mut self, mut opening: Opening) -> Option<Admitted> {
        let (shared, from) = (self.shared, self.from);
        let started = Instant::now();
        let (session, handshake_number) = match self.handshake(&mut opening).await {
            Ok(finished) => finished,
            Err(error) => {
                self.owes &= opening.has_worked();
                self.settle();
                self.report(&opening, &error);
                opening.refuse(&error).await;
                return None;
            }
        };
        let Opened { channel, exporter, peer, session } = opening.into_channel(session).ok()?;

        let listed = shared.life.policy().authorize(peer.as_ref(), &Purpose::Idle).cloned();
        self.owes = listed.is_err();
        self.settle();
        let (outcome, status) = match listed.map(|name| (name, shared.take_slot(from))) {
            Ok((name, Some(_slot))) => {
                shared.metrics.handshake("ok");
                shared.metrics.handshake_seconds.observe(started.elapsed().as_secs_f64());
                let caller =
                    Caller { shared: Arc::clone(shared), peer, name, from, session, _slot };
                return Some(Admitted { caller, channel, exporter, handshake_number });
            }
            Ok((_, None)) => {
                ("busy", Status::new(Code::Busy, "the daemon is at --max-connections"))
            }
            Err(status) => {
                shared.metrics.refusal("unauthorized");
                if let Some(suppressed) = shared.journal.unlisted_warnings.allow() {
                    let key = peer.map(display);
                    warn!(key, outcome = %"unauthorized", %from, suppressed, "refused a key that is not in the authorized keys");
                }
                ("unauthorized", status)
            }
        };
        shared.metrics.handshake(outcome);
        channel.fail(Some(status)).await;
        None
    }

    async fn handshake(&mut self, opening: &mut Opening) -> Result<(Session, u64), HandshakeError> {
        let (shared, policy) = (self.shared, self.shared.life.policy());
        let mut number = 0;
        let on_hello = || {
            shared.check_capacity(self.from, policy.failure_rate)?;
            number = shared.hellos.fetch_add(1, Ordering::Relaxed);
            self.owes = true;
            Ok(())
        };
        let run = opening.run(Handshake::alice(&policy.suite, policy.set), on_hello);
        match timeout(policy.handshake_timeout, run).await {
            Ok(session) => Ok((session?, number)),
            Err(_) => Err(HandshakeError::Timeout(opening.stage())),
        }
    }

    fn report(&self, opening: &Opening, error: &HandshakeError) {
        let outcome = match error {
            _ if opening.is_silent() => "empty",
            HandshakeError::Busy => "busy",
            HandshakeError::Timeout(_) => "timeout",
            HandshakeError::Version(_)
            | HandshakeError::Suite
            | HandshakeError::UnknownServerKey => "incompatible",
            _ => "failed",
        };
        self.shared.metrics.handshake(outcome);
        // Probes are only counted, and a limit has given its own warning.
        if !matches!(outcome, "empty" | "busy")
            && let Some(suppressed) = self.shared.journal.failure_warnings.allow()
        {
            warn!(cause = error.to_string(), from = %self.from, suppressed, "handshake failed");
        }
    }

    fn settle(&mut self) {
        if std::mem::take(&mut self.owes) {
            self.shared
                .limits
                .failures
                .charge(Source::of(self.from), self.shared.life.policy().failure_rate);
        }
    }
}

impl Drop for Attempt<'_> {
    /// A handshake that is dropped halfway has failed too.
    fn drop(&mut self) {
        self.settle();
    }
}
