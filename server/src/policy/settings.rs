//! The policy's plain settings. Each field is a flag, a key of the configuration file and a part of the
//! monitor's message, and its doc comment is its help.

use std::time::Duration;

use smart_default::SmartDefault;
use tercet_core::ParamSet;
#[cfg(feature = "cli")]
use tercet_proto::internal::program::settings::{
    count_parser, parse_duration, parse_nonzero_duration, shown,
};
use tercet_proto::internal::protocol::timers;

#[derive(Debug, Clone, Copy, SmartDefault)]
#[cfg_attr(feature = "cli", derive(clap::Args, serde::Serialize, serde::Deserialize))]
pub struct Settings {
    /// The paper's parameter set: d205, d300, d400 or d750; it changes sizes, not security
    #[cfg_attr(feature = "cli", arg(long, value_name = "SET", default_value_t))]
    pub params: ParamSet,

    /// The time allowed for a handshake
    #[default(timers::HANDSHAKE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().handshake_timeout), value_parser = parse_nonzero_duration))]
    pub handshake_timeout: Duration,

    /// Cut a tunnel that has one direction closed after it has been idle this long
    #[default(timers::HALF_CLOSE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().half_close_timeout), value_parser = parse_nonzero_duration))]
    pub half_close_timeout: Duration,

    /// Cut a connection whose other end has acknowledged nothing for this long; an idle or paused one on a live path is never cut
    #[default(timers::DEAD_PEER)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().dead_peer_timeout), value_parser = parse_nonzero_duration))]
    pub dead_peer_timeout: Duration,

    /// Send a few bytes on each tunnel this often, so that no proxy cuts an idle one; 0 is never
    #[default(timers::KEEPALIVE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().keepalive), value_parser = parse_duration))]
    pub keepalive: Duration,

    /// Forget a UDP flow that has carried nothing for this long; clients have their own
    #[default(timers::FLOW_IDLE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().udp_timeout), value_parser = parse_nonzero_duration))]
    pub udp_timeout: Duration,

    /// The longest that a tunnel may wait for a client with --resume to come back; 0 is off
    #[default(timers::MAX_RESUME)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().max_resume), value_parser = parse_duration))]
    pub max_resume: Duration,

    /// The time that tunnels get to finish at shutdown
    #[default(timers::DRAIN)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", env = "TERCET_DRAIN_TIMEOUT", default_value = shown(Self::default().drain_timeout), value_parser = parse_duration))]
    pub drain_timeout: Duration,

    /// Channels that one client may have open [default: all, until other clients need them]
    #[cfg_attr(feature = "cli", arg(long, value_name = "N", value_parser = count_parser()))]
    pub max_per_client: Option<usize>,

    /// Failed handshakes a second that one source may cause, after a burst of ten times that; 0 is no limit
    #[default(100)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "N", default_value_t = Settings::default().max_failure_rate))]
    pub max_failure_rate: u32,
}
