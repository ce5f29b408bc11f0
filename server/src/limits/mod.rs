//! What keeps one peer, or a flood of them, from taking the whole daemon.

pub mod crowd;
mod failures;
pub mod slots;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{collections::HashMap, sync::Mutex, time::Duration};

use smart_default::SmartDefault;
use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
#[cfg(feature = "cli")]
use tercet_proto::internal::program::settings::count_parser;
use tokio::time::Instant;

use self::{crowd::Crowd, crowd::Ticket, failures::Failures, slots::Slots};
use crate::origin::Source;

const MAX_WAITING_VISITORS: usize = 1024;
/// How long a client counts as short of flows, which is long enough for each of its channels to
/// sweep its own.
const SHORTAGE: Duration = Duration::from_secs(1);

// Each field with a flag is also a key of the configuration file, and its doc comment is its help.
#[derive(Debug, Clone, Copy, PartialEq, Eq, SmartDefault)]
#[cfg_attr(feature = "cli", derive(clap::Args, serde::Serialize, serde::Deserialize))]
pub struct Caps {
    /// Channels open at once; lowered to fit the descriptor limit
    #[default(16_384)]
    #[cfg_attr(feature = "cli", arg(long = "max-connections", value_name = "N", default_value_t = Caps::default().connections, value_parser = count_parser()))]
    pub connections: usize,
    /// Unfinished handshakes at once; at the cap the busiest source loses its oldest
    #[default(1024)]
    #[cfg_attr(feature = "cli", arg(long = "max-handshakes", value_name = "N", default_value_t = Caps::default().handshakes, value_parser = count_parser()))]
    pub handshakes: usize,
    /// The cap on visitors that are waiting for a channel.
    #[default(MAX_WAITING_VISITORS)]
    #[cfg_attr(feature = "cli", arg(skip = MAX_WAITING_VISITORS))]
    pub waiting: usize,
}

pub struct Limits {
    handshakes: Crowd,
    max_handshakes: AtomicUsize,
    pub failures: Failures,
    pub slots: Slots,
    waiting_visitors: AtomicUsize,
    flow_refused_at: Mutex<HashMap<Name, Instant>>,
}

impl Caps {
    /// Lowers the caps until they fit: a tunnel takes two descriptors, and a handshake or a waiting
    /// visitor one. Where there are visitors, they may have half of what handshakes would.
    pub fn fitted_to(self, descriptors: u64, has_visitors: bool) -> Self {
        let descriptors = usize::try_from(descriptors).unwrap_or(usize::MAX);
        // Some descriptors are set aside for listeners, key files, hooks and metrics.
        let spare = descriptors - (descriptors / 4).min(128);
        let handshakes = self.handshakes.min(spare / 4).max(1);
        let connections = self.connections.min(spare.saturating_sub(handshakes) / 2).max(1);
        let fitted = Self { connections, handshakes, ..self };
        if !has_visitors {
            return fitted;
        }
        let unused = spare.saturating_sub(handshakes + 2 * connections);
        let waiting = fitted.waiting_visitors().min(unused + handshakes / 2).max(1);
        let handshakes = handshakes.saturating_sub(waiting.saturating_sub(unused)).max(1);
        Self { connections, handshakes, waiting }
    }

    fn waiting_visitors(self) -> usize {
        self.connections.div_ceil(2).min(self.waiting)
    }
}

impl Limits {
    pub fn new(caps: Caps) -> Self {
        Self {
            handshakes: Crowd::default(),
            max_handshakes: caps.handshakes.into(),
            failures: Failures::default(),
            slots: Slots::new(caps.connections),
            waiting_visitors: caps.waiting_visitors().into(),
            flow_refused_at: Mutex::default(),
        }
    }

    /// A place among the unfinished handshakes.
    pub fn begin_handshake(&self, source: Source) -> Ticket<'_> {
        self.handshakes.enter(source, self.max_handshakes.load(Ordering::Relaxed))
    }

    /// How many handshakes are unfinished, and how many may be.
    pub fn handshake_usage(&self) -> (usize, usize) {
        (self.handshakes.len(), self.max_handshakes.load(Ordering::Relaxed))
    }

    pub fn note_refused_flow(&self, client: &Name) {
        lock(&self.flow_refused_at).insert(client.clone(), Instant::now());
    }

    /// Whether this client's idle flows should be evicted, on whichever channel they are.
    pub fn is_short_of_flows(&self, client: &Name) -> bool {
        lock(&self.flow_refused_at).get(client).is_some_and(|at| at.elapsed() < SHORTAGE)
    }

    /// Shares the descriptors anew between handshakes and visitors.
    pub fn refit(&self, caps: Caps) {
        self.max_handshakes.store(caps.handshakes, Ordering::Relaxed);
        self.waiting_visitors.store(caps.waiting_visitors(), Ordering::Relaxed);
    }

    /// How many visitors may wait for each of so many services.
    pub fn max_waiters(&self, services: usize) -> usize {
        self.waiting_visitors.load(Ordering::Relaxed).div_ceil(services.max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Source;

    #[test]
    fn the_caps_fit_any_descriptor_limit() {
        for limit in [16, 128, 1024, 20_000] {
            let caps = Caps::default().fitted_to(limit, false);
            let needed = (2 * caps.connections + caps.handshakes) as u64;
            assert!(needed < limit && needed > limit / 2, "{caps:?} in {limit}");
            let caps = Caps::default().fitted_to(limit, true);
            assert!(((2 * caps.connections + caps.handshakes + caps.waiting) as u64) < limit);
        }
        assert_eq!(Caps::default().fitted_to(u64::MAX, true), Caps::default());
    }

    #[test]
    fn visitors_get_what_is_unused_and_half_of_the_handshakes_descriptors() {
        let caps = |connections, handshakes, waiting| Caps { connections, handshakes, waiting };
        assert_eq!(Caps::default().fitted_to(1024, true), caps(336, 112, 112));
        assert_eq!(caps(400, 40, 1024).fitted_to(1024, true), caps(400, 20, 76));
        let limits = Limits::new(caps(400, 40, 76));
        assert_eq!(
            (limits.max_waiters(0), limits.max_waiters(3), limits.handshake_usage()),
            (76, 26, (0, 40))
        );
        limits.refit(caps(10, 5, 76));
        assert_eq!((limits.max_waiters(1), limits.handshake_usage()), (5, (0, 5)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_is_short_of_flows_for_a_second_after_one_is_refused() {
        let (limits, [own, other]) =
            (Limits::new(Caps::default()), ["a", "b"].map(|name| name.parse().unwrap()));
        limits.note_refused_flow(&own);
        assert!(limits.is_short_of_flows(&own) && !limits.is_short_of_flows(&other));
        tokio::time::advance(SHORTAGE).await;
        assert!(!limits.is_short_of_flows(&own));
    }

    #[test]
    fn an_ipv6_source_is_its_64() {
        assert_eq!(Source::from_text("2001:db8::1"), Source::from_text("2001:db8::ffff:0:0:2"));
        assert_ne!(Source::from_text("2001:db8::1"), Source::from_text("2001:db8:0:1::1"));
        assert_ne!(Source::from_text("192.0.2.1"), Source::from_text("192.0.2.2"));
    }
}
