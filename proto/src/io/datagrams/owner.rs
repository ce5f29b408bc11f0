//! What the daemon or the client has to say about a lane. No lock of the lane's is held while
//! `unreachable`, `answered`, `another_mux_is_answered` or `offer_elsewhere` runs.

use std::{io, net::IpAddr, time::Duration};

use super::flows::Permit;
use crate::io::net::udp::UdpSender;

pub trait MuxOwner: Send + Sync {
    fn admit_flow(&self) -> Option<Permit>;
    /// How long a flow may carry nothing.
    fn idle_timeout(&self) -> Duration;
    /// Bytes that go to the peer (0), or have come from it (1).
    fn count(&self, direction: usize, len: usize);
    fn lose(&self, loss: Loss, datagrams: u64);
    /// The target has refused a flow. The error is known only at the target's end.
    fn unreachable(&self, error: Option<&io::Error>);
    /// The target has answered a flow for the first time.
    fn answered(&self);

    /// Whether a caller may still be answered.
    fn allows(&self, _: IpAddr) -> bool {
        true
    }

    /// Is told that the target has been silent, and says whether another lane's has not.
    fn another_mux_is_answered(&self) -> bool {
        false
    }

    /// Says whether another lane has taken a flow that this one has failed.
    fn offer_elsewhere(&self, _: Handoff) -> bool {
        false
    }
}

/// A flow on its way from one lane to another.
pub struct Handoff {
    pub sender: UdpSender,
    pub unanswered: Vec<Vec<u8>>,
    /// The lanes that have failed it, by their numbers.
    pub failed_by: Vec<u64>,
}

#[derive(Clone, Copy)]
pub enum Loss {
    /// The channel or a socket could not take it in time.
    Backpressure,
    FlowLimit,
    /// Its flow has gone, or its socket or its target refused it.
    Undeliverable,
}

impl Loss {
    pub const ALL: [Self; 3] = [Self::Backpressure, Self::FlowLimit, Self::Undeliverable];

    pub fn word(self) -> &'static str {
        match self {
            Self::Backpressure => "backpressure",
            Self::FlowLimit => "flow_limit",
            Self::Undeliverable => "undeliverable",
        }
    }
}
