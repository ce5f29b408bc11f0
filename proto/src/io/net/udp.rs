//! UDP sockets: the ports that senders reach, and each flow's socket to its target.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use super::{endpoint::Endpoint, lookup::lookup, lookup::within};
use crate::os::kernel;
use crate::protocol::timers::LOOKUP;

/// Room for a burst that comes while we are busy. The kernel lowers this to its own limit.
const RECEIVE_BUFFER: usize = 2 << 20;

thread_local! {
    /// One receive buffer for each thread, so that a waiting socket needs none of its own.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; u16::MAX.into()]);
}

/// The sockets on which datagrams arrive from anyone, taken in turn.
pub struct Port(Vec<(Arc<UdpSocket>, SocketAddr)>);

/// The sender of a datagram, and the way to reply to it. This keeps no port open.
#[derive(Clone)]
pub struct UdpSender {
    socket: Weak<UdpSocket>,
    remote: SocketAddr,
    called: SocketAddr,
}

/// A socket of one flow's own, which hears only its target.
pub struct TargetSocket(UdpSocket);

/// A target's addresses, if this host has a route to any. IPv4 comes first, since a service is
/// likelier to listen there, and a firewall may hide a refusal.
pub async fn find(target: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let (host, port) = target.host_and_port().ok_or(io::ErrorKind::InvalidInput)?;
    let mut addresses = within(LOOKUP, "looking up the name", lookup(host, port)).await?;
    addresses.sort_by_key(SocketAddr::is_ipv6);
    TargetSocket::to_any(&addresses).map(|_| addresses)
}

/// Whether a socket's error tells of an ICMP message by which a datagram was turned away.
pub fn is_refusal(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable, PermissionDenied};
    matches!(
        error.kind(),
        ConnectionRefused | HostUnreachable | NetworkUnreachable | PermissionDenied
    )
}

pub(super) fn prepare(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    kernel::report_called_address(socket, address.is_ipv6())
}

impl Port {
    pub(super) fn new(sockets: impl Iterator<Item = Arc<UdpSocket>>) -> Option<Self> {
        let sockets = sockets.filter_map(|socket| socket.local_addr().ok().map(|at| (socket, at)));
        Some(Self(sockets.collect())).filter(|port| !port.0.is_empty())
    }

    /// Waits for a datagram, and shows it to `take`.
    pub async fn receive(&mut self, mut take: impl FnMut(UdpSender, &[u8])) {
        tokio::task::coop::consume_budget().await;
        poll_fn(|cx| {
            for _ in 0..self.0.len() {
                self.0.rotate_left(1);
                let Some((socket, at)) = self.0.last() else { break };
                if poll_port(cx, socket, *at, &mut take).is_ready() {
                    return Poll::Ready(());
                }
            }
            Poll::Pending
        })
        .await;
    }
}

/// Reads one datagram from a port. An error concerns only that datagram, which is lost as any may
/// be.
fn poll_port(
    cx: &mut Context<'_>,
    socket: &Arc<UdpSocket>,
    bound: SocketAddr,
    take: &mut impl FnMut(UdpSender, &[u8]),
) -> Poll<()> {
    while ready!(socket.poll_recv_ready(cx)).is_ok() {
        let received = SCRATCH.with_borrow_mut(|scratch| {
            let receive = || kernel::receive(socket, scratch);
            let (len, remote, called) = socket.try_io(Interest::READABLE, receive)?;
            let mut called = called.unwrap_or(bound);
            called.set_port(bound.port());
            let sender = UdpSender { socket: Arc::downgrade(socket), remote, called };
            take(sender, scratch.split_at(len).0);
            io::Result::Ok(())
        });
        if !received.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            break;
        }
    }
    Poll::Ready(())
}

impl UdpSender {
    pub fn ip(&self) -> IpAddr {
        self.remote.ip().to_canonical()
    }

    /// The pair of addresses that tells this sender's flow from the others.
    pub fn addresses(&self) -> (SocketAddr, SocketAddr) {
        (self.remote, self.called)
    }

    /// Replies from the address that the sender called, or it would not take the datagram for a
    /// reply.
    pub fn reply(&self, bytes: &[u8]) -> io::Result<()> {
        let socket = self.socket.upgrade().ok_or(io::ErrorKind::NotConnected)?;
        kernel::send(&socket, bytes, self.remote, self.called)
    }
}

impl TargetSocket {
    /// Connects a socket to the first of these addresses that this host has a route to.
    pub fn to_any(targets: &[SocketAddr]) -> io::Result<(Self, SocketAddr)> {
        let connect = |target: SocketAddr| {
            let socket = kernel::nonblocking_socket(Domain::for_address(target), Type::DGRAM)?;
            socket.connect(&target.into())?;
            Ok((Self(UdpSocket::from_std(socket.into())?), target))
        };
        let mut outcome = Err(io::Error::other("the name has no address"));
        for target in targets {
            outcome = outcome.or_else(|_| connect(*target));
        }
        outcome
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        SockRef::from(&self.0).send(bytes).map(drop)
    }

    /// Waits for a datagram, or for the error that an earlier one has drawn.
    pub async fn receive(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let receive = || {
            SCRATCH.with_borrow_mut(|scratch| {
                let (_, len) =
                    rustix::net::recv(&self.0, &mut scratch[..], rustix::net::RecvFlags::empty())?;
                take(scratch.split_at(len).0);
                Ok(())
            })
        };
        self.0.async_io(Interest::READABLE | Interest::ERROR, receive).await
    }
}
