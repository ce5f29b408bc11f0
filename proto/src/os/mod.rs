//! All that differs between systems: files, hooks, clocks, socket options, signals, the sandbox and
//! systemd. No code outside this folder asks which system it runs on.

#![allow(missing_docs, reason = "most of this is internal")]

#[cfg(feature = "cli")]
pub mod allocator;
pub mod append;
pub mod clock;
pub mod delegate;
pub mod deliver;
pub mod expiry;
#[cfg(feature = "cli")]
pub mod fork;
pub mod hook;
#[cfg(feature = "cli")]
pub mod init;
#[cfg(feature = "cli")]
pub mod ipc;
pub mod kernel;
pub mod key_mode;
pub mod keyfile;
pub mod keygen;
pub mod lock;
#[cfg(feature = "cli")]
pub mod owner;
#[cfg(feature = "cli")]
pub mod resources;
#[cfg(feature = "cli")]
pub mod sandbox;
#[cfg(feature = "cli")]
pub mod signals;
pub mod socket_file;
pub mod staged;
#[cfg(feature = "cli")]
pub mod systemd;
pub mod text;
