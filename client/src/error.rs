//! Errors that name the cause and the fix.

use std::{env, fmt, io};

use tercet_proto::Name;
use tercet_proto::internal::io::{net::Endpoint, net::proxy::Proxy, relay::RelayError};
use tercet_proto::internal::protocol::error::HandshakeError::{
    self, Closed, Malformed, Oversized, Refused, Timeout,
};
use tercet_proto::internal::protocol::wire::{Code, NOT_LISTED, Reason};
use tercet_proto::internal::protocol::{name::Escaped, record::ChannelError};

use crate::keyring::Keys;

/// Why a request failed. Its message is for people, and holds no secret and no raw text of the peer's.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    step: Step,
    message: String,
}

/// How far a request had come.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Lookup,
    Connect,
    Proxy,
    Fetch,
    Handshake,
    Request,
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
    /// The daemon cannot do what was asked, as with UDP for a TCP service.
    Unsupported,
}

/// The request that an error belongs to.
#[derive(Clone, Copy)]
pub(crate) enum Asked<'a> {
    Nothing,
    Key,
    Join,
    Connect(&'a Name),
    Publish(&'a Name),
}

/// Turns the protocol's errors into ones that say what to do.
pub(crate) struct Explainer<'a> {
    pub server: &'a Endpoint,
    /// `None` in the paper-only suite.
    pub keys: Option<&'a Keys>,
    /// No proxy is in use.
    pub is_direct: bool,
}

impl Error {
    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, step: Step::Request, message: message.to_string() }
    }

    pub(crate) fn at(self, step: Step) -> Self {
        Self { step, ..self }
    }

    pub(crate) fn step(&self) -> Step {
        self.step
    }

    /// Joins two daemons' failures into one. A daemon's answer says more than another's silence.
    pub(crate) fn and(self, other: Self) -> Self {
        let message = format!("{self}; and {other}");
        let says_more = self.kind == ErrorKind::Connection && other.kind != self.kind;
        Self { message, ..if says_more { other } else { self } }
    }

    pub(crate) fn after_lost_answer(self) -> Self {
        let doubt = "an answer was lost, so the daemon may hold a key that this end lacks";
        Self::new(self.kind, format_args!("{self}; {doubt}: ask again"))
    }

    pub(crate) fn invalid_input(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, cause)
    }
}

impl Explainer<'_> {
    pub fn dial(&self, error: &io::Error) -> Error {
        let server = self.server;
        let message = format!(
            "cannot reach the daemon at {server}: {error}; check the address, and that tercetd is running{}",
            self.proxy_hint()
        );
        Error::new(ErrorKind::Connection, message).at(Step::Connect)
    }

    pub fn dial_proxy(&self, proxy: &Proxy, error: &io::Error) -> Error {
        let message = format!("cannot reach the proxy at {proxy}: {error}");
        Error::new(ErrorKind::Connection, message).at(Step::Proxy)
    }

    pub fn proxy_refusal(&self, proxy: &Proxy, error: &io::Error) -> Error {
        let message = format!("the proxy at {proxy}, asked for {}, {error}", self.server);
        Error::new(ErrorKind::Connection, message).at(Step::Proxy)
    }

    pub fn no_answer(&self) -> Error {
        let message = format!("timed out waiting for the daemon at {} to answer", self.server);
        Error::new(ErrorKind::Connection, message)
    }

    pub fn fetch(&self, error: &HandshakeError) -> Error {
        let (kind, cause) = match error {
            HandshakeError::Refused(Reason::BadHandshake) => (
                ErrorKind::Handshake,
                "it may be too old to hand its key out; upgrade it, or give --server-key its .pub file".into(),
            ),
            _ => self.cause(error),
        };
        Error::new(kind, format_args!("cannot fetch the key of {}: {cause}", self.server))
            .at(Step::Fetch)
    }

    /// A network that demands a proxy may drop a direct connection, or answer it with a page of its own.
    fn proxy_hint(&self) -> String {
        let names =
            ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy", "HTTP_PROXY", "http_proxy"];
        let name =
            names.into_iter().find(|name| env::var_os(name).is_some_and(|url| !url.is_empty()));
        let name = name.filter(|_| self.is_direct && self.server.host_and_port().is_some());
        name.map(|name| format!("; {name} is set but tercet does not read it, so if this network needs a proxy, give --proxy URL or set TERCET_PROXY")).unwrap_or_default()
    }

    pub fn handshake(&self, error: &HandshakeError) -> Error {
        let is_path_at_fault = matches!(error, Timeout(_) | Closed(_) | Oversized | Malformed);
        let hint = if is_path_at_fault { self.proxy_hint() } else { String::new() };
        let (kind, cause) = self.cause(error);
        Error::new(kind, format_args!("the handshake with {} failed: {cause}{hint}", self.server))
            .at(Step::Handshake)
    }

    fn cause(&self, error: &HandshakeError) -> (ErrorKind, String) {
        let kind = match error {
            Refused(Reason::Busy) => ErrorKind::Busy,
            Timeout(_) | Closed(_) => ErrorKind::Connection,
            _ => ErrorKind::Handshake,
        };
        let cause = match (error, self.keys) {
            (Refused(Reason::UnknownServerKey), Some(keys)) => {
                let advice = match keys.follower.is_some() {
                    true => "check the address, or if its key has changed, join it again with a new invitation",
                    false => "give --server-key the daemon's current .pub file",
                };
                format!("it says that it does not hold the server key {}; {advice}", keys.server().fingerprint())
            }
            (Refused(Reason::BadHandshake), Some(Keys { psk, .. })) => format!(
                "it could not open our first flight, most likely because the pre-shared key (PSK) differs{}; \
                 give both ends the same --psk, or neither",
                if psk.is_some() { "" } else { " (this end has none)" }
            ),
            // This refusal is not authenticated, so it must not talk anyone into the broken suite.
            (Refused(Reason::Suite), Some(_)) => {
                "it says that it uses another suite; restart the daemon without --insecure-paper-only".into()
            }
            (Refused(Reason::Suite), None) => {
                "it does not use the paper-only suite; give --server-key in place of --insecure-paper-only".into()
            }
            (Refused(Reason::Version), _) => {
                "it says that it speaks another protocol version; upgrade the older end".into()
            }
            (Refused(Reason::Busy), _) => {
                "it says that it is busy, at one of its limits; try again later, and see its log".into()
            }
            (Timeout(_) | Closed(_), _) => format!("{error}; check that this is tercetd's port, and see its log"),
            (Oversized | Malformed, _) => format!("{error}; check that this is tercetd's port"),
            _ => error.to_string(),
        };
        (kind, cause)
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
        // A refusal of a name ends with what the daemon would allow in its place.
        let suggested = || {
            let advice = status.detail.split_once("; ");
            advice.map(|(_, advice)| format!(" ({})", Escaped(advice))).unwrap_or_default()
        };
        let kind = match (status.code(), asked) {
            (Code::Unauthorized, _) => ErrorKind::Unauthorized,
            (Code::Forbidden, _) => ErrorKind::Forbidden,
            (Code::Unreachable, Asked::Connect(_)) => ErrorKind::Unreachable,
            (Code::Invalid, Asked::Key | Asked::Connect(_) | Asked::Publish(_)) => {
                ErrorKind::Unsupported
            }
            (Code::Busy, _) => ErrorKind::Busy,
            (Code::Expired, _) => ErrorKind::Expired,
            _ => ErrorKind::Failed,
        };
        let message = match (kind, asked) {
            (ErrorKind::Unauthorized, Asked::Join) => format!("{detail}; ask for a new one"),
            (_, Asked::Join) if status.code() == Code::Failed => {
                format!("{detail}; see the daemon's log, and then join again")
            }
            (ErrorKind::Unauthorized, _) if matches!(status.detail.as_str(), "" | NOT_LISTED) => {
                self.unlisted()
            }
            (ErrorKind::Unauthorized, _) => format!("the daemon no longer lets you in: {detail}"),
            (ErrorKind::Forbidden, Asked::Connect(service)) => format!(
                "the daemon has no service {service}, or does not allow it to you{}; \
                 check its --service flags, and your rights in `tercetd clients`, which come from --services and --groups, or services= on your line of its authorized keys",
                suggested()
            ),
            (ErrorKind::Forbidden, Asked::Publish(service)) => format!(
                "the daemon does not allow you to publish {service}{}; \
                 it needs --publish {service}=ADDR, and an invitation with --publish {service}, \
                 or publish={service} on your line of its authorized keys",
                suggested()
            ),
            (ErrorKind::Forbidden | ErrorKind::Unsupported, _) => {
                format!("the daemon refused: {detail}")
            }
            (ErrorKind::Unreachable, Asked::Connect(service)) => format!(
                "the daemon cannot reach the target of service {service}: {detail}; \
                 check that it is running, at the address in the daemon's --service"
            ),
            (ErrorKind::Busy, _) => format!("the daemon is busy: {detail}"),
            (ErrorKind::Expired, _) => format!("the daemon did nothing ({detail}); try again"),
            (_, Asked::Key) => format!("no key was agreed: {detail}; see the daemon's log"),
            _ => format!("the daemon aborted the channel: {detail}"),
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
        let Some(keys) = self.keys else {
            return "the daemon does not let anonymous clients in".into();
        };
        let advice = match keys.follower.is_some() {
            true => {
                "it may have been revoked, so ask for a new invitation, or if you are an ephemeral client, join again"
            }
            false => "add your .pub file to its authorized keys, and reload it",
        };
        let key = keys.identity.public().fingerprint();
        format!("the daemon does not list your key {key}; {advice}")
    }
}
