//! What Linux knows of a socket. Elsewhere, only keepalive finds a dead peer, and a wildcard UDP port
//! may reply from any address.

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
pub fn facts(stream: &impl std::os::fd::AsFd) -> Option<Facts> {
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
pub fn facts(_: &impl std::os::fd::AsFd) -> Option<Facts> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn limit_backoff(_: &impl std::os::fd::AsFd, _: Duration) {}

/// Datagrams, with the local address that each was sent to.
#[cfg(target_os = "linux")]
pub mod datagram {
    use std::io::{self, IoSlice, IoSliceMut};
    use std::net::{IpAddr, Ipv4Addr, SocketAddr};
    use std::os::fd::AsRawFd;

    use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
    use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage};
    use nix::sys::socket::{recvmsg, sendmsg, setsockopt, sockopt};
    use tokio::net::UdpSocket;

    pub fn report_called_address(socket: &socket2::Socket, is_v6: bool) -> io::Result<()> {
        Ok(match is_v6 {
            true => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
            false => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        }?)
    }

    pub fn receive(
        socket: &UdpSocket,
        room: &mut [u8],
    ) -> io::Result<(usize, SocketAddr, Option<IpAddr>)> {
        let (mut parts, mut control) = ([IoSliceMut::new(room)], nix::cmsg_space!(in6_pktinfo));
        let message = recvmsg::<SockaddrStorage>(
            socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let remote = message.address.and_then(|remote| match remote.as_sockaddr_in() {
            Some(v4) => Some(SocketAddr::V4((*v4).into())),
            None => remote.as_sockaddr_in6().map(|v6| SocketAddr::V6((*v6).into())),
        });
        let called = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
            _ => None,
        });
        Ok((
            message.bytes,
            remote.ok_or(io::ErrorKind::InvalidData)?,
            called.filter(|ip| !ip.is_multicast()),
        ))
    }

    pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, from: IpAddr) -> io::Result<()> {
        let (parts, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
        let send = |control: &[ControlMessage<'_>]| {
            sendmsg(socket.as_raw_fd(), &parts, control, MsgFlags::empty(), Some(&to))
        };
        match from {
            _ if from.is_unspecified() => send(&[]),
            IpAddr::V4(ip) => send(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(ip.octets()) },
                ipi_addr: in_addr { s_addr: 0 },
            })]),
            IpAddr::V6(ip) => send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_ifindex: 0,
                ipi6_addr: in6_addr { s6_addr: ip.octets() },
            })]),
        }?;
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
pub mod datagram {
    use std::io;
    use std::net::{IpAddr, SocketAddr};

    use tokio::net::UdpSocket;

    pub fn report_called_address(_: &socket2::Socket, _: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn receive(
        socket: &UdpSocket,
        room: &mut [u8],
    ) -> io::Result<(usize, SocketAddr, Option<IpAddr>)> {
        socket.try_recv_from(room).map(|(len, remote)| (len, remote, None))
    }

    pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, _: IpAddr) -> io::Result<()> {
        socket.try_send_to(bytes, to).map(drop)
    }
}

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
