//! The log's line for each request, and a throttle for each kind of line that a stranger can cause.

use tercet_proto::{KeyId, Name, internal::throttle::Throttle};

#[derive(Default)]
pub struct Journal {
    pub handshake_warnings: Throttle,
    pub failure_warnings: Throttle,
    pub unlisted_warnings: Throttle,
    pub visitor_warnings: Throttle,
    pub visitor_notes: Throttle,
    pub connection_warnings: Throttle,
    pub rate_warnings: Throttle,
}

/// A request, as its log line describes it.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    pub kind: &'static str,
    pub service: Option<&'a Name>,
    pub label: Option<&'a Name>,
    pub key_id: Option<KeyId>,
    pub visitor: Option<&'a str>,
    /// Anyone can cause this line, so beyond a few it is logged only at debug level.
    pub sparingly: bool,
}

impl Request<'_> {
    pub fn of(kind: &'static str) -> Self {
        Self { kind, ..Self::default() }
    }
}
