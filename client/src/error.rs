//! Errors that name the cause and the fix.

use std::{fmt, io};

use tercet_proto::Name;
use tercet_proto::internal::wire::{Code, Reason};
use tercet_proto::internal::{error::HandshakeError, handshake::BobSuite, name::Escaped};
use tercet_proto::internal::{net::Endpoint, record::ChannelError, relay::RelayError};

/// Why a request failed. Its message is for people, and holds no secret and no raw text of the peer's.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What kind of [`Error`] it is, for programs to act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An address, name, label or length is not valid.
    InvalidInput,
    /// The daemon could not be reached, or the connection to it was lost or timed out.
    Connection,
    /// The two ends do not agree on the server key, the pre-shared key, the suite or the version.
    Handshake,
    /// The daemon does not list this client's key.
    Unauthorized,
    /// The service does not exist, or this client may not do what it asked.
    Forbidden,
    /// The daemon could not reach the service.
    Unreachable,
    /// The daemon is at a limit.
    Busy,
    /// The daemon acted on nothing, and the request may be repeated.
    Expired,
    /// Anything else, such as a failed hook or a changed byte.
    Failed,
}

/// The request that an error belongs to.
#[derive(Clone, Copy)]
pub(crate) enum Asked<'a> {
    Nothing,
    Key,
    Connect(&'a Name),
    Publish(&'a Name),
}

/// Turns the protocol's errors into ones that say what to do.
pub(crate) struct Explainer<'a> {
    pub server: &'a Endpoint,
    pub suite: &'a BobSuite,
}

impl Error {
    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn after_lost_answer(self) -> Self {
        let doubt = "an answer was lost, so the daemon may hold a key that this end lacks";
        Self::new(self.kind, format_args!("{self}; {doubt}: ask again"))
    }

    pub(crate) fn invalid_input(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, cause)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl Explainer<'_> {
    pub fn dial(&self, error: &io::Error) -> Error {
        let server = self.server;
        let message = format!(
            "cannot reach the daemon at {server}: {error}; check the address, and that tercetd is running"
        );
        Error::new(ErrorKind::Connection, message)
    }

    pub fn no_answer(&self) -> Error {
        let message = format!("timed out waiting for the daemon at {} to answer", self.server);
        Error::new(ErrorKind::Connection, message)
    }

    pub fn handshake(&self, error: &HandshakeError) -> Error {
        use ErrorKind::{Busy, Connection, Handshake};
        let (kind, cause) = match (error, self.suite) {
            (HandshakeError::Refused(Reason::UnknownServerKey), BobSuite::Hybrid { server, .. }) => (
                Handshake,
                format!(
                    "it says that it does not hold the server key {}; give --server-key the daemon's current .pub file",
                    server.fingerprint()
                ),
            ),
            (HandshakeError::Refused(Reason::BadHandshake), BobSuite::Hybrid { psk, .. }) => (
                Handshake,
                format!(
                    "it could not open our first flight, most likely because the pre-shared key (PSK) differs{}; \
                     give both ends the same --psk, or neither",
                    if psk.is_some() { "" } else { " (this end has none)" }
                ),
            ),
            // This refusal is not authenticated, so it must not talk anyone into the broken suite.
            (HandshakeError::Refused(Reason::Suite), BobSuite::Hybrid { .. }) => (
                Handshake,
                "it says that it uses another suite; restart the daemon without --insecure-paper-only".into(),
            ),
            (HandshakeError::Refused(Reason::Suite), BobSuite::InsecurePaperOnly) => (
                Handshake,
                "it does not use the paper-only suite; give --server-key in place of --insecure-paper-only".into(),
            ),
            (HandshakeError::Refused(Reason::Version), _) => {
                (Handshake, "it says that it speaks another protocol version; upgrade the older end".into())
            }
            (HandshakeError::Refused(Reason::Busy), _) => {
                (Busy, "it says that it is busy, at one of its limits; try again later, and see its log".into())
            }
            (HandshakeError::Timeout(_) | HandshakeError::Closed(_), _) => {
                (Connection, format!("{error}; check that this is tercetd's port, and see its log"))
            }
            (HandshakeError::Oversized | HandshakeError::Malformed, _) => {
                (Handshake, format!("{error}; check that this is tercetd's port"))
            }
            _ => (Handshake, error.to_string()),
        };
        Error::new(kind, format_args!("the handshake with {} failed: {cause}", self.server))
    }

    pub fn channel(&self, error: &ChannelError, asked: Asked<'_>) -> Error {
        let server = self.server;
        let ChannelError::Peer(status) = error else {
            let (kind, what) = match error {
                ChannelError::Cut | ChannelError::Transport(_) | ChannelError::Unresumed(_) => {
                    (ErrorKind::Connection, format!("lost the daemon at {server}"))
                }
                _ => (ErrorKind::Failed, format!("the channel to {server} failed")),
            };
            return Error::new(kind, format_args!("{what}: {error}"));
        };
        let detail =
            Escaped(if status.detail.is_empty() { status.code().word() } else { &status.detail });
        let (kind, message) = match (status.code(), asked) {
            (Code::Unauthorized, _) => (ErrorKind::Unauthorized, self.unlisted()),
            (Code::Forbidden, Asked::Connect(service)) => (
                ErrorKind::Forbidden,
                format!(
                    "the daemon has no service {service}, or does not allow it to you; \
                     check its --service flags, and services= on your line of its authorized keys"
                ),
            ),
            (Code::Forbidden, Asked::Publish(service)) => (
                ErrorKind::Forbidden,
                format!(
                    "the daemon does not allow you to publish {service}; \
                     it needs --publish {service}=ADDR, and publish={service} on your line of its authorized keys"
                ),
            ),
            (Code::Forbidden, _) => (ErrorKind::Forbidden, format!("the daemon refused: {detail}")),
            (Code::Unreachable, Asked::Connect(service)) => (
                ErrorKind::Unreachable,
                format!(
                    "the daemon cannot reach the target of service {service}: {detail}; \
                     check that it is running, at the address in the daemon's --service"
                ),
            ),
            (Code::Busy, _) => (ErrorKind::Busy, format!("the daemon is busy: {detail}")),
            (Code::Expired, _) => {
                (ErrorKind::Expired, format!("the daemon did nothing ({detail}); try again"))
            }
            (_, Asked::Key) => {
                (ErrorKind::Failed, format!("no key was agreed: {detail}; see the daemon's log"))
            }
            _ => (ErrorKind::Failed, format!("the daemon aborted the channel: {detail}")),
        };
        Error::new(kind, message)
    }

    pub fn relay(&self, error: &RelayError, asked: Asked<'_>) -> Error {
        match error {
            RelayError::Channel(error) => self.channel(error, asked),
            _ => Error::new(ErrorKind::Failed, error),
        }
    }

    fn unlisted(&self) -> String {
        match self.suite {
            BobSuite::Hybrid { identity, .. } => format!(
                "the daemon does not list your key {}; add your .pub file to its authorized keys, and reload it",
                identity.public().fingerprint()
            ),
            BobSuite::InsecurePaperOnly => "the daemon does not let anonymous clients in".into(),
        }
    }
}
