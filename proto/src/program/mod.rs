//! What only the two programs need.

#![allow(missing_docs, reason = "most of this is internal")]

pub mod config;
pub mod log;
pub mod metrics;
pub mod process;
pub mod reload;
pub mod settings;
