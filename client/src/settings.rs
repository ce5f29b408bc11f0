//! The settings that the library and the program share. Each field is a flag and a key in the file of
//! `tercet up`, and its doc comment is its help.

use std::time::Duration;

use smart_default::SmartDefault;
#[cfg(feature = "cli")]
use tercet_proto::internal::program::settings::{parse_duration, parse_nonzero_duration, shown};
use tercet_proto::internal::protocol::timers;

// How long to wait for the daemon, in every command that calls one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, SmartDefault)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
pub struct Timeouts {
    /// The time allowed for dialling, and then for the handshake
    #[default(timers::HANDSHAKE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().handshake_timeout), value_parser = parse_nonzero_duration))]
    pub handshake_timeout: Duration,
    /// Cut a connection whose other end has acknowledged nothing for this long; an idle or paused one on a live path is never cut
    #[default(timers::DEAD_PEER)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().dead_peer_timeout), value_parser = parse_nonzero_duration))]
    pub dead_peer_timeout: Duration,
}

// What keeps a lasting channel fresh, in the commands that have tunnels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, SmartDefault)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
pub struct Upkeep {
    /// Give each channel the secrets of a fresh handshake this often
    #[default(timers::RENEWAL)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().renew_every), value_parser = parse_nonzero_duration))]
    pub renew_every: Duration,
    /// Send a few bytes on each tunnel this often, so that no proxy cuts an idle one; 0 is never
    #[default(timers::KEEPALIVE)]
    #[cfg_attr(feature = "cli", arg(long, value_name = "DURATION", default_value = shown(Self::default().keepalive), value_parser = parse_duration))]
    pub keepalive: Duration,
}
