//! What every system has in the same form.

use std::{os::fd::AsFd, time::Duration};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// What the kernel knows of a TCP connection.
pub struct TcpInfo {
    /// Since the peer's host last sent data or an acknowledgement.
    pub silence: Duration,
    /// Something that we have sent since then calls for an answer.
    pub is_owed_answer: bool,
    pub has_unsent: bool,
    /// Whether any bytes are unsent or unacknowledged.
    pub has_outstanding: bool,
    /// How many bytes have been acknowledged in all.
    pub acknowledged: u64,
}

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Whether a descriptor has one of these events now. A hang-up or an error always counts.
pub fn is_flagged(descriptor: impl AsFd, flags: PollFlags) -> bool {
    matches!(poll(&mut [PollFd::new(&descriptor, flags)], Some(&Timespec::default())), Ok(1..))
}
