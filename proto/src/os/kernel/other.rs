//! Systems other than Linux. Only keepalive finds a dead peer there, and a wildcard UDP port may reply
//! from any address.

use std::{io, net::SocketAddr, os::fd::AsFd, time::Duration};

use rustix::event::PollFlags;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpStream, UdpSocket};

use super::portable::{Received, TcpInfo};

pub const PEER_HAS_ENDED: PollFlags = PollFlags::HUP;
pub const NO_SIGNAL: i32 = 0;

pub fn nonblocking_socket(domain: Domain, kind: Type) -> io::Result<Socket> {
    Socket::new(domain, kind, None).and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
}

pub fn announces_ends() -> bool {
    true
}

pub fn tcp_info(_: &impl AsFd) -> Option<TcpInfo> {
    None
}

pub fn limit_backoff(_: &impl AsFd, _: Duration) {}

pub fn backoff_limit(_: &impl AsFd) -> Option<Duration> {
    None
}

pub fn clamp_window(_: &TcpStream, _: u32) -> Option<u32> {
    None
}

pub fn limit_unsent(_: &impl AsFd, _: u32) {}

pub fn report_called_address(_: &Socket, _: bool) -> io::Result<()> {
    Ok(())
}

pub fn receive(socket: &UdpSocket, room: &mut [u8]) -> io::Result<Received> {
    socket.try_recv_from(room).map(|(len, remote)| (len, remote, None))
}

pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, _: SocketAddr) -> io::Result<()> {
    socket.try_send_to(bytes, to).map(drop)
}
