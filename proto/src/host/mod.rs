//! This machine's files and hooks.

#![allow(missing_docs, reason = "most of this is internal")]

pub mod deliver;
pub mod expiry;
pub mod hook;
pub mod keyfile;
pub mod keygen;
pub mod staged;
pub mod text;
