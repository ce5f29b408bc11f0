//! A listed client on one channel.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tercet_proto::internal::io::{drain::Phase, relay::Relay, relay::RelayError};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::timers::REQUEST_GRACE;
use tercet_proto::internal::protocol::wire::{Code, SUCCESSOR, Status};
use tercet_proto::internal::protocol::{handshake::Session, handshake::Terms, stream::Id};
use tercet_proto::{Fingerprint, Name};
use tokio::time::Instant;
use tracing::{debug, info, warn};

use super::stream_audit::StreamAudit;
use crate::audit::activity::Activity;
use crate::limits::slots::{Slot, Use};
use crate::logging::{LogEntry, LogKind};
use crate::policy::{Policy, Purpose, settings::Settings};
use crate::registry::publishers::PublisherId;
use crate::{ledger::Entry, metrics::Account, origin::Origin, shared::Shared};

pub struct Caller {
    pub shared: Arc<Shared>,
    pub proof: Proof,
    pub from: Origin,
    pub slot: Slot,
    /// If streams were agreed.
    pub ledger: Option<Entry>,
    pub session: String,
    pub stream_audit: StreamAudit,
    born: Instant,
    /// Under the name that the list last gave the client.
    account: Mutex<Arc<Account>>,
    /// What is under way outlives a change of the daemon's own secrets.
    is_under_way: AtomicBool,
}

/// What a handshake showed.
#[derive(Clone, Copy)]
pub struct Proof {
    pub peer: Option<Fingerprint>,
    pub publisher: u64,
    /// The order in which its `Hello` came.
    pub number: u64,
    pub features: u32,
    server: Option<Fingerprint>,
    terms: Option<Terms>,
    /// The identity that the client was told to call, if it follows such advice.
    newest: Option<Fingerprint>,
}

impl Proof {
    pub fn new(session: &Session, made_under: &Policy, number: u64) -> Self {
        let Session { peer, server, publisher, features, .. } = *session;
        let (terms, newest) = (made_under.suite.terms(server), newest_for(features, made_under));
        Self { peer, publisher, number, features, server, terms, newest }
    }

    /// A client that follows the daemon's key must shake hands again to hear of a newer one.
    pub fn check_current(&self, policy: &Policy) -> Result<(), Status> {
        if policy.suite.terms(self.server) == self.terms
            && newest_for(self.features, policy) == self.newest
        {
            return Ok(());
        }
        Err(Status::new(Code::Expired, "the daemon's keys have changed since this handshake"))
    }
}

fn newest_for(features: u32, policy: &Policy) -> Option<Fingerprint> {
    (features & SUCCESSOR != 0).then(|| policy.suite.newest())?.map(|newest| newest.fingerprint())
}

impl Caller {
    pub fn new(
        shared: &Arc<Shared>,
        proof: Proof,
        from: Origin,
        session: String,
        name: Name,
        first_stream: Option<Id>,
    ) -> Self {
        let slot = shared.limits.slots.claim().with_streams(first_stream.is_some());
        let is_under_way = AtomicBool::new(false);
        proof.peer.inspect(|key| lock(&shared.presence).arrive(*key, from.ip()));
        Self {
            shared: Arc::clone(shared),
            ledger: proof
                .peer
                .zip(first_stream)
                .map(|(key, id)| shared.ledgers.open(key, id.session, slot.eviction())),
            proof,
            from,
            slot,
            session,
            stream_audit: StreamAudit::default(),
            born: Instant::now(),
            account: shared.metrics.account(&name).into(),
            is_under_way,
        }
    }

    pub fn publisher(&self) -> PublisherId {
        PublisherId { key: self.proof.peer, number: self.proof.publisher, source: self.from.source }
    }

    pub fn name(&self) -> Name {
        lock(&self.account).name.clone()
    }

    /// Checks the settings as they are now, and gives them if they allow `purpose`.
    pub fn authorize(&self, purpose: &Purpose) -> Result<Arc<Policy>, Status> {
        let (policy, peer) = (self.shared.life.policy(), self.proof.peer);
        let name = policy.authorize(peer.as_ref(), &Purpose::Idle)?;
        if self.name() != *name {
            *lock(&self.account) = self.shared.metrics.account(name);
            self.slot.rename(name);
        }
        policy.authorize(peer.as_ref(), purpose)?;
        if !self.is_under_way.load(Ordering::Relaxed) {
            self.proof.check_current(&policy)?;
        }
        Ok(policy)
    }

    pub fn mark_under_way(&self) {
        self.is_under_way.store(true, Ordering::Relaxed);
    }

    pub fn mark_as_tunnel(&self) {
        self.mark_under_way();
        self.slot.set_tunnel(true);
    }

    /// Records that a stream begins, unless the client has since sent its request on another channel.
    pub fn may_begin(&self, stream: Option<Id>) -> bool {
        self.ledger.as_ref().zip(stream).is_none_or(|(ledger, id)| ledger.begin(id.number))
    }

    /// Resolves at once if the stream may begin. Otherwise the channel's interruption is on its way.
    pub async fn begin_stream(&self, stream: Option<Id>) {
        if !self.may_begin(stream) {
            std::future::pending().await
        }
    }

    /// Records how a tunnel has ended, before the time that closing it may take.
    pub fn end_tunnel(&self, outcome: Result<(), &RelayError>) {
        self.slot.set_tunnel(false);
        self.stream_audit.close(&self.shared.audit, || match outcome {
            Ok(()) => (Code::Ok, None),
            Err(RelayError::Interrupted(status)) => (status.code(), Some(status.detail.clone())),
            Err(error) => (Code::Failed, Some(error.to_string())),
        });
        if let (Ok(()), Some(ledger)) = (outcome, &self.ledger) {
            ledger.finish();
            self.slot.set_use(Use::Finishing);
        }
    }

    /// Makes the channel idle after a stream, unless its client now holds too many.
    pub fn become_idle(&self) -> Result<(), Status> {
        self.ledger.as_ref().map(|ledger| ledger.expect_arrivals(false));
        self.is_under_way.store(false, Ordering::Relaxed);
        self.slot.rest();
        if self
            .shared
            .limits
            .slots
            .is_over(&self.name(), self.shared.life.policy().max_per_client())
        {
            return Err(Status::new(Code::Expired, "this client is over --max-per-client"));
        }
        Ok(())
    }

    /// Resolves once the channel must end: a reload no longer allows `purpose`, its slot has been
    /// taken, or the server has reached `last_phase`.
    pub async fn interruption(&self, purpose: &Purpose, last_phase: Phase) -> Status {
        let life = &self.shared.life;
        let shutdown = async {
            match last_phase {
                Phase::Draining => Box::pin(life.drain.overtakes(self.born + REQUEST_GRACE)).await,
                _ => life.drain.reached(last_phase).await,
            }
        };
        // EXPIRED promises that nothing was done, which holds only for a waiting channel.
        let code = if last_phase == Phase::Draining { Code::Expired } else { Code::Failed };
        tokio::select! {
            biased;
            status = life.until_refused(|| self.authorize(purpose).map(drop)) => status,
            () = self.slot.eviction().comes() => match self.ledger.as_ref().is_some_and(Entry::is_replaced) {
                true => Status::new(Code::Failed, "the client has sent this request on another channel"),
                false => Status::new(Code::Busy, "the daemon is full, and this channel made way for another"),
            },
            () = shutdown => Status::new(code, "the daemon is shutting down"),
        }
    }

    /// Runs `work` unless it is interrupted first.
    pub async fn unless_interrupted<T>(
        &self,
        purpose: &Purpose,
        last_phase: Phase,
        work: impl Future<Output = T>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            status = self.interruption(purpose, last_phase) => Err(status),
            done = work => Ok(done),
        }
    }

    /// Counts a tunnel's bytes for its service and for its client.
    pub fn meter(&self, service: &Name) -> impl Fn(usize, u64) + Sync + use<'_> {
        let of_service = self.shared.metrics.bytes(service);
        move |direction, len| {
            for counters in [&self.stream_audit.bytes, &of_service, &lock(&self.account).bytes] {
                counters.get(direction).map(|counter| counter.inc_by(len));
            }
        }
    }

    pub fn relay<'a>(&self, meter: &'a (dyn Fn(usize, u64) + Sync)) -> Relay<'a> {
        let Settings { half_close_timeout, dead_peer_timeout, .. } =
            self.shared.life.policy().settings;
        Relay { half_close_timeout, dead_peer_timeout, meter: Some(meter) }
    }

    pub fn log_end(&self, service: &Name, outcome: Result<(), &RelayError>, sparingly: bool) {
        let (client, session) = (self.name(), &self.session);
        let Err(cause) = outcome else {
            return debug!(%client, %service, %session, "tunnel closed");
        };
        let (lines, owner) = if sparingly {
            (LogKind::VisitorNotes, service)
        } else {
            (LogKind::ClientNotes, &client)
        };
        match self.shared.throttles.allow(lines, owner) {
            Some(_) => info!(%client, %service, %session, %cause, "tunnel aborted"),
            None => debug!(%client, %service, %session, %cause, "tunnel aborted"),
        }
    }

    /// Writes the request's one log line. `cause` may say more than the client is told.
    pub fn log(&self, request: LogEntry<'_>, code: Code, cause: Option<&dyn fmt::Display>) {
        self.audit(request, code, cause);
        let (client, throttles) = (self.name(), &self.shared.throttles);
        let allowed = match (request.service.filter(|_| request.sparingly), code) {
            (Some(service), Code::Ok) => throttles.allow(LogKind::VisitorNotes, service),
            (Some(service), _) => throttles.allow(LogKind::VisitorFailures, service),
            (None, Code::Ok) => throttles.allow(LogKind::ClientNotes, &client),
            (None, _) => throttles.allow(LogKind::ClientFailures, &client),
        };
        macro_rules! line {
            ($level:ident) => {
                $level!(
                    %client,
                    service = request.service.map(tracing::field::display),
                    label = request.label.map(tracing::field::display),
                    key_id = request.key_id.map(tracing::field::display),
                    visitor = request.visitor.map(tracing::field::display),
                    outcome = %code.word(),
                    cause = cause.map(|cause| cause.to_string()),
                    from = %self.from,
                    session = %self.session,
                    suppressed = allowed.filter(|suppressed| *suppressed > 0),
                    "{}",
                    request.kind
                )
            };
        }
        match code {
            _ if allowed.is_none() => line!(debug),
            Code::Ok => line!(info),
            _ => line!(warn),
        }
        if code != Code::Ok {
            self.shared.metrics.refusal(code.word());
        }
    }

    pub fn log_refusal(&self, request: LogEntry<'_>, status: &Status) {
        self.log(request, status.code(), Some(&status.detail));
    }

    fn audit(&self, request: LogEntry<'_>, code: Code, cause: Option<&dyn fmt::Display>) {
        if !self.shared.life.policy().is_audited {
            return;
        }
        let (client, key, from) = (Some(self.name()), self.proof.peer, self.from.remote());
        let about = Activity {
            client,
            key,
            from,
            service: request.service.cloned(),
            ..Activity::default()
        };
        if code == Code::Ok {
            return self.stream_audit.grant(&self.shared, request, about);
        }
        let (cause, request) =
            (cause.map(ToString::to_string).unwrap_or_default(), Some(request.kind.into()));
        self.shared.audit_refusal(code.word(), &cause, || Activity { request, ..about });
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.stream_audit
            .close(&self.shared.audit, || (Code::Failed, Some("the channel was dropped".into())));
        self.proof.peer.inspect(|key| lock(&self.shared.presence).leave(key));
    }
}
