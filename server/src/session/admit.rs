//! A connection's handshake, under the limits, and the check of its key.

use std::sync::{Arc, atomic::Ordering};

use tercet_proto::Fingerprint;
use tercet_proto::internal::io::{description, link::Link, opening::Opened, opening::Opening};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::handshake::{Handshake, Session};
use tercet_proto::internal::protocol::timers::{ARRIVAL_GRACE, COALESCING, LAST_WORDS};
use tercet_proto::internal::protocol::wire::{Code, JOIN, Status};
use tercet_proto::internal::protocol::{error::HandshakeError, fetch, frame, schedule::Exporter};
use tokio::time::{Instant, sleep, timeout};
use tracing::{field::display, warn};

use super::caller::{Caller, Proof};
use super::request::{self, Request};
use super::{join, renew::Keys};
use crate::policy::{Policy, Purpose};
use crate::{audit::activity::Activity, limits::slots::Need, origin::Origin, shared::Shared};

/// A channel to a listed client, which has a slot.
pub struct Admitted {
    pub caller: Caller,
    pub channel: Link,
    pub exporter: Exporter,
    /// Its request, if that had to be heard first.
    pub request: Option<Box<Request>>,
}

/// Until it is admitted, a connection counts as an unfinished handshake, even while it is being refused.
pub async fn admit(shared: &Arc<Shared>, opening: Opening, from: Origin) -> Option<Box<Admitted>> {
    let mut ticket = shared.limits.begin_handshake(from.source);
    let mut attempt = Attempt { shared, from, owes: false };
    let _open = shared.metrics.open_handshake();
    tokio::select! {
        biased;
        admitted = attempt.admit(opening) => return admitted,
        () = shared.life.drain.overtakes(Instant::now() + ARRIVAL_GRACE) => return None,
        () = ticket.evicted() => {}
    }
    shared.report_crowded_out(from);
    None
}

/// What a connection has come for.
#[allow(clippy::large_enum_variant, reason = "there is one at a time, and briefly")]
enum Greeting {
    Handshake(Session, Proof),
    Fetch(Result<Vec<u8>, HandshakeError>),
}

struct Attempt<'a> {
    shared: &'a Arc<Shared>,
    from: Origin,
    /// The source has asked for our key or for public-key work, and has not proved a listed identity.
    owes: bool,
}

impl Attempt<'_> {
    async fn admit(&mut self, mut opening: Opening) -> Option<Box<Admitted>> {
        let (shared, from) = (self.shared, self.from);
        let started = Instant::now();
        let (session, proof) = match self.handshake(&mut opening).await {
            Ok(Greeting::Handshake(session, proof)) => (session, proof),
            Ok(Greeting::Fetch(answer)) => {
                self.settle();
                shared.metrics.handshake("fetch");
                opening
                    .end_with(&answer.unwrap_or_else(|error| frame::encode(error.refusal())))
                    .await;
                return None;
            }
            Err(error) => {
                self.owes &= opening.has_worked();
                self.settle();
                self.report(&opening, &error);
                opening.refuse(&error).await;
                return None;
            }
        };
        let Opened { mut channel, exporter, peer, session, features } =
            opening.into_channel(session).ok()?;
        if let Some(key) = peer.filter(|_| features & JOIN != 0) {
            let joined = Box::pin(join::hear(shared, &mut channel, &proof, key, from)).await;
            self.owes = joined.is_err();
            self.settle();
            shared.metrics.handshake(if joined.is_ok() { "ok" } else { "unauthorized" });
            match joined {
                Ok(description) => {
                    description::send(channel, &description).await?.exchange_ends().await
                }
                Err(status) => channel.fail(status).await,
            }
            return None;
        }

        if peer.is_some_and(|key| may_have_joined_elsewhere(&key, &shared.life.policy())) {
            let _ = Box::pin(timeout(LAST_WORDS, shared.privileged.look_for_clients())).await;
        }
        let listed = shared.life.policy().authorize(peer.as_ref(), &Purpose::Idle).cloned();
        self.owes = listed.is_err();
        self.settle();
        let (outcome, status) = match listed {
            Ok(name) => {
                let keys = Keys {
                    shared: Arc::clone(shared),
                    client: name.clone(),
                    session: session.clone(),
                };
                channel.renew_with(keys, None);
                channel.set_daemon_run(shared.run);
                channel.set_keepalive(shared.life.policy().settings.keepalive);
                let caller = Caller::new(shared, proof, from, session, name, channel.stream_id());
                let took = started.elapsed();
                match find_slot(&caller, &mut channel).await {
                    Ok(request) => {
                        // This tells the client that the channel is fit for data before the answer.
                        if request.is_none() && channel.has_streams() && !channel.has_input() {
                            channel.send_heartbeat();
                        }
                        shared.metrics.handshake("ok");
                        shared.metrics.handshake_seconds.observe(took.as_secs_f64());
                        return Some(Admitted { caller, channel, exporter, request }.into());
                    }
                    Err(status) => ("busy", status),
                }
            }
            Err(status) => {
                self.report_unauthorized(peer, &status);
                ("unauthorized", Some(status))
            }
        };
        shared.metrics.handshake(outcome);
        channel.fail(status).await;
        None
    }

    async fn handshake(&mut self, opening: &mut Opening) -> Result<Greeting, HandshakeError> {
        let shared = self.shared;
        let limit = shared.life.policy().settings.handshake_timeout;
        let run = async {
            let first = opening.first_frame().await?;
            let policy = shared.life.policy();
            shared.check_capacity(self.from, &policy)?;
            self.owes = true;
            if let Some(answer) = fetch::answer(&policy.suite, first) {
                return Ok(Greeting::Fetch(answer));
            }
            let number = shared.hellos.fetch_add(1, Ordering::Relaxed);
            let session =
                opening.run(Handshake::alice(&policy.suite, policy.settings.params)).await?;
            let proof = Proof::new(&session, &policy, number);
            Ok(Greeting::Handshake(session, proof))
        };
        let outcome = timeout(limit, run).await;
        outcome.unwrap_or_else(|_| Err(HandshakeError::Timeout(opening.stage())))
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
            && let Some(suppressed) = self.shared.throttles.failure_warnings.allow()
        {
            warn!(cause = error.to_string(), from = %self.from, suppressed, "handshake failed");
        }
    }

    fn report_unauthorized(&self, key: Option<Fingerprint>, status: &Status) {
        let (shared, from, policy) = (self.shared, self.from, self.shared.life.policy());
        let client = key.and_then(|key| Some(policy.entry(&key)?.name.clone()));
        shared.metrics.refusal("unauthorized");
        if let Some(suppressed) = shared.throttles.unlisted_warnings.allow() {
            let key = key.map(display);
            match &client {
                Some(client) => {
                    warn!(%client, key, outcome = %"unauthorized", %from, suppressed, "refused a client whose access has ended")
                }
                None => {
                    warn!(key, outcome = %"unauthorized", %from, suppressed, "refused a key that is not in the authorized keys")
                }
            }
        }
        let request = Some("handshake".into());
        let handshake =
            || Activity { client, key, from: from.remote(), request, ..Activity::default() };
        shared.audit_refusal("unauthorized", &status.detail, handshake);
    }

    fn settle(&mut self) {
        if std::mem::take(&mut self.owes) {
            self.shared
                .limits
                .failures
                .charge(self.from.source, self.shared.life.policy().settings.max_failure_rate);
        }
    }
}

impl Drop for Attempt<'_> {
    /// A handshake that is dropped halfway has failed too.
    fn drop(&mut self) {
        self.settle();
    }
}

/// A daemon that is draining shares the state folder, and may have answered this key's join just now.
fn may_have_joined_elsewhere(key: &Fingerprint, policy: &Policy) -> bool {
    policy.keys.state.is_some() && policy.entry(key).is_none()
}

/// Takes a free slot. With none, the request is heard first, so that no channel is cut for one that
/// would only wait.
async fn find_slot(
    caller: &Caller,
    channel: &mut Link,
) -> Result<Option<Box<Request>>, Option<Status>> {
    let shared = &caller.shared;
    let per_client = || shared.life.policy().max_per_client();
    let busy = |full| {
        let flag = shared.report_full(caller.from, full);
        Status::new(Code::Busy, format_args!("the daemon is at {flag}"))
    };
    let Err(full) = caller.slot.take(&caller.name(), Need::Spare, per_client()) else {
        return Ok(None);
    };
    // A channel that is finishing is about to be spare.
    for _ in 0..10 {
        if caller.slot.could_take(&caller.name(), per_client())
            || !shared.limits.slots.has_finishing()
        {
            break;
        }
        sleep(COALESCING / 2).await;
    }
    let may_resume =
        caller.ledger.is_some() && shared.ledgers.has_resumable(caller.proof.peer.as_ref());
    if !may_resume && !caller.slot.could_take(&caller.name(), per_client()) {
        return Err(Some(busy(full)));
    }
    let limit = shared.life.policy().settings.handshake_timeout;
    let wanted = request::receive(caller, channel, limit, || busy(full)).await?;
    let need = match &*wanted {
        // Its stream has a slot.
        Request::Resume(..) => return Ok(Some(wanted)),
        Request::Publish(service, _) => {
            let publication = shared.registry.publication(service);
            let fair_share = shared.limits.slots.fair_share(&publication.waiting_room.sources());
            let has_channel = lock(&publication.publishers).has_channel(caller.publisher());
            if has_channel { Need::Spare } else { Need::OnlyParked(fair_share) }
        }
        Request::Connect(..)
        | Request::Key(_)
        | Request::ConnectUdp(_)
        | Request::PublishUdp(_) => Need::Request,
        Request::Description => Need::Spare,
    };
    if caller.slot.take(&caller.name(), need, per_client()).map_err(busy)? {
        shared.metrics.refusal("evicted");
        if let Some(suppressed) = shared.throttles.eviction_warnings.allow() {
            warn!(client = %caller.name(), suppressed, "cut another channel to make room, at --max-connections or --max-per-client");
        }
    }
    Ok(Some(wanted))
}
