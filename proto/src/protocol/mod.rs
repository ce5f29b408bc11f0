//! The protocol: bytes in and bytes out, with no socket, clock or file. Secrecy rests on this.

#![allow(missing_docs, reason = "most of this is internal")]

pub mod connection;
pub mod crypto;
pub mod datagram;
pub mod error;
pub mod failover;
pub mod fetch;
pub mod frame;
pub mod handshake;
pub mod identity;
pub mod invitation;
pub mod key;
pub mod lease;
pub mod ledger;
pub mod memory;
pub mod moment;
pub mod name;
pub mod pool;
pub mod record;
pub mod renewal;
pub mod request;
pub mod schedule;
pub mod search;
pub mod secret;
pub mod stream;
pub mod timers;
pub mod wire;
