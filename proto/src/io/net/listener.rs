//! Listening sockets, which a reload can replace without refusing a connection.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::{fs, future::poll_fn, io, sync::Arc, time::Duration};

use rustix::io::Errno;
use socket2::{Domain, SockAddr, SockRef, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket, UnixListener};
use tracing::warn;

use super::{endpoint::Endpoint, plan::Plan, socket::Socket, udp};
use crate::io::throttle::Throttle;
use crate::os::kernel::nonblocking_socket;
use crate::os::socket_file::{Detached, SocketFile, remove_if_stale};

/// The length of the accept queue. The kernel lowers this to its own limit.
const BACKLOG: i32 = 8192;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// Any number of listening sockets, accepted from in turn. Clones share the sockets, and only one
/// of them may be accepting at a time.
#[derive(Default, Clone)]
pub struct Listener {
    sockets: Vec<Arc<Bound>>,
    throttle: Arc<Throttle>,
}

enum Bound {
    /// The flag says that a connection has been seen to inherit the listener's options.
    Tcp(TcpListener, AtomicBool),
    Udp(Arc<UdpSocket>),
    Unix(UnixListener, Option<Arc<SocketFile>>),
}

impl Listener {
    /// Listens on every address of every endpoint. `mode` is for unix sockets.
    pub fn bind(endpoints: &[Endpoint], mode: u32) -> io::Result<Self> {
        let plans = endpoints.iter().map(|endpoint| Plan::new(endpoint, endpoints, None));
        plans.map(|plan| Self::default().successor(&plan?, mode)).collect()
    }

    /// Carries out a plan with this listener's sockets where they fit it, so that their waiting
    /// connections are kept. Those that are in its way do not hinder it, and should be closed soon.
    pub fn successor(&self, plan: &Plan, mode: u32) -> io::Result<Self> {
        let sockets = match &plan.endpoint {
            Endpoint::Tcp { .. } | Endpoint::Udp { .. } => self.bind_ip(plan),
            Endpoint::Unix(path) => self.bind_unix(path, mode).map(|socket| vec![socket]),
        };
        Ok(Self { sockets: sockets.map_err(|error| plan.failure(error))?, ..Self::default() })
    }

    /// One listener for all of `plans`.
    pub fn successors(&self, plans: &[Plan], mode: u32) -> io::Result<Self> {
        plans.iter().map(|plan| self.successor(plan, mode)).collect()
    }

    /// Copies of its sockets, for another runtime or another process.
    pub fn detach(&self) -> io::Result<Vec<Detached>> {
        let detach = |bound: &Arc<Bound>| {
            let file = if let Bound::Unix(_, file) = &**bound { file.clone() } else { None };
            Ok(Detached { socket: bound.descriptor().try_clone_to_owned()?, file })
        };
        self.sockets.iter().map(detach).collect()
    }

    pub fn attach(sockets: Vec<Detached>) -> io::Result<Self> {
        let attach = |Detached { socket, file }| {
            // The sandbox refuses the call by which socket2 would do this.
            rustix::io::ioctl_fionbio(&socket, true)?;
            let socket = socket2::Socket::from(socket);
            let bound = match socket.local_addr()?.as_socket() {
                None => Bound::Unix(UnixListener::from_std(socket.into())?, file),
                Some(address) if socket.r#type()? == Type::DGRAM => {
                    udp::prepare(&socket, address)?;
                    Bound::Udp(UdpSocket::from_std(socket.into())?.into())
                }
                Some(_) => Bound::tcp(TcpListener::from_std(socket.into())?),
            };
            Ok(Arc::new(bound))
        };
        let sockets = sockets.into_iter().map(attach).collect::<io::Result<_>>()?;
        Ok(Self { sockets, ..Self::default() })
    }

    /// Whether the two have the very same sockets, under whatever descriptors.
    pub fn is_same(&self, other: &Self) -> bool {
        let inode =
            |bound: &Arc<Bound>| rustix::fs::fstat(bound.descriptor()).map(|it| it.st_ino).ok();
        self.sockets.iter().map(inode).eq(other.sockets.iter().map(inode))
    }

    /// Sets whether connections are reset on drop, from the moment that they are accepted.
    pub fn reset_on_drop(&self, reset: bool) {
        for socket in self.tcp_sockets() {
            let _ = SockRef::from(socket).set_linger(reset.then_some(Duration::ZERO));
        }
    }

    /// Sets the permissions of its unix sockets, which `successor` leaves alone on those that it keeps.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.sockets.iter().try_for_each(|socket| match &**socket {
            Bound::Unix(_, Some(file)) => file.set_mode(mode),
            _ => Ok(()),
        })
    }

    pub fn tcp_sockets(&self) -> impl Iterator<Item = &TcpListener> {
        self.sockets.iter().filter_map(|socket| socket.as_tcp())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        let sockets = self.sockets.iter().filter_map(|socket| socket.as_ip());
        sockets.filter_map(|socket| socket.local_addr().ok()?.as_socket()).collect()
    }

    /// `None` if it has no UDP socket.
    pub fn udp_port(&self) -> Option<udp::Port> {
        let sockets = self.sockets.iter().filter_map(|socket| match &**socket {
            Bound::Udp(socket) => Some(Arc::clone(socket)),
            _ => None,
        });
        udp::Port::new(sockets)
    }

    /// The addresses in use, with the ports that the system chose.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.sockets.iter().filter_map(|socket| socket.endpoint()).collect()
    }

    /// Whether other machines can reach it.
    pub fn is_beyond_loopback(&self) -> bool {
        self.addresses().iter().any(|address| !address.ip().to_canonical().is_loopback())
    }

    /// The next connection. An error, such as running out of descriptors, is reported to
    /// `on_error`, logged now and then, and waited out.
    pub async fn accept(&mut self, on_error: impl Fn()) -> Socket {
        loop {
            match poll_fn(|cx| self.poll_accept(cx)).await {
                Ok(stream) => return stream,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    on_error();
                    if let Some(suppressed) = self.throttle.allow() {
                        warn!(%error, suppressed, "cannot accept connections for now");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Socket>> {
        for _ in 0..self.sockets.len() {
            self.sockets.rotate_left(1);
            let accepted = match self.sockets.last().map(AsRef::as_ref) {
                Some(Bound::Tcp(socket, inherits)) => socket
                    .poll_accept(cx)
                    .map_ok(|(stream, remote)| accepted(stream, remote, inherits)),
                Some(Bound::Unix(socket, _file)) => {
                    socket.poll_accept(cx).map_ok(|(stream, _)| Socket::unix(stream))
                }
                Some(Bound::Udp(_)) | None => Poll::Pending,
            };
            if accepted.is_ready() {
                return accepted;
            }
        }
        Poll::Pending
    }

    /// Binds all the addresses of one name to one port, passing over any that this machine lacks.
    fn bind_ip(&self, plan: &Plan) -> io::Result<Vec<Arc<Bound>>> {
        let (mut sockets, mut port) = (Vec::new(), None);
        let mut error = io::Error::other("the name has no address");
        for mut address in plan.addresses.iter().copied() {
            address.set_port(port.unwrap_or(address.port()));
            match self.ip_socket(address, plan) {
                Ok((socket, bound)) => {
                    port = Some(bound.port());
                    sockets.push(socket);
                }
                Err(failure) => match Errno::from_io_error(&failure) {
                    Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT) => error = failure,
                    _ => return Err(failure),
                },
            }
        }
        port.map(|_| sockets).ok_or(error)
    }

    fn ip_socket(&self, at: SocketAddr, plan: &Plan) -> io::Result<(Arc<Bound>, SocketAddr)> {
        let (mut in_the_way, only_v6, is_udp) = (Vec::new(), plan.only_v6, plan.endpoint.is_udp());
        for shared in self.sockets.iter().filter(|socket| socket.as_tcp().is_none() == is_udp) {
            let Some(socket) = shared.as_ip() else { continue };
            let Some(own) = socket.local_addr()?.as_socket() else { continue };
            let is_v6_wildcard = own.is_ipv6() && own.ip().is_unspecified();
            if own == at && (!is_v6_wildcard || socket.only_v6()? == only_v6) {
                return Ok((Arc::clone(shared), at));
            }
            in_the_way.extend((own.port() == at.port()).then_some(socket));
        }
        // Two sockets can have one port for a while, if both allow it at the moment of binding.
        let share = |on| in_the_way.iter().try_for_each(|socket| socket.set_reuse_port(on));
        let bound = share(true).and_then(|()| listen(at, plan, !in_the_way.is_empty()));
        share(false).and(bound).map(|(socket, address)| (socket.into(), address))
    }

    fn bind_unix(&self, path: &Path, mode: u32) -> io::Result<Arc<Bound>> {
        let is_there = |socket: &&Arc<Bound>| matches!(&***socket, Bound::Unix(_, Some(file)) if file.is_at(path));
        if let Some(socket) = self.sockets.iter().find(is_there) {
            // This changes nothing, and finds out now whether `set_mode` would fail.
            fs::set_permissions(path, fs::metadata(path)?.permissions())?;
            return Ok(Arc::clone(socket));
        }
        let address = SockAddr::unix(path)?;
        remove_if_stale(path, &address)?;
        let socket = nonblocking_socket(Domain::UNIX, Type::STREAM)?;
        socket.bind(&address)?;
        let file = SocketFile::new(path)?;
        // Nobody can connect before `listen`, so the wider mode is never usable.
        file.set_mode(mode)?;
        socket.listen(BACKLOG)?;
        Ok(Bound::Unix(UnixListener::from_std(socket.into())?, Some(file.into())).into())
    }
}

impl Bound {
    fn tcp(socket: TcpListener) -> Self {
        Socket::prepare_listener(&socket);
        Self::Tcp(socket, false.into())
    }

    fn as_tcp(&self) -> Option<&TcpListener> {
        if let Self::Tcp(socket, _) = self { Some(socket) } else { None }
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(socket, _) => socket.as_fd(),
            Self::Udp(socket) => socket.as_fd(),
            Self::Unix(socket, _) => socket.as_fd(),
        }
    }

    fn as_ip(&self) -> Option<SockRef<'_>> {
        match self {
            Self::Udp(socket) => Some((&**socket).into()),
            _ => self.as_tcp().map(Into::into),
        }
    }

    fn endpoint(&self) -> Option<Endpoint> {
        match self {
            Self::Udp(socket) => socket.local_addr().ok().map(|at| Endpoint::from(at).over_udp()),
            Self::Tcp(socket, _) => socket.local_addr().ok().map(Endpoint::from),
            Self::Unix(socket, _) => {
                Some(Endpoint::Unix(socket.local_addr().ok()?.as_pathname()?.into()))
            }
        }
    }
}

impl From<TcpListener> for Listener {
    fn from(socket: TcpListener) -> Self {
        Self { sockets: vec![Bound::tcp(socket).into()], ..Self::default() }
    }
}

impl FromIterator<Self> for Listener {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let sockets = parts.into_iter().flat_map(|part| part.sockets).collect();
        Self { sockets, ..Self::default() }
    }
}

/// A connection inherits no options under gVisor, nor if it was queued before its listener had them. So
/// each is given its own until one is seen to have inherited them, as all that follow it will have.
fn accepted(stream: TcpStream, remote: SocketAddr, inherits: &AtomicBool) -> Socket {
    if inherits.load(Relaxed) {
        return Socket::inheriting(stream, remote);
    }
    let (socket, has_inherited) = Socket::tcp_checked(stream, remote);
    inherits.store(has_inherited, Relaxed);
    socket
}

fn listen(address: SocketAddr, plan: &Plan, shares: bool) -> io::Result<(Bound, SocketAddr)> {
    let is_udp = plan.endpoint.is_udp();
    let kind = if is_udp { Type::DGRAM } else { Type::STREAM };
    let socket = nonblocking_socket(Domain::for_address(address), kind)?;
    if address.is_ipv6() {
        socket.set_only_v6(plan.only_v6)?;
    }
    // For UDP, `SO_REUSEADDR` would let a second program have the port too.
    socket.set_reuse_address(!is_udp)?;
    socket.set_reuse_port(shares)?;
    if is_udp {
        udp::prepare(&socket, address)?;
        socket.bind(&address.into())?;
    } else {
        socket.bind(&address.into()).and_then(|()| socket.listen(BACKLOG))?;
    }
    socket.set_reuse_port(false)?;
    let address = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok(match is_udp {
        true => (Bound::Udp(UdpSocket::from_std(socket.into())?.into()), address),
        false => (Bound::tcp(TcpListener::from_std(socket.into())?), address),
    })
}
