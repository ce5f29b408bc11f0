//! What keeps one peer, or a flood of them, from taking the whole daemon.

mod failures;
mod handshakes;

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

use tercet_proto::{handshake::HandshakeError, os::log::Throttle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::warn;

use self::{failures::Failures, handshakes::Handshakes};
use crate::{
    caller::{Addresses, Origin},
    metrics::Open,
    server::Shared,
};

pub const DEFAULT_FAILURE_RATE: u32 = 100;
const MAX_WAITING_VISITORS: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caps {
    pub connections: usize,
    pub handshakes: usize,
}

pub struct Limits {
    pub handshakes: Handshakes,
    pub failures: Failures,
    /// Visitors prove nothing, so they get only a share of the connections.
    pub waiting_visitors: usize,
    connections: Arc<Semaphore>,
    pub handshake_warnings: Throttle,
    pub failure_warnings: Throttle,
    pub unlisted_warnings: Throttle,
    pub visitor_warnings: Throttle,
    pub visitor_notes: Throttle,
    connection_warnings: Throttle,
    rate_warnings: Throttle,
}

/// One of the `--max-connections`.
pub struct Slot {
    _permit: OwnedSemaphorePermit,
    _open: Open,
}

/// An IPv4 address, an IPv6 /64, or all that is not TCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source(Option<IpAddr>);

impl Default for Caps {
    fn default() -> Self {
        Self { connections: 16_384, handshakes: 1024 }
    }
}

impl Caps {
    /// Lowers the caps until they fit: a handshake takes one descriptor, and a tunnel two.
    pub fn fitted_to(self, descriptors: u64) -> Self {
        let descriptors = usize::try_from(descriptors).unwrap_or(usize::MAX);
        // For listeners, key files, hooks and metrics.
        let spare = descriptors - (descriptors / 4).min(128);
        let handshakes = self.handshakes.min(spare / 4).max(1);
        Self {
            connections: self.connections.min(spare.saturating_sub(handshakes) / 2).max(1),
            handshakes,
        }
    }
}

impl Limits {
    pub fn new(caps: Caps) -> Self {
        Self {
            handshakes: Handshakes::new(caps.handshakes),
            failures: Failures::default(),
            waiting_visitors: caps.connections.div_ceil(2).min(MAX_WAITING_VISITORS),
            connections: Semaphore::new(caps.connections.min(Semaphore::MAX_PERMITS)).into(),
            handshake_warnings: Throttle::default(),
            failure_warnings: Throttle::default(),
            unlisted_warnings: Throttle::default(),
            visitor_warnings: Throttle::default(),
            visitor_notes: Throttle::default(),
            connection_warnings: Throttle::default(),
            rate_warnings: Throttle::default(),
        }
    }
}

impl Shared {
    pub fn take_slot(&self, from: &Origin) -> Option<Slot> {
        let permit = Arc::clone(&self.limits.connections).try_acquire_owned();
        let _permit = permit.inspect_err(|_| self.report_full(from)).ok()?;
        Some(Slot { _permit, _open: self.metrics.open_channel() })
    }

    /// Refuses a `Hello` before any work is done for it, if it could come to nothing.
    pub fn check_capacity(
        &self,
        addresses: Addresses,
        failure_rate: u32,
    ) -> Result<(), HandshakeError> {
        let from = Origin(addresses);
        if self.limits.connections.available_permits() == 0 {
            self.report_full(&from);
        } else if self.limits.failures.is_over(Source::of(addresses), failure_rate) {
            self.metrics.refusal("failure_rate");
            if let Some(suppressed) = self.limits.rate_warnings.allow() {
                warn!(%from, suppressed, "refused a source whose handshakes keep failing (--max-failure-rate)");
            }
        } else {
            return Ok(());
        }
        Err(HandshakeError::Busy)
    }

    fn report_full(&self, from: &Origin) {
        self.metrics.refusal("connection_limit");
        if let Some(suppressed) = self.limits.connection_warnings.allow() {
            warn!(%from, suppressed, "refused a connection at the limit (--max-connections)");
        }
    }
}

impl Source {
    pub fn of(addresses: Addresses) -> Self {
        Self(addresses.map(|(remote, _)| match remote.ip() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }))
    }

    #[cfg(test)]
    fn from_text(ip: &str) -> Self {
        let address = (ip.parse::<IpAddr>().unwrap(), 1).into();
        Self::of(Some((address, address)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caps_fit_any_descriptor_limit() {
        for limit in [16, 128, 1024, 20_000] {
            let caps = Caps::default().fitted_to(limit);
            let needed = (2 * caps.connections + caps.handshakes) as u64;
            assert!(needed < limit && needed > limit / 2, "{caps:?} in {limit}");
        }
        assert_eq!(Caps::default().fitted_to(u64::MAX), Caps::default());
    }

    #[test]
    fn an_ipv6_source_is_its_64() {
        assert_eq!(Source::from_text("2001:db8::1"), Source::from_text("2001:db8::ffff:0:0:2"));
        assert_ne!(Source::from_text("2001:db8::1"), Source::from_text("2001:db8:0:1::1"));
        assert_ne!(Source::from_text("192.0.2.1"), Source::from_text("192.0.2.2"));
    }
}
