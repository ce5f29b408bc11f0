//! What tercet's client and daemon share: identities, the handshake, records and [`Channel`].
//!
//! Programs should depend on `tercet-client` or `tercet-server`, which re-export the types shown
//! here.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod io;
mod os;
#[cfg(feature = "cli")]
mod program;
mod protocol;

pub use io::channel::Channel;
pub use os::text::FileError;
pub use protocol::identity::{Fingerprint, Identity, Psk, PublicIdentity};
pub use protocol::invitation::{InvalidInvitation, Invitation};
pub use protocol::key::{Key, KeyId};
pub use protocol::name::{InvalidName, Name};

/// Making key files.
pub mod keyfile {
    pub use crate::os::keygen::create_identity;
}

/// What tercet's own crates need. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub mod protocol {
        pub use crate::protocol::*;
    }
    pub mod os {
        pub use crate::os::*;
    }
    pub mod io {
        pub use crate::io::*;
    }
    #[cfg(feature = "cli")]
    pub mod program {
        pub use crate::program::*;
    }
}

#[cfg(test)]
mod tests;
