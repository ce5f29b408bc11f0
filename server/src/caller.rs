//! A listed client on one channel.

use std::{fmt, net::SocketAddr, sync::Arc};

use tercet_proto::{
    Channel, Fingerprint, KeyId, Name,
    net::Stream,
    relay::Relay,
    wire::{Code, Status},
};
use tracing::{debug, info, warn};

use crate::{
    limits::Slot,
    policy::{Policy, Purpose},
    server::{Phase, Shared},
};

/// The remote and the local address of a TCP connection.
pub(crate) type Addresses = Option<(SocketAddr, SocketAddr)>;

pub(crate) struct Caller {
    pub shared: Arc<Shared>,
    pub peer: Option<Fingerprint>,
    pub name: Name,
    pub addresses: Addresses,
    pub session: String,
    pub _slot: Slot,
}

/// A request, as its log line describes it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub kind: &'static str,
    pub service: Option<&'a Name>,
    pub label: Option<&'a Name>,
    pub key_id: Option<KeyId>,
    pub visitor: Option<&'a str>,
    /// Anyone can cause this line, so beyond a few it is logged only at debug level.
    pub sparingly: bool,
}

/// Shows where a connection came from.
pub(crate) struct Origin(pub Addresses);

impl Caller {
    /// Checks the list as it is now, and gives the settings that allowed `purpose`.
    pub fn authorize(&mut self, purpose: &Purpose) -> Result<Arc<Policy>, Status> {
        let policy = self.shared.policy();
        self.name = policy.authorize(self.peer.as_ref(), purpose)?.clone();
        Ok(policy)
    }

    /// Resolves once the channel must end: a reload no longer allows `purpose`, or the server has
    /// reached `last_phase`.
    pub async fn interruption(&self, purpose: &Purpose, last_phase: Phase) -> Status {
        let mut states = self.shared.state.subscribe();
        loop {
            {
                let state = states.borrow_and_update();
                if let Err(status) = state.policy.authorize(self.peer.as_ref(), purpose) {
                    return status;
                }
                if state.phase >= last_phase {
                    // EXPIRED promises that nothing was done, which holds only for a waiting channel.
                    let code =
                        if last_phase == Phase::Draining { Code::Expired } else { Code::Failed };
                    return Status::new(code, "the daemon is shutting down");
                }
            }
            // `shared` holds the sender, so this cannot fail.
            let _ = states.changed().await;
        }
    }

    /// Runs `work` unless it is interrupted first.
    pub async fn unless_interrupted<T>(
        &self,
        purpose: &Purpose,
        last_phase: Phase,
        work: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            status = self.interruption(purpose, last_phase) => Err(status),
            outcome = work => outcome,
        }
    }

    pub async fn relay(
        &self,
        channel: Channel,
        application: Stream,
        purpose: &Purpose,
        service: &Name,
    ) {
        let [to_client, from_client] = self.shared.metrics.bytes(service);
        let relay = Relay {
            half_close_timeout: self.shared.policy().half_close_timeout,
            counters: Some([to_client.inner(), from_client.inner()]),
        };
        let (client, session) = (&self.name, &self.session);
        let is_visitor = matches!(purpose, Purpose::Publish(_));
        relay
            .tunnel(channel, application, self.interruption(purpose, Phase::Stopped), |outcome| {
                match outcome {
                    Ok(()) => debug!(%client, %service, %session, "tunnel closed"),
                    Err(cause)
                        if is_visitor && self.shared.limits.visitor_notes.allow().is_none() =>
                    {
                        debug!(%client, %service, %session, %cause, "tunnel aborted");
                    }
                    Err(cause) => info!(%client, %service, %session, %cause, "tunnel aborted"),
                }
            })
            .await;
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
                    from = %Origin(self.addresses),
                    session = %self.session,
                    "{}",
                    request.kind
                )
            };
        }
        let limits = &self.shared.limits;
        let throttle =
            if code == Code::Ok { &limits.visitor_notes } else { &limits.visitor_warnings };
        match code {
            _ if request.sparingly && throttle.allow().is_none() => line!(debug),
            Code::Ok => line!(info),
            _ => line!(warn),
        }
        if code != Code::Ok {
            self.shared.metrics.refusal(code.word());
        }
    }

    pub async fn refuse(&self, channel: Channel, request: Request<'_>, status: Status) {
        self.log(request, status.code(), Some(&status.detail));
        channel.fail(Some(status)).await;
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some((remote, _)) => remote.fmt(f),
            None => f.write_str("local"),
        }
    }
}
