//! The states of a channel. They are the same for the client and the daemon.
//!
//! ```text
//!   ┌───────────────────────► Idle
//!   │                          │ request
//!   │     ┌───── Visitor ────┐ │
//!   │     │                  ▼ ▼
//!   │  Parked ◄── OK ── Asking / Answering ──┬── OK ──► Datagrams
//!   │                          │ OK          └── OK ──► Resuming
//!   │                          ▼                           │ takes over a stream
//!   │                        Open ◄────────────────────────┘
//!   │          send end ┌──────┴──────┐ receive end
//!   │                   ▼             ▼
//!   │              SendClosed    ReceiveClosed      During a stream, or to refuse one:
//!   │       receive end └──────┬──────┘ send end      send reset    ──► ResetSent
//!   │                          ▼                      receive reset ──► ResetReceived
//!   │                        Closed
//!   │         send done ┌──────┴──────┐ receive done  A resumable stream
//!   │                   ▼             ▼               loses its channel ──► Detached
//!   │               DoneSent     DoneReceived
//!   │      receive done └──────┬──────┘ send done     Any other error   ──► Failed
//!   │                          ▼
//!   └───── next stream ──── Finished ◄── a reset has been replied to
//! ```
//!
//! An end record that is sent before the OK leads from there straight to `SendClosed` or `ReceiveClosed`.

use std::time::Duration;

use crate::protocol::record::ChannelError;
use crate::protocol::wire::Status;

/// The most of an aborted stream that is read and discarded in order to keep its channel.
pub const MAX_DISCARDED: usize = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Client,
    Daemon,
}

#[derive(Debug, Clone, PartialEq)]
pub enum State {
    /// The channel carries no stream, and the client may send a request.
    Idle,
    /// We have sent a request. Data may follow it, and with `is_closed` our end has too.
    Asking {
        next: Granted,
        is_closed: bool,
    },
    /// We owe the peer an answer. Data that came behind its request cannot be read until we say OK.
    Answering {
        next: Granted,
        is_closed: bool,
    },
    /// A publisher's channel waits for a visitor.
    Parked,
    /// The channel carries UDP, which has no end.
    Datagrams,
    /// `Resume` was granted. Nothing is read until the stream has moved here.
    Resuming {
        attempt: u64,
    },
    Open,
    SendClosed,
    ReceiveClosed,
    /// Both ends have been sent and received, but an application may still fail to take its last bytes.
    Closed,
    DoneSent,
    DoneReceived,
    /// We have aborted the stream, and discard the rest of it until the peer's reset or done.
    ResetSent {
        status: Status,
        discarded: usize,
    },
    ResetReceived(Status),
    /// The stream is over at both ends, cleanly or by a reset, and the channel can carry another.
    Finished(Result<(), ChannelError>),
    /// A resumable stream has lost its channel, and waits for a new one.
    Detached {
        cause: ChannelError,
        until: Duration,
    },
    /// The channel is dead. If its stream was complete by then, the stream is not at fault.
    Failed {
        error: ChannelError,
        is_complete: bool,
    },
}

/// What the OK to a request leads to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Granted {
    Stream,
    Parking,
    Datagrams,
    Resumption { attempt: u64 },
}

impl Role {
    pub fn peer(self) -> Self {
        if self == Self::Client { Self::Daemon } else { Self::Client }
    }
}

impl Granted {
    pub fn state(self) -> State {
        match self {
            Self::Stream => State::Open,
            Self::Parking => State::Parked,
            Self::Datagrams => State::Datagrams,
            Self::Resumption { attempt } => State::Resuming { attempt },
        }
    }
}

impl State {
    /// Whether records are exchanged in this state. In the others, the channel is dead or is waiting
    /// for its owner.
    pub fn is_live(&self) -> bool {
        use State::{Detached, Failed, Finished, Resuming};
        !matches!(self, Resuming { .. } | Finished(_) | Detached { .. } | Failed { .. })
    }
    /// Whether a stream is under way on this channel.
    pub fn is_streaming(&self) -> bool {
        self.is_both_closed() || matches!(self, Self::Open | Self::SendClosed | Self::ReceiveClosed)
    }

    pub fn is_both_closed(&self) -> bool {
        matches!(self, Self::Closed | Self::DoneSent | Self::DoneReceived)
    }

    pub fn is_send_closed(&self) -> bool {
        self.is_both_closed()
            || matches!(self, Self::SendClosed | Self::Asking { is_closed: true, .. })
    }

    pub fn after_sending_end(&self) -> Option<Self> {
        match *self {
            Self::Asking { next, is_closed: false } => Some(Self::Asking { next, is_closed: true }),
            Self::Open => Some(Self::SendClosed),
            Self::ReceiveClosed => Some(Self::Closed),
            _ => None,
        }
    }

    pub fn after_receiving_end(&self) -> Option<Self> {
        match *self {
            Self::Answering { next: next @ Granted::Stream, .. } => {
                Some(Self::Answering { next, is_closed: true })
            }
            Self::Open => Some(Self::ReceiveClosed),
            Self::SendClosed => Some(Self::Closed),
            _ => None,
        }
    }

    /// Why the stream can go no further, if it cannot.
    pub fn error(&self) -> Option<ChannelError> {
        match self {
            Self::ResetSent { status, .. } => Some(ChannelError::Aborted(status.clone())),
            Self::ResetReceived(status) => Some(ChannelError::Peer(status.clone())),
            Self::Finished(Err(error)) | Self::Failed { error, .. } => Some(error.clone()),
            _ => None,
        }
    }
}
