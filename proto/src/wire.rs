//! The messages of `tercet.proto`, and the protocol's constants.

use std::{fmt, ops::RangeInclusive, time::Duration};

use tercet_core::ParamSet;

pub use self::generated::{
    control::Body as ControlBody, frame::Body as FrameBody, refusal::Reason, status::Code, *,
};
use crate::name::Escaped;

mod generated {
    include!(concat!(env!("OUT_DIR"), "/tercet.v1.rs"));
}

pub const VERSION: u32 = 1;
pub const DEFAULT_PORT: u16 = 7433;
pub const KEY_LENGTHS: RangeInclusive<usize> = 16..=1024;
pub const MAX_PARKED_PER_CLIENT: usize = 256;

/// For sending a failure and waiting for TCP's end.
pub const LINGER: Duration = Duration::from_secs(5);
/// Alice expires a channel that has carried no request for this long.
pub const IDLE_EXPIRY: Duration = Duration::from_secs(120);
/// Bob retires an idle channel before she would.
pub const IDLE_RETIREMENT: Duration = Duration::from_secs(100);
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);
/// Bob gives up a parked channel that has been silent for this long.
pub const PARKED_SILENCE: Duration = Duration::from_secs(45);
/// For dialling a target.
pub const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// Alice tries another channel if Bob does not answer a visitor in this time.
pub const VISITOR_ANSWER: Duration = Duration::from_secs(10);
/// Alice resets a visitor whom nobody has taken in this time.
pub const VISITOR_PATIENCE: Duration = Duration::from_secs(30);

/// Keeps a status well inside a control record, even if every character takes four bytes.
const MAX_DETAIL_CHARS: usize = 500;

impl Status {
    pub fn new(code: Code, detail: impl fmt::Display) -> Self {
        Self {
            code: code.into(),
            detail: detail.to_string().chars().take(MAX_DETAIL_CHARS).collect(),
        }
    }

    pub fn ok() -> Self {
        Self::new(Code::Ok, "")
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
