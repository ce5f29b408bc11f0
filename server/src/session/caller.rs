//! A listed client on one channel.

use std::{fmt, sync::Arc};

use prometheus_client::metrics::counter::Counter;
use tercet_proto::internal::relay::{Relay, RelayError};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{drain::Phase, link::Link};
use tercet_proto::{Fingerprint, Name};
use tracing::{debug, info, warn};

use crate::policy::{Policy, Purpose};
use crate::shared::{Shared, Slot};
use crate::{journal::Request, origin::Origin};

pub struct Caller {
    pub shared: Arc<Shared>,
    pub peer: Option<Fingerprint>,
    pub name: Name,
    pub from: Origin,
    pub session: String,
    pub _slot: Slot,
}

impl Caller {
    /// Checks the list as it is now, and gives the settings that allowed `purpose`.
    pub fn authorize(&mut self, purpose: &Purpose) -> Result<Arc<Policy>, Status> {
        let policy = self.shared.life.policy();
        self.name = policy.authorize(self.peer.as_ref(), purpose)?.clone();
        Ok(policy)
    }

    /// Resolves once the channel must end: a reload no longer allows `purpose`, or the server has
    /// reached `last_phase`.
    pub async fn interruption(&self, purpose: &Purpose, last_phase: Phase) -> Status {
        let mut reloads = self.shared.life.reloads();
        let revocation = async {
            loop {
                if let Err(status) =
                    reloads.borrow_and_update().authorize(self.peer.as_ref(), purpose)
                {
                    return status;
                }
                // `shared` holds the sender, so this cannot fail.
                let _ = reloads.changed().await;
            }
        };
        // EXPIRED promises that nothing was done, which holds only for a waiting channel.
        let code = if last_phase == Phase::Draining { Code::Expired } else { Code::Failed };
        let revoked = self.shared.life.drain.until(last_phase, revocation).await;
        revoked.unwrap_or_else(|| Status::new(code, "the daemon is shutting down"))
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

    pub fn relay<'a>(&self, counters: &'a [Counter; 2]) -> Relay<'a> {
        let half_close_timeout = self.shared.life.policy().half_close_timeout;
        Relay { half_close_timeout, counters: Some(counters.each_ref().map(Counter::inner)) }
    }

    pub fn log_end(&self, service: &Name, outcome: Result<(), &RelayError>, sparingly: bool) {
        let (client, session) = (&self.name, &self.session);
        match outcome {
            Ok(()) => debug!(%client, %service, %session, "tunnel closed"),
            Err(cause) if sparingly && self.shared.journal.visitor_notes.allow().is_none() => {
                debug!(%client, %service, %session, %cause, "tunnel aborted");
            }
            Err(cause) => info!(%client, %service, %session, %cause, "tunnel aborted"),
        }
    }

    /// Writes the request's one log line. `cause` may say more than the client is told.
    pub fn log(&self, request: Request<'_>, code: Code, cause: Option<&dyn fmt::Display>) {
        macro_rules! line {
            ($level:ident) => {
                $level!(
                    client = %self.name,
                    service = request.service.map(tracing::field::display),
                    label = request.label.map(tracing::field::display),
                    key_id = request.key_id.map(tracing::field::display),
                    visitor = request.visitor.map(tracing::field::display),
                    outcome = %code.word(),
                    cause = cause.map(|cause| cause.to_string()),
                    from = %self.from,
                    session = %self.session,
                    "{}",
                    request.kind
                )
            };
        }
        let journal = &self.shared.journal;
        let throttle =
            if code == Code::Ok { &journal.visitor_notes } else { &journal.visitor_warnings };
        match code {
            _ if request.sparingly && throttle.allow().is_none() => line!(debug),
            Code::Ok => line!(info),
            _ => line!(warn),
        }
        if code != Code::Ok {
            self.shared.metrics.refusal(code.word());
        }
    }

    pub fn log_refusal(&self, request: Request<'_>, status: &Status) {
        self.log(request, status.code(), Some(&status.detail));
    }

    pub async fn refuse(&self, channel: Link, request: Request<'_>, status: Status) {
        self.log_refusal(request, &status);
        Box::pin(channel.fail(Some(status))).await;
    }
}
