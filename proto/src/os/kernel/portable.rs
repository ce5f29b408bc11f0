//! What every system has in the same form.

use std::{io, net::SocketAddr, os::fd::AsFd, time::Duration};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

/// What the kernel knows of a TCP connection.
pub struct TcpInfo {
    /// The time since the peer's host last sent data or an acknowledgement.
    pub silence: Duration,
    /// Something that we have sent since then calls for an answer.
    pub is_owed_answer: bool,
    pub has_unsent: bool,
    /// Whether any bytes are unsent or unacknowledged.
    pub has_outstanding: bool,
    /// How many bytes have been acknowledged in all.
    pub acknowledged: u64,
}

/// A datagram's length, its sender, and the address that it was sent to, if the kernel says.
pub type Received = (usize, SocketAddr, Option<SocketAddr>);

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Whether a descriptor has one of these events now. A hang-up or an error always counts.
pub fn is_flagged(descriptor: impl AsFd, flags: PollFlags) -> bool {
    matches!(poll(&mut [PollFd::new(&descriptor, flags)], Some(&Timespec::default())), Ok(1..))
}

/// Whether a call has failed because the process, or the whole system, has no descriptor to spare.
pub fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
