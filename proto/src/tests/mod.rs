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
mod simulator;
mod stream_state;
mod streams;
mod vectors;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::internal::{
    link::{Link, Transport},
    schedule::Secret,
};

fn secret(bytes: &[u8]) -> Secret {
    Secret(Box::new(<[u8; 32]>::try_from(bytes).unwrap().into()))
}

/// A channel that sends under the secret `[sending; 32]`, and receives under the other of 1 and 2.
fn channel(transport: impl AsyncRead + AsyncWrite + Send + 'static, sending: u8) -> Link {
    Link::new(Transport::other(transport), secret(&[sending; 32]), secret(&[3 - sending; 32]), &[])
        .unwrap()
}

/// Two ends, joined by a pipe that holds `capacity` bytes each way.
fn channels(capacity: usize) -> (Link, Link) {
    let (near, far) = tokio::io::duplex(capacity);
    (channel(near, 1), channel(far, 2))
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    use rand::{Rng, SeedableRng};
    let mut bytes = vec![0; len];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
