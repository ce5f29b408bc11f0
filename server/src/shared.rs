//! All that the server's tasks have in common.

use std::sync::{Arc, atomic::AtomicU64};

use tercet_proto::internal::error::HandshakeError;
use tokio::sync::OwnedSemaphorePermit;
use tracing::warn;

use crate::metrics::{Metrics, Open};
use crate::origin::{Origin, Source};
use crate::registry::Registry;
use crate::{journal::Journal, keystore::Keystore, lifecycle::Lifecycle, limits::Limits};

pub struct Shared {
    pub life: Lifecycle,
    pub metrics: Metrics,
    pub journal: Journal,
    pub limits: Limits,
    pub keystore: Keystore,
    pub registry: Registry,
    /// Numbers handshakes, so that an older one cannot replace a newer one's key.
    pub hellos: AtomicU64,
}

/// One of the `--max-connections`.
pub struct Slot {
    _permit: OwnedSemaphorePermit,
    _open: Open,
}

impl Shared {
    pub fn take_slot(&self, from: Origin) -> Option<Slot> {
        let permit = Arc::clone(&self.limits.connections).try_acquire_owned();
        let _permit = permit.inspect_err(|_| self.report_full(from)).ok()?;
        Some(Slot { _permit, _open: self.metrics.open_channel() })
    }

    /// Refuses a `Hello` before any work is done for it, if it could come to nothing.
    pub fn check_capacity(&self, from: Origin, failure_rate: u32) -> Result<(), HandshakeError> {
        if self.limits.connections.available_permits() == 0 {
            self.report_full(from);
        } else if self.limits.failures.is_over(Source::of(from), failure_rate) {
            self.metrics.refusal("failure_rate");
            if let Some(suppressed) = self.journal.rate_warnings.allow() {
                warn!(%from, suppressed, "refused a source whose handshakes keep failing (--max-failure-rate)");
            }
        } else {
            return Ok(());
        }
        Err(HandshakeError::Busy)
    }

    fn report_full(&self, from: Origin) {
        self.metrics.refusal("connection_limit");
        if let Some(suppressed) = self.journal.connection_warnings.allow() {
            warn!(%from, suppressed, "refused a connection at the limit (--max-connections)");
        }
    }
}
