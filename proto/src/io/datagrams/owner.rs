//! What a `UdpMux` asks of the daemon or the client, and reports to it. The mux holds no lock while
//! `unreachable`, `answered`, `another_mux_is_answered` or `offer_elsewhere` runs.

use std::{io, net::IpAddr, time::Duration};

use super::flows::Permit;
use crate::io::net::udp::UdpSender;

pub trait MuxOwner: Send + Sync {
    fn admit_flow(&self) -> Option<Permit>;
    /// How long a flow may carry nothing.
    fn idle_timeout(&self) -> Duration;
    /// Counts bytes that go to the peer (direction 0), or have come from it (1).
    fn count(&self, direction: usize, len: usize);
    fn lose(&self, loss: Loss, datagrams: u64);
    /// The target has refused a flow. The error is known only at the target's end.
    fn unreachable(&self, error: Option<&io::Error>);
    /// The target has answered a flow for the first time.
    fn answered(&self);

    /// Whether replies may still go to this sender.
    fn allows(&self, _: IpAddr) -> bool {
        true
    }

    /// Called when this mux's target has been silent. Says whether another mux's target is
    /// answering.
    fn another_mux_is_answered(&self) -> bool {
        false
    }

    /// Offers other muxes a flow that this one has failed, and says whether one took it.
    fn offer_elsewhere(&self, _: Handoff) -> bool {
        false
    }
}

/// A flow on its way from one mux to another.
pub struct Handoff {
    pub sender: UdpSender,
    pub unanswered: Vec<Vec<u8>>,
    /// The numbers of the muxes that have failed the flow.
    pub failed_by: Vec<u64>,
}

#[derive(Clone, Copy)]
pub enum Loss {
    /// The channel or a socket could not take the datagram in time.
    Backpressure,
    FlowLimit,
    /// The datagram's flow has gone, or its socket or its target refused it.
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
