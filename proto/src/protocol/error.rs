//! Why a handshake fails, and at which stage.

use std::fmt;

use super::wire::{FrameBody, Reason, Refusal};

/// The frame that an end is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Hello,
    Introduction,
    Offer,
    Challenge,
    Encapsulation,
    Confirm,
    /// The answer to a fetch.
    PublicKey,
}

impl Stage {
    pub fn is_bobs(self) -> bool {
        matches!(self, Self::Offer | Self::Challenge | Self::PublicKey)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HandshakeError {
    // The peer is set up differently.
    #[error("the peer speaks protocol version {0}, not 1")]
    Version(u32),
    #[error("the peer uses another suite; --insecure-paper-only must be on both ends or neither")]
    Suite,
    #[error("the client expects a server key that this daemon does not hold")]
    UnknownServerKey,
    #[error("the daemon offers a parameter set that this version does not know")]
    UnknownParams,
    /// The peer's refusal is not authenticated, so its reason is no more than a hint.
    #[error("the daemon refused the handshake ({})", .0.as_str_name())]
    Refused(Reason),

    // The peer misbehaved, or the bytes were changed on the way.
    #[error("a frame is over the size limit")]
    Oversized,
    #[error("a frame cannot be decoded")]
    Malformed,
    #[error("a frame came out of order")]
    OutOfOrder,
    #[error("the field {0} has the wrong length or padding")]
    BadField(&'static str),
    #[error(
        "the key that it sent does not have the expected fingerprint, so it may be an impostor"
    )]
    FalseKey,
    #[error("an X25519 key is a low-order point")]
    LowOrderPoint,
    #[error("an ML-KEM key fails the FIPS 203 check")]
    InvalidKemKey,
    #[error(
        "the sealed {0} does not open: a different pre-shared key, a false identity or a changed byte"
    )]
    BadSeal(&'static str),

    // The connection failed, or this end did.
    #[error("timed out waiting for {0}")]
    Timeout(Stage),
    #[error("the connection ended while waiting for {0}")]
    Closed(Stage),
    #[error("it was between other identities than the channel's")]
    OtherParties,
    #[error("the daemon is at a limit")]
    Busy,
    #[error("the cryptographic library failed")]
    Internal,
}

impl HandshakeError {
    /// The frame that tells the peer of this.
    pub fn refusal(&self) -> FrameBody {
        let reason = match self {
            Self::Version(_) => Reason::Version,
            Self::Suite => Reason::Suite,
            Self::UnknownServerKey => Reason::UnknownServerKey,
            Self::Busy => Reason::Busy,
            _ => Reason::BadHandshake,
        };
        FrameBody::Refusal(Refusal { reason: reason.into() })
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {}'s {self:?}", if self.is_bobs() { "daemon" } else { "client" })
    }
}
