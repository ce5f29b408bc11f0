//! All that the server's tasks have in common.

use std::sync::{Arc, Mutex, atomic::AtomicU64};

use tercet_proto::internal::protocol::error::HandshakeError;
use tercet_proto::internal::protocol::wire::Status;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::audit::{activity::Activity, activity::shortened, recorder::Recorder};
use crate::limits::{Limits, slots::Full};
use crate::presence::Presence;
use crate::{ledger::Ledgers, origin::Origin, policy::Policy, registry::Registry};
use crate::{
    lifecycle::Lifecycle, logging::LogThrottles, metrics::Metrics, privileged::Privileged,
};

pub struct Shared {
    pub life: Arc<Lifecycle>,
    pub privileged: Arc<dyn Privileged>,
    pub metrics: Metrics,
    pub throttles: LogThrottles,
    pub limits: Limits,
    pub registry: Registry,
    pub ledgers: Ledgers,
    pub audit: Recorder,
    pub presence: Mutex<Presence>,
    /// Held during a report, so that reports arrive in order.
    pub reporting: tokio::sync::Mutex<()>,
    pub periodic: Mutex<Option<JoinHandle<Option<()>>>>,
    /// Tells this run of the daemon from any other, for a client that is looking for its stream.
    pub run: u64,
    /// Numbers handshakes, so that an older one cannot replace a newer one's key.
    pub hellos: AtomicU64,
}

impl Shared {
    /// Refuses a `Hello` before any work is done for it, if it could come to nothing.
    pub fn check_capacity(&self, from: Origin, policy: &Policy) -> Result<(), HandshakeError> {
        if self.limits.slots.is_closed(policy.listed_keys()) && !self.ledgers.has_resumable(None) {
            self.report_full(from, Full::Daemon);
        } else if self.limits.failures.is_over(from.source, policy.settings.max_failure_rate) {
            self.metrics.refusal("failure_rate");
            if let Some(suppressed) = self.throttles.rate_warnings.allow() {
                warn!(%from, suppressed, "refused a source whose handshakes keep failing (--max-failure-rate)");
            }
        } else {
            return Ok(());
        }
        Err(HandshakeError::Busy)
    }

    /// Refuses a new request if the audit log could not record it.
    pub fn check_audit(&self) -> Result<(), Status> {
        let checked = if self.life.policy().is_audited { self.audit.check() } else { Ok(()) };
        checked.inspect_err(|_| self.metrics.refusal("audit_log"))
    }

    /// Counts a refusal for the audit log. `refusal` says who was refused what.
    pub fn audit_refusal(&self, outcome: &str, cause: &str, refusal: impl FnOnce() -> Activity) {
        if self.life.policy().is_audited {
            let (outcome, cause) = (Some(outcome.into()), Some(shortened(cause)));
            self.audit.summarize(Activity { outcome, cause, count: Some(1), ..refusal() });
        }
    }

    pub fn report_crowded_out(&self, from: Origin) {
        self.metrics.refusal("handshake_limit");
        if let Some(suppressed) = self.throttles.handshake_warnings.allow() {
            warn!(%from, suppressed, "too many unfinished handshakes (--max-handshakes); dropped the oldest from the busiest source");
        }
    }

    /// Counts and logs a refusal, and gives the flag that caused it.
    pub fn report_full(&self, from: Origin, full: Full) -> &'static str {
        let (reason, flag) = match full {
            Full::Daemon => ("connection_limit", "--max-connections"),
            Full::Client => ("client_limit", "--max-per-client"),
        };
        self.metrics.refusal(reason);
        if let Some(suppressed) = self.throttles.connection_warnings.allow() {
            warn!(%from, suppressed, "refused a connection at the limit ({flag})");
        }
        flag
    }
}
