//! What a session has to tell the audit log.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use smart_default::SmartDefault;
use tercet_proto::internal::protocol::name::Escaped;
use tercet_proto::{Fingerprint, Name};

use super::line::Lines;

/// No event here changes anyone's rights, so the network process cannot forge a line that says so.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub enum Event {
    Open,
    Close,
    Key,
    #[default]
    Refused,
    /// A client has parked channels for a published service.
    Publish,
    Visitors,
    /// A client's time is over, which the client's own entry decides.
    Expire,
}

/// One line, with the fields that apply to its event.
#[derive(Debug, Clone, SmartDefault)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Activity {
    #[default(SystemTime::now())]
    pub time: SystemTime,
    pub event: Event,
    pub client: Option<Name>,
    pub key: Option<Fingerprint>,
    pub from: Option<SocketAddr>,
    /// A stream's id or a key's.
    pub id: Option<String>,
    pub request: Option<String>,
    pub service: Option<Name>,
    pub label: Option<Name>,
    pub duration: Option<Duration>,
    /// To the client, and from it.
    pub bytes: Option<[u64; 2]>,
    pub outcome: Option<String>,
    pub cause: Option<String>,
    /// How many occurrences a summary stands for.
    pub count: Option<u64>,
}

impl Activity {
    pub fn write(&self, lines: &mut Lines) {
        let event = match self.event {
            Event::Open => "open",
            Event::Close => "close",
            Event::Key => "key",
            Event::Refused => "refused",
            Event::Publish => "publish",
            Event::Visitors => "visitors",
            Event::Expire => "expire",
        };
        // JSON's own escapes are undone by `jq -r`, which would pass a peer's control characters to a terminal.
        fn harmless(text: &Option<String>) -> Option<Escaped<'_>> {
            text.as_deref().map(Escaped)
        }
        lines
            .add_at(self.time, event, self.client.as_ref(), self.key.as_ref())
            .text(if self.event == Event::Key { "key_id" } else { "id" }, harmless(&self.id))
            .text("request", harmless(&self.request))
            .text("service", self.service.as_ref())
            .text("label", self.label.as_ref())
            .text("from", self.from)
            .number("seconds", self.duration.map(|it| it.as_micros() as f64 / 1e6))
            .number("bytes_from_client", self.bytes.map(|[_, from]| from))
            .number("bytes_to_client", self.bytes.map(|[to, _]| to))
            .text("outcome", harmless(&self.outcome))
            .text(
                "cause",
                if self.event == Event::Expire {
                    Some(Escaped("until"))
                } else {
                    harmless(&self.cause)
                },
            )
            .number("count", self.count);
    }
}

/// A cause may be a peer's text, so only its start is kept.
pub fn shortened(cause: &str) -> String {
    cause.chars().take(200).collect()
}
