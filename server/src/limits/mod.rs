//! What keeps one peer, or a flood of them, from taking the whole daemon.

mod failures;
mod handshakes;

use std::sync::Arc;

use tokio::sync::Semaphore;

use self::{failures::Failures, handshakes::Handshakes};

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
    pub connections: Arc<Semaphore>,
}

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
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Source;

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
