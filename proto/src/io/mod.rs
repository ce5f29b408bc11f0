//! Drives the protocol on tokio.

#![allow(missing_docs, reason = "most of this is internal")]

pub mod channel;
pub mod datagrams;
pub mod description;
pub mod drain;
pub mod link;
pub mod net;
pub mod opening;
pub mod relay;
pub mod resumable;
pub mod seldom;
pub mod throttle;
