//! tercet's daemon as a library: take keys through a callback, and serve channels in-process.
//!
//! ```
//! use tercet_server::{AuthorizedKeys, Identity, Server};
//! use tokio::{io::AsyncWriteExt, net::TcpListener};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # let [alice, bob] = ["alice", "bob"].map(|name| tercet_proto::keyfile::create_identity(name.as_ref(), name.parse().unwrap()).unwrap());
//! # std::fs::copy("bob.pub", "authorized_keys")?;
//! let server = Server::builder(Identity::load("alice")?, AuthorizedKeys::load("authorized_keys")?)
//!     .on_key(|client, key| async move {
//!         println!("{client} now holds key {}", key.id());
//!         Ok(())
//!     })
//!     .service("greeter".parse()?, |client, mut channel| async move {
//!         channel.write_all(format!("hello, {client}\n").as_bytes()).await?;
//!         channel.shutdown().await
//!     })
//!     .build();
//! let listener = TcpListener::bind("127.0.0.1:0").await?;
//! # let client = tercet_client::Client::new(&listener.local_addr()?.to_string(), bob, alice.public().clone())?;
//! tokio::spawn(async move { server.serve(listener).await });
//! # client.key(None, 32).await?;
//! # let mut greeting = String::new();
//! # tokio::io::AsyncReadExt::read_to_string(&mut client.connect("greeter").await?, &mut greeting).await?;
//! # assert_eq!(greeting, "hello, bob\n");
//! # Ok(())
//! # }
//! ```

#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "cli"), allow(dead_code, reason = "some settings are the program's"))]
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod audit;
mod builder;
#[cfg(feature = "cli")]
mod cli;
mod clients;
mod keystore;
mod ledger;
mod lifecycle;
mod limits;
mod logging;
mod metrics;
mod origin;
mod periodic;
mod policy;
mod presence;
mod privileged;
mod registry;
mod server;
mod session;
mod shared;

/// The program, for its own `main`, its manual and its tests. Any release may change it.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::monitor::requests::judge;
    pub use crate::cli::{command, config::parse as parse_config, main};

    /// The state folder's clients and invitations, as the daemon would write them back.
    pub fn reread_state(joined: &str, invitations: &str, revoked: &str) -> [String; 2] {
        use crate::clients::{format, members::Members};

        let mut members = Members::default();
        format::read_revoked(revoked, &mut members);
        format::read_joined(joined, &mut members);
        format::read_invitations(invitations, &mut members);
        format::settle_invitations(&mut members);
        let mut joined =
            Vec::from_iter(members.joined.iter().map(|(key, it)| format!("{key} {it}")));
        joined.sort();
        let invitations = [true, false].map(|plain| format::invitation_lines(&members, plain));
        [joined, invitations.into_iter().flatten().collect()].map(|lines| lines.join("\n"))
    }
}

#[cfg(test)]
mod tests;

pub use builder::Builder;
pub use policy::authorized::AuthorizedKeys;
pub use server::Server;
pub use tercet_core::ParamSet;
pub use tercet_proto::{
    Channel, FileError, Fingerprint, Identity, InvalidName, Invitation, Key, KeyId, Name, Psk,
    PublicIdentity,
};
