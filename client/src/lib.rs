//! tercet's client as a library: agree on a key with a daemon, or open a channel to one of its
//! services.
//!
//! ```no_run
//! use tercet_client::{Client, Identity, PublicIdentity};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("alice.example", Identity::load("bob")?, PublicIdentity::load("alice.pub")?)?;
//!
//! let key = client.key(None, 32).await?;
//! println!("both ends hold key {}", key.id());
//!
//! let mut channel = client.connect("redis").await?;
//! channel.write_all(b"PING\r\n").await?;
//! channel.shutdown().await?;
//! let mut reply = String::new();
//! channel.read_to_string(&mut reply).await?;
//! # Ok(())
//! # }
//! ```

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

mod backoff;
#[doc(hidden)]
pub mod cli;
mod client;
mod error;
mod tunnel;

pub use client::Client;
pub use error::{Error, ErrorKind};
pub use tercet_proto::{
    Channel, FileError, Fingerprint, Identity, InvalidName, Key, KeyId, Name, Psk, PublicIdentity,
};
