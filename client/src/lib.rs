//! tercet's client as a library: agree on a key with a daemon, or open a channel to one of its
//! services.
//!
//! ```
//! use tercet_client::{Client, Identity, PublicIdentity};
//! use tokio::io::AsyncReadExt;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # let [alice, bob] = ["alice", "bob"].map(|name| tercet_proto::keyfile::create_identity(name.as_ref(), name.parse().unwrap()).unwrap());
//! # let daemon = tercet_server::Server::builder(alice, bob.public().to_string().parse()?)
//! #     .on_key(|_, _| async { Ok(()) })
//! #     .service("greeter".parse()?, |_, mut channel| async move {
//! #         use tokio::io::AsyncWriteExt;
//! #         channel.write_all(b"hello").await.and(channel.shutdown().await)
//! #     })
//! #     .build();
//! # let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! # let address = &listener.local_addr()?.to_string();
//! # tokio::spawn(async move { daemon.serve(listener).await });
//! let client = Client::new(address, Identity::load("bob")?, PublicIdentity::load("alice.pub")?)?;
//!
//! let key = client.key(None, 32).await?;
//! println!("both ends hold key {}", key.id());
//!
//! let mut greeting = String::new();
//! client.connect("greeter").await?.read_to_string(&mut greeting).await?;
//! assert_eq!(greeting, "hello");
//! # Ok(())
//! # }
//! ```

#![cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the program has tunnels"))]
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod backoff;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod connect;
mod daemon;
mod datagrams;
mod error;
mod failover;
mod idle;
mod join;
mod keyring;
mod pacer;
mod renewals;
mod settings;
#[cfg(feature = "cli")]
mod tunnel;

/// The program, for its own `main`, its manual and its tests. Any release may change it.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::{
        command, main, servers::parse as parse_joined, up::check_text as parse_up,
    };
}

pub use client::Client;
pub use error::{Error, ErrorKind};
pub use join::{Joined, Rights};
pub use tercet_proto::{
    Channel, FileError, Fingerprint, Identity, InvalidInvitation, InvalidName, Invitation, Key,
    KeyId, Name, Psk, PublicIdentity,
};
