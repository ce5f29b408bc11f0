//! Tests that need the crate's insides.

mod channel;
mod invitations;
mod key_files;
mod lease;
mod manual;
mod net;
mod os;
mod primitives;
mod records;
mod relay;
mod renewal;
mod resets;
mod scripted;
mod simulator;
mod stream_state;
mod streams;
mod vectors;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::io::link::{Link, Transport};
use crate::protocol::connection::{Agreement, Connection, Role};
use crate::protocol::schedule::Secret;

fn secret(bytes: &[u8]) -> Secret {
    Secret(Box::new(<[u8; 32]>::try_from(bytes).unwrap().into()))
}

/// The client sends under the secret `[1; 32]`, and the daemon under `[2; 32]`.
fn agreement(role: Role, features: u32) -> Agreement {
    let own = if role == Role::Client { 1 } else { 2 };
    let (sending, receiving) = (secret(&[own; 32]), secret(&[3 - own; 32]));
    Agreement { role, sending, receiving, features, session: [7; 16], parties: [None; 2] }
}

fn idle_link(transport: impl AsyncRead + AsyncWrite + Send + 'static, agreed: Agreement) -> Link {
    Link::new(Transport::other(transport), Connection::new(agreed, &[]).unwrap())
}

/// A link with an open stream.
fn link(transport: impl AsyncRead + AsyncWrite + Send + 'static, agreed: Agreement) -> Link {
    let mut link = idle_link(transport, agreed);
    link.skip_request();
    link
}

/// A client and a daemon with an open stream, joined by a pipe that holds `capacity` bytes each way.
fn links(capacity: usize) -> (Link, Link) {
    let (near, far) = tokio::io::duplex(capacity);
    (link(near, agreement(Role::Client, 0)), link(far, agreement(Role::Daemon, 0)))
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    use rand::{Rng, SeedableRng};
    let mut bytes = vec![0; len];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
