//! Outgoing connections, which try all of a name's addresses.

use std::time::Duration;
use std::{collections::VecDeque, io, mem::MaybeUninit, net::SocketAddr, path::Path};

use rustix::io::Errno;
use socket2::{Domain, SockRef, Type};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{endpoint::Endpoint, lookup::lookup, lookup::within, socket::Socket};
use crate::os::kernel::nonblocking_socket;
use crate::protocol::timers::{DIAL, LOOKUP};

/// How long one address has before the next is tried beside it, as RFC 8305 advises.
const STAGGER: Duration = Duration::from_millis(250);

/// An endpoint whose name has been looked up.
#[derive(Clone)]
pub enum Route<'a> {
    Tcp(Vec<SocketAddr>),
    Unix(&'a Path),
}

/// Connects to a target. A name is resolved afresh, and all its addresses are tried.
pub async fn dial(endpoint: &Endpoint) -> io::Result<Socket> {
    Route::to(endpoint, LOOKUP).await?.connect(DIAL).await
}

impl<'a> Route<'a> {
    /// The lookup has a limit of its own, so that a silent nameserver leaves time to connect.
    pub async fn to(endpoint: &'a Endpoint, limit: Duration) -> io::Result<Self> {
        match endpoint {
            Endpoint::Tcp { host, port } => {
                within(limit, "looking up the name", lookup(host, *port)).await.map(Self::Tcp)
            }
            Endpoint::Unix(path) => Ok(Self::Unix(path)),
            Endpoint::Udp { .. } => Err(io::Error::other("it is a UDP address")),
        }
    }

    /// Connects. The socket resets on drop from the start, so that no failure can pass for an empty
    /// request.
    pub async fn connect(self, limit: Duration) -> io::Result<Socket> {
        match self {
            Self::Tcp(addresses) => within(limit, "connecting", dial_any(addresses.into())).await,
            Self::Unix(path) => {
                within(limit, "connecting", dial_unix(path)).await.map(Socket::unix)
            }
        }
    }
}

pub(crate) async fn dial_any(mut addresses: VecDeque<SocketAddr>) -> io::Result<Socket> {
    if let [only] = addresses.make_contiguous() {
        return connect(*only).await;
    }
    let mut attempts = JoinSet::new();
    let mut error = io::Error::other("the name has no address");
    loop {
        if let Some(address) = addresses.pop_front() {
            attempts.spawn(connect(address));
            // Take turns between the families, in case one of them is down altogether.
            let other = addresses.iter().position(|next| next.is_ipv4() != address.is_ipv4());
            if let Some(other) = other {
                addresses.swap(0, other);
            }
        }
        let Ok(joined) = timeout(STAGGER, attempts.join_next()).await else { continue };
        let Some(joined) = joined else { return Err(error) };
        match joined? {
            Ok(stream) => return Ok(stream),
            Err(failure) => error = failure,
        }
    }
}

/// Connects to one address. If a server has answered and reset before we next run, tokio's own
/// `connect` would call that a failure, and lose the reply.
async fn connect(address: SocketAddr) -> io::Result<Socket> {
    let socket = nonblocking_socket(Domain::for_address(address), Type::STREAM)?;
    socket.set_linger(Some(Duration::ZERO))?;
    let mut outcome =
        socket.connect(&address.into()).or_else(|error| match Errno::from_io_error(&error) {
            Some(Errno::INPROGRESS) => Ok(()),
            _ => Err(error),
        });
    let stream = TcpStream::from_std(socket.into())?;
    // A local connection is complete already, and a turn of the runtime would only delay the
    // request.
    let is_waiting = outcome.is_ok() && stream.peer_addr().is_err();
    if is_waiting {
        stream.writable().await?;
    }
    // With nothing listening, the kernel can pick that very port for our end, and join it to itself.
    if stream.local_addr().is_ok_and(|local| {
        local.port() == address.port() && stream.peer_addr().is_ok_and(|remote| local == remote)
    }) {
        return Err(Errno::CONNREFUSED.into());
    }
    // This takes the socket's error only if no data stands before it.
    if is_waiting {
        outcome = SockRef::from(&stream).peek(&mut [MaybeUninit::uninit()]).map(drop);
    }
    match outcome.map_err(|error| (error.kind(), error)) {
        Ok(()) | Err((io::ErrorKind::WouldBlock, _)) => Ok(Socket::dialled(stream, address, None)),
        // Only a server that has accepted can reset, so it was reached.
        Err((reset @ io::ErrorKind::ConnectionReset, _)) => {
            Ok(Socket::dialled(stream, address, Some(reset)))
        }
        Err((_, error)) => Err(error),
    }
}

async fn dial_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            // The listener's backlog is full. TCP would wait that out, so this does too.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                sleep(Duration::from_millis(5)).await
            }
            outcome => return outcome,
        }
    }
}
