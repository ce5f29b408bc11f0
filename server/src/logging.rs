//! The log's line for each request, and a throttle for each kind of line that a peer can cause.

use std::{collections::HashMap, sync::Mutex};

use tercet_proto::internal::io::throttle::Throttle;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::{KeyId, Name};

#[derive(Default)]
pub struct LogThrottles {
    pub handshake_warnings: Throttle,
    pub failure_warnings: Throttle,
    pub unlisted_warnings: Throttle,
    pub connection_warnings: Throttle,
    pub eviction_warnings: Throttle,
    pub rate_warnings: Throttle,
    pub proxy_warnings: Throttle,
    pub client_store_warnings: Throttle,
    /// A throttle for each client or service. Only listed names get here, so the map is bounded.
    by_owner: Mutex<HashMap<(LogKind, Name), Throttle>>,
}

/// The kinds of log line for which each client, or each published service, has its own throttle.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum LogKind {
    ClientNotes,
    ClientFailures,
    VisitorNotes,
    VisitorFailures,
}

impl LogThrottles {
    /// If a line may be logged now, how many were suppressed since the last.
    pub fn allow(&self, kind: LogKind, owner: &Name) -> Option<u64> {
        let new = || match kind {
            LogKind::ClientNotes => Throttle::new(2000),
            LogKind::ClientFailures => Throttle::new(100),
            LogKind::VisitorNotes | LogKind::VisitorFailures => Throttle::default(),
        };
        lock(&self.by_owner).entry((kind, owner.clone())).or_insert_with(new).allow()
    }

    pub fn retain(&self, is_wanted: impl Fn(&Name) -> bool) {
        lock(&self.by_owner).retain(|(_, owner), _| is_wanted(owner));
    }
}

/// A request, as its log line describes it.
#[derive(Clone, Copy, Default)]
pub struct LogEntry<'a> {
    pub kind: &'static str,
    pub service: Option<&'a Name>,
    pub label: Option<&'a Name>,
    pub key_id: Option<KeyId>,
    pub visitor: Option<&'a str>,
    /// Anyone can cause this line, so it counts against the service and not the client.
    pub sparingly: bool,
}

impl LogEntry<'_> {
    pub fn of(kind: &'static str) -> Self {
        Self { kind, ..Self::default() }
    }
}
