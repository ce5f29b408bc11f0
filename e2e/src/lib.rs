//! Starts the real `tercetd` and `tercet`, and the things around them, for tests, the soak and the
//! benchmarks. Everything listens on loopback, and every wait has a deadline.

#![allow(missing_docs, reason = "this is not published")]

mod middlebox;
mod mount;
mod namespace;
mod peer;
mod process;
mod service;
mod site;
mod ssh;
mod udp;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use middlebox::{Fault, Middlebox};
pub use mount::Mount;
pub use namespace::{Inside, Namespace};
pub use peer::Peer;
pub use process::{Outcome, Process, Run, Signal, program};
use rand::{Rng, SeedableRng, rngs::StdRng};
pub use service::{
    DeadPort, Service, connect, connect_from, exchange, free_address, open_tunnel, ping, port,
    wait_for_port,
};
pub use site::{Listening, Site};
pub use udp::{UdpCaller, UdpEcho};

/// Long enough for a slow, busy machine. A passing test never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Runs `count` jobs at once, and gives their results in order.
pub fn in_parallel<T: Send>(count: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let job = &job;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || job(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
