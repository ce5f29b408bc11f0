//! What tercet's client and daemon share: identities, the handshake, records and [`Channel`].
//!
//! Programs should depend on `tercet-client` or `tercet-server`, which re-export the types shown
//! here. The hidden modules exist for those two crates, and are not part of the stable interface.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

// The protocol: bytes in and bytes out, with no socket and no clock.
mod cipher;
#[doc(hidden)]
pub mod exchange;
#[doc(hidden)]
pub mod frame;
#[doc(hidden)]
pub mod handshake;
mod identity;
#[doc(hidden)]
pub mod key;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod name;
#[doc(hidden)]
pub mod record;
#[doc(hidden)]
pub mod schedule;
#[doc(hidden)]
pub mod wire;

// The tokio layer that drives it.
#[doc(hidden)]
pub mod channel;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod opening;
#[doc(hidden)]
pub mod relay;

// Files and processes.
#[doc(hidden)]
pub mod keyfile;
#[doc(hidden)]
pub mod os;

pub use channel::Channel;
pub use identity::{Fingerprint, Identity, Psk, PublicIdentity};
pub use key::{Key, KeyId};
pub use keyfile::FileError;
pub use name::{InvalidName, Name};

#[cfg(test)]
mod tests;
