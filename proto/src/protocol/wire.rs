//! The messages of `tercet.proto`, and the protocol's constants.

use std::{fmt, ops::RangeInclusive, time::Duration};

use tercet_core::ParamSet;

pub use self::generated::status::Code;
pub use self::generated::*;
pub use self::generated::{
    control::Body as ControlBody, frame::Body as FrameBody, refusal::Reason,
};
use super::name::Escaped;

mod generated {
    include!(concat!(env!("OUT_DIR"), "/tercet.v1.rs"));
}

pub const VERSION: u32 = 1;
/// The feature that parts streams from channels: reuse, early data, renewal and resumption.
pub const STREAMS: u32 = 1;
/// The client has come to join, and its first record is `Join`.
pub const JOIN: u32 = 2;
/// The client may send `Describe`.
pub const DESCRIBE: u32 = 4;
/// The client moves to the daemon's newest identity.
pub const SUCCESSOR: u32 = 8;
/// A channel may carry UDP.
pub const DATAGRAMS: u32 = 16;
/// The client may ask that a key be replaced unless it is renewed.
pub const EXPIRY: u32 = 32;
/// The end with the target says when that has refused a flow's datagram.
pub const REFUSALS: u32 = 64;
/// With streams, a stream that is aborted or refused need not take its channel with it.
pub const RESETS: u32 = 128;
/// The daemon names its run in each status, so that a client can tell that it has restarted.
pub const RUN_ID: u32 = 256;
/// A joining client may choose a name, and a description says when the client's access ends.
pub const FLEET: u32 = 512;
pub const FEATURES: [(u32, &str); 10] = [
    (STREAMS, "streams"),
    (JOIN, "join"),
    (DESCRIBE, "describe"),
    (SUCCESSOR, "successor"),
    (DATAGRAMS, "datagrams"),
    (EXPIRY, "expiry"),
    (REFUSALS, "refusals"),
    (RESETS, "resets"),
    (RUN_ID, "run-id"),
    (FLEET, "fleet"),
];

/// The detail of UNAUTHORIZED for a key that the daemon does not know. Any other gives a reason.
pub const NOT_LISTED: &str = "this key is not on the list";
pub const DEFAULT_PORT: u16 = 7433;
pub const KEY_LENGTHS: RangeInclusive<usize> = 16..=1024;
pub const MAX_PARKED_PER_CLIENT: usize = 256;

/// Keeps a status well inside a control record, even if every character takes four bytes.
const MAX_DETAIL_CHARS: usize = 500;

/// Those of these features that this version knows.
pub fn known(features: u32) -> u32 {
    FEATURES.iter().fold(0, |known, (bit, _)| known | features & bit)
}

impl Status {
    pub fn new(code: Code, detail: impl fmt::Display) -> Self {
        Self {
            code: code.into(),
            detail: detail.to_string().chars().take(MAX_DETAIL_CHARS).collect(),
            ..Self::default()
        }
    }

    pub fn ok() -> Self {
        Self::new(Code::Ok, "")
    }

    /// OK, for a stream that will wait this long to be resumed.
    pub fn granting(wait: Duration) -> Self {
        Self { resume_ms: wait.as_millis() as u64, ..Self::ok() }
    }
}

impl Code {
    /// The code as a word for logs and metrics.
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unauthorized => "unauthorized",
            Self::Forbidden => "forbidden",
            Self::Unreachable => "unreachable",
            Self::Invalid => "invalid",
            Self::Busy => "busy",
            Self::Expired => "expired",
            Self::Unknown => "unknown",
            Self::Finished => "finished",
            Self::Failed | Self::Unspecified => "failed",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.detail.as_str() {
            "" => f.write_str(self.code().word()),
            detail => write!(f, "{}: {}", self.code().word(), Escaped(detail)),
        }
    }
}

const SETS: [(Params, ParamSet); 4] = [
    (Params::D205, ParamSet::D205),
    (Params::D300, ParamSet::D300),
    (Params::D400, ParamSet::D400),
    (Params::D750, ParamSet::D750),
];

impl Params {
    pub fn of(set: ParamSet) -> Self {
        SETS.iter().find(|pair| pair.1 == set).map_or(Self::Unspecified, |pair| pair.0)
    }

    pub fn set(self) -> Option<ParamSet> {
        SETS.iter().find(|pair| pair.0 == self).map(|pair| pair.1)
    }
}
