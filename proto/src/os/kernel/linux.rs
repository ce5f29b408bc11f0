//! Linux's socket options and `TCP_INFO`.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};
use std::{os::unix::net::UnixStream, sync::LazyLock, time::Duration};

use nix::libc::{IPPROTO_TCP, MSG_NOSIGNAL, TCP_INFO, getsockopt, socklen_t};
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage};
use nix::sys::socket::{recvmsg, sendmsg, setsockopt, sockopt};
use rustix::event::PollFlags;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpStream, UdpSocket};

use super::portable::{Received, TcpInfo, is_flagged};

pub const PEER_HAS_ENDED: PollFlags = PollFlags::RDHUP;
pub const NO_SIGNAL: i32 = MSG_NOSIGNAL;

pub fn nonblocking_socket(domain: Domain, kind: Type) -> io::Result<Socket> {
    Socket::new(domain, kind.nonblocking(), None)
}

/// Whether a peer's end is an event of its own. tokio counts on that, and otherwise misses an end that
/// comes with the last bytes. Some versions of gVisor have no such event.
pub fn announces_ends() -> bool {
    fn probe() -> io::Result<bool> {
        let (socket, peer) = UnixStream::pair()?;
        peer.shutdown(Shutdown::Write).map(|()| is_flagged(socket, PEER_HAS_ENDED))
    }
    static ANSWER: LazyLock<bool> = LazyLock::new(|| probe().unwrap_or(true));
    *ANSWER
}

/// The start of `struct tcp_info`, as far as Linux 4.6 has it, with zeros for what this kernel leaves
/// out. `None` if that includes the timers, as under qemu-user. nix would panic on a short answer.
#[allow(unsafe_code, reason = "no crate reads an option of unknown length")]
fn raw_tcp_info(socket: &impl AsFd) -> Option<[u32; 37]> {
    const WITH_TIMERS: socklen_t = 15 * 4;
    let (mut info, socket) = ([0_u32; 37], socket.as_fd().as_raw_fd());
    let mut len = size_of_val(&info) as socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `info`, and any bytes are valid there.
    let outcome = unsafe {
        getsockopt(socket, IPPROTO_TCP, TCP_INFO, info.as_mut_ptr().cast(), &raw mut len)
    };
    (outcome == 0 && len >= WITH_TIMERS).then_some(info)
}

/// `None` once the connection has closed, or if the kernel does not say.
pub fn tcp_info(socket: &impl AsFd) -> Option<TcpInfo> {
    const CLOSED: u8 = 7;
    let info = raw_tcp_info(socket)?;
    let [state, _, _, probes] = info[0].to_ne_bytes();
    let (unacked, notsent_bytes, bytes_acked) = (info[6], info[36], [info[30], info[31]]);
    let [low, high] = bytes_acked.map(u64::from);
    let bytes_acked =
        if cfg!(target_endian = "little") { high << 32 | low } else { low << 32 | high };
    let (last_data_sent, last_data_recv, last_ack_recv) = (info[11], info[13], info[14]);
    let silence = last_data_recv.min(last_ack_recv);
    (state != CLOSED).then_some(TcpInfo {
        silence: Duration::from_millis(silence.into()),
        // Probes can be minutes apart, so one that is lost says little.
        is_owed_answer: probes > 1 || (unacked > 0 && last_data_sent < silence),
        has_unsent: notsent_bytes > 0,
        has_outstanding: notsent_bytes > 0 || unacked > 0,
        acknowledged: bytes_acked,
    })
}

/// Has the kernel probe a full window at least this often. Before Linux 6.15 the limit stays at two
/// minutes.
pub fn limit_backoff(socket: &impl AsFd, limit: Duration) {
    let limit = limit.as_millis().clamp(1000, 120_000) as u32;
    let _ = setsockopt(socket, options::RtoMax, &limit);
}

/// The limit of `limit_backoff`, if this kernel has one.
pub fn backoff_limit(socket: &impl AsFd) -> Option<Duration> {
    let limit = nix::sys::socket::getsockopt(socket, options::RtoMax).ok()?;
    Some(Duration::from_millis(limit.into()))
}

/// Bounds the window that the peer is offered, and gives the bound that it had.
pub fn clamp_window(socket: &TcpStream, bytes: u32) -> Option<u32> {
    let before = nix::sys::socket::getsockopt(socket, options::WindowClamp).ok()?;
    setsockopt(socket, options::WindowClamp, &bytes).ok().map(|()| before)
}

/// Makes a TCP socket writable only while it holds fewer unsent bytes than this.
pub fn limit_unsent(socket: &impl AsFd, bytes: u32) {
    let _ = SockRef::from(socket).set_tcp_notsent_lowat(bytes);
}

/// Has `receive` report the local address that each datagram was sent to, for the reply to come from.
pub fn report_called_address(socket: &Socket, is_v6: bool) -> io::Result<()> {
    if is_v6 {
        setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        // Linux has this on from the start only for IPv4 sockets.
        let _ = socket.set_multicast_all_v4(true);
    }
    // An IPv6 socket hears IPv4 too, and only this option says where to answer its broadcasts from.
    let for_v4 = setsockopt(socket, sockopt::Ipv4PacketInfo, &true);
    Ok(if is_v6 { Ok(()) } else { for_v4 }?)
}

pub fn receive(socket: &UdpSocket, room: &mut [u8]) -> io::Result<Received> {
    let (mut parts, mut control) =
        ([IoSliceMut::new(room)], nix::cmsg_space!(in6_pktinfo, in_pktinfo));
    let (socket, flags) = (socket.as_raw_fd(), MsgFlags::empty());
    let message = recvmsg::<SockaddrStorage>(socket, &mut parts, Some(&mut control), flags)?;
    let remote = message.address.and_then(|remote| match remote.as_sockaddr_in() {
        Some(v4) => Some(SocketAddr::V4((*v4).into())),
        None => remote.as_sockaddr_in6().map(|v6| SocketAddr::V6((*v6).into())),
    });
    let called = message.cmsgs().into_iter().flatten().filter_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some((Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()), 0).into())
        }
        // A link-local address means nothing without its interface.
        ControlMessageOwned::Ipv6PacketInfo(info) => {
            let ip = Ipv6Addr::from(info.ipi6_addr.s6_addr);
            let interface = if ip.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
            Some(SocketAddrV6::new(ip, 0, 0, interface).into())
        }
        _ => None,
    });
    let remote = remote.ok_or(io::ErrorKind::InvalidData)?;
    Ok((message.bytes, remote, called.min_by_key(SocketAddr::is_ipv6)))
}

pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, from: SocketAddr) -> io::Result<()> {
    let (parts, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
    let send = |control: &[ControlMessage<'_>]| {
        sendmsg(socket.as_raw_fd(), &parts, control, MsgFlags::empty(), Some(&to))
    };
    match from {
        _ if from.ip().is_unspecified() || from.ip().is_multicast() => send(&[]),
        SocketAddr::V4(from) => send(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(from.ip().octets()) },
            ipi_addr: in_addr { s_addr: 0 },
        })]),
        SocketAddr::V6(from) => send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_ifindex: from.scope_id(),
            ipi6_addr: in6_addr { s6_addr: from.ip().octets() },
        })]),
    }?;
    Ok(())
}

/// Socket options that no crate names, declared through nix's macros.
mod options {
    use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};

    const TCP_RTO_MAX_MS: libc::c_int = 44;

    sockopt_impl!(WindowClamp, Both, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, u32);
    sockopt_impl!(RtoMax, Both, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, u32);
}
