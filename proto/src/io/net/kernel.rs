//! What Linux knows of a TCP connection. Elsewhere, only its keepalive finds a dead peer.

use std::time::Duration;

use tokio::net::TcpStream;

pub struct Facts {
    /// Since the peer's host last sent data or an acknowledgement.
    pub silence: Duration,
    /// Something that we have sent since then calls for an answer.
    pub is_owed_answer: bool,
    pub has_unsent: bool,
    /// Whether any bytes are unsent or unacknowledged.
    pub has_outstanding: bool,
    /// Changes whenever more bytes are acknowledged.
    pub acknowledged: [u32; 2],
}

/// `None` once the connection has closed.
#[cfg(target_os = "linux")]
pub fn facts(stream: &TcpStream) -> Option<Facts> {
    const CLOSED: u8 = 7;
    let info = nix::sys::socket::getsockopt(stream, options::TcpInfo).ok()?;
    let [state, _, _, probes] = info[0].to_ne_bytes();
    let (unacked, notsent_bytes, bytes_acked) = (info[6], info[36], [info[30], info[31]]);
    let (last_data_sent, last_data_recv, last_ack_recv) = (info[11], info[13], info[14]);
    let silence = last_data_recv.min(last_ack_recv);
    (state != CLOSED).then_some(Facts {
        silence: Duration::from_millis(silence.into()),
        // Probes can be minutes apart, so one that is lost says little.
        is_owed_answer: probes > 1 || (unacked > 0 && last_data_sent < silence),
        has_unsent: notsent_bytes > 0,
        has_outstanding: notsent_bytes > 0 || unacked > 0,
        acknowledged: bytes_acked,
    })
}

/// Has a full window probed at least this often. Before Linux 6.15 it stays at two minutes.
#[cfg(target_os = "linux")]
pub fn limit_backoff(stream: &impl std::os::fd::AsFd, limit: Duration) {
    let limit = limit.as_millis().clamp(1000, 120_000) as u32;
    let _ = nix::sys::socket::setsockopt(stream, options::RtoMax, &limit);
}

/// Bounds the window that the peer is offered, and gives the bound that it had.
#[cfg(target_os = "linux")]
pub fn clamp_window(stream: &TcpStream, bytes: u32) -> Option<u32> {
    let before = nix::sys::socket::getsockopt(stream, options::WindowClamp).ok()?;
    nix::sys::socket::setsockopt(stream, options::WindowClamp, &bytes).ok().map(|()| before)
}

#[cfg(not(target_os = "linux"))]
pub fn clamp_window(_: &TcpStream, _: u32) -> Option<u32> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn facts(_: &TcpStream) -> Option<Facts> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn limit_backoff(_: &impl std::os::fd::AsFd, _: Duration) {}

/// Socket options that no crate names, declared through nix's macros.
#[cfg(target_os = "linux")]
mod options {
    use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};

    const TCP_RTO_MAX_MS: libc::c_int = 44;

    // The start of `struct tcp_info`, as far as Linux 4.6 has it.
    sockopt_impl!(TcpInfo, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, [u32; 37]);
    sockopt_impl!(WindowClamp, Both, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, u32);
    sockopt_impl!(RtoMax, SetOnly, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, u32);
}
