//! What only the two programs need.

#![allow(missing_docs, reason = "most of this is internal")]

pub mod config;
pub mod fork;
pub mod init;
pub mod ipc;
pub mod log;
pub mod metrics;
pub mod process;
pub mod reload;
pub mod sandbox;
pub mod settings;
pub mod signals;
pub mod systemd;
