//! One client connection, from its handshake to its request.

use std::sync::{Arc, atomic::Ordering};

use tercet_proto::{
    Channel,
    handshake::{Handshake, HandshakeError, Session},
    opening::{Opened, Opening},
    schedule::Exporter,
    wire::{Code, ControlBody, IDLE_EXPIRY, Status},
};
use tokio::time::{Instant, timeout};
use tracing::{debug, field::display, warn};

use crate::{
    caller::{Addresses, Caller, Origin, Request},
    keys,
    limits::Source,
    policy::Purpose,
    publish,
    server::{Phase, Shared},
    service,
};

/// A channel to a listed client, before its request.
struct Admitted {
    caller: Caller,
    channel: Channel,
    exporter: Exporter,
    handshake_number: u64,
}

/// The stages that a tunnel has left behind are boxed, so that it does not keep their memory.
pub(crate) async fn serve(shared: Arc<Shared>, opening: Opening, addresses: Addresses) {
    let Some(admitted) = Box::pin(admit_within_limits(shared, opening, addresses)).await else {
        return;
    };
    let Admitted { caller, mut channel, exporter, handshake_number } = admitted;
    let request = match Box::pin(receive_request(&caller, &mut channel)).await {
        Ok(request) => request,
        Err(status) => return Box::pin(channel.fail(status)).await,
    };
    if let ControlBody::ExportKey(request) = request {
        return Box::pin(keys::serve(caller, channel, exporter, handshake_number, request)).await;
    }
    drop(exporter);
    match request {
        ControlBody::Connect(request) => Box::pin(service::serve(caller, channel, request)).await,
        ControlBody::Publish(request) => Box::pin(publish::park(caller, channel, request)).await,
        _ => {
            let status = Status::new(Code::Invalid, "that is not a request");
            Box::pin(caller.refuse(
                channel,
                Request { kind: "request", ..Request::default() },
                status,
            ))
            .await;
        }
    }
}

/// Until it is admitted, a connection counts as an unfinished handshake, even while it is being refused.
async fn admit_within_limits(
    shared: Arc<Shared>,
    opening: Opening,
    addresses: Addresses,
) -> Option<Admitted> {
    let mut ticket = shared.limits.handshakes.enter(Source::of(addresses));
    let mut attempt = Attempt { shared: &shared, addresses, owes: false };
    let _open = shared.metrics.open_handshake();
    tokio::select! {
        admitted = attempt.admit(opening) => return admitted,
        () = shared.draining() => return None,
        () = ticket.evicted() => {}
    }
    shared.metrics.refusal("handshake_limit");
    if let Some(suppressed) = shared.limits.handshake_warnings.allow() {
        let from = Origin(addresses);
        warn!(%from, suppressed, "too many unfinished handshakes (--max-handshakes); dropped the oldest from the busiest source");
    }
    None
}

struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    addresses: Addresses,
    /// The source has asked for public-key work, and has not proved a listed identity.
    owes: bool,
}

impl Attempt<'_> {
    async fn admit(&mut self, mut opening: Opening) -> Option<Admitted> {
        let (shared, from) = (self.shared, Origin(self.addresses));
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

        let listed = shared.policy().authorize(peer.as_ref(), &Purpose::Idle).cloned();
        self.owes = listed.is_err();
        self.settle();
        let (outcome, status) = match listed.map(|name| (name, shared.take_slot(&from))) {
            Ok((name, Some(_slot))) => {
                shared.metrics.handshake("ok");
                shared.metrics.handshake_seconds.observe(started.elapsed().as_secs_f64());
                let caller = Caller {
                    shared: Arc::clone(shared),
                    peer,
                    name,
                    addresses: self.addresses,
                    session,
                    _slot,
                };
                return Some(Admitted { caller, channel, exporter, handshake_number });
            }
            Ok((_, None)) => {
                ("busy", Status::new(Code::Busy, "the daemon is at --max-connections"))
            }
            Err(status) => {
                shared.metrics.refusal("unauthorized");
                if let Some(suppressed) = shared.limits.unlisted_warnings.allow() {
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
        let (shared, policy) = (self.shared, self.shared.policy());
        let mut number = 0;
        let on_hello = || {
            shared.check_capacity(self.addresses, policy.failure_rate)?;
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
            && let Some(suppressed) = self.shared.limits.failure_warnings.allow()
        {
            warn!(cause = error.to_string(), from = %Origin(self.addresses), suppressed, "handshake failed");
        }
    }

    fn settle(&mut self) {
        if std::mem::take(&mut self.owes) {
            self.shared
                .limits
                .failures
                .charge(Source::of(self.addresses), self.shared.policy().failure_rate);
        }
    }
}

impl Drop for Attempt<'_> {
    /// A handshake that is dropped halfway has failed too.
    fn drop(&mut self) {
        self.settle();
    }
}

/// The request, or the status with which to fail the channel.
async fn receive_request(
    caller: &Caller,
    channel: &mut Channel,
) -> Result<ControlBody, Option<Status>> {
    let wait = async {
        let received = timeout(IDLE_EXPIRY, channel.receive()).await;
        received.map_err(|_| Status::new(Code::Expired, "no request came in time"))
    };
    let error = match caller.unless_interrupted(&Purpose::Idle, Phase::Draining, wait).await {
        Ok(Ok(request)) => return Ok(request),
        Ok(Err(error)) => error,
        Err(status) => return Err(Some(status)),
    };
    match error.status() {
        Some(status) if status.code() == Code::Invalid => {
            caller.log(
                Request { kind: "request", ..Request::default() },
                Code::Invalid,
                Some(&error),
            );
        }
        _ => debug!(client = %caller.name, cause = %error, "idle channel closed"),
    }
    Err(error.status())
}
