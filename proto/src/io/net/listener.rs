use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};
use std::{fs, future::poll_fn, io, time::Duration};

use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::warn;

use super::{endpoint::Endpoint, stream::Stream};
use crate::io::throttle::Throttle;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 8192;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// Any number of listening sockets, accepted from in turn.
#[derive(Default)]
pub struct Listener {
    sockets: Vec<Bound>,
    throttle: Throttle,
}

enum Bound {
    Tcp(TcpListener),
    Unix(UnixListener, Option<SocketFile>),
}

impl Listener {
    /// Listens on every address of every endpoint. `mode` is for unix sockets.
    pub fn bind(endpoints: &[Endpoint], mode: u32) -> io::Result<Self> {
        let mut listener = Self::default();
        for endpoint in endpoints {
            let bound = match endpoint {
                Endpoint::Tcp { host, port } => (host.as_str(), *port).to_socket_addrs().and_then(|addresses| {
                    // `[::]` takes IPv4 too, unless that would clash with another address.
                    let same_port = |other: &&Endpoint| matches!(other, Endpoint::Tcp { port: p, .. } if p == port);
                    listener.bind_tcp(addresses.collect(), endpoints.iter().filter(same_port).count() > 1)
                }),
                Endpoint::Unix(path) => listener.bind_unix(path, mode),
            };
            bound.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot listen on {endpoint}: {error}"))
            })?;
        }
        Ok(listener)
    }

    pub fn adopt_tcp(&mut self, socket: std::net::TcpListener) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        TcpListener::from_std(socket).map(|socket| self.sockets.push(Bound::Tcp(socket)))
    }

    pub fn adopt_unix(&mut self, socket: std::os::unix::net::UnixListener) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        UnixListener::from_std(socket).map(|socket| self.sockets.push(Bound::Unix(socket, None)))
    }

    /// Has connections reset on drop from the moment that they are accepted.
    pub fn reset_on_drop(&self) {
        for socket in &self.sockets {
            if let Bound::Tcp(socket) = socket {
                let _ = socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO));
            }
        }
    }

    /// The addresses in use, with the ports that the system chose.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        let endpoint = |socket: &Bound| match socket {
            Bound::Tcp(socket) => socket.local_addr().ok().map(Endpoint::from),
            Bound::Unix(socket, _) => {
                Some(Endpoint::Unix(socket.local_addr().ok()?.as_pathname()?.into()))
            }
        };
        self.sockets.iter().filter_map(endpoint).collect()
    }

    /// Whether other machines can reach it.
    pub fn is_beyond_loopback(&self) -> bool {
        let exposed = |address: SocketAddr| !address.ip().to_canonical().is_loopback();
        self.sockets.iter().any(
            |socket| matches!(socket, Bound::Tcp(socket) if socket.local_addr().is_ok_and(exposed)),
        )
    }

    /// The next connection. An error, such as running out of descriptors, is reported to
    /// `on_error`, logged now and then, and waited out.
    pub async fn accept(&mut self, on_error: impl Fn()) -> Stream {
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

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        for _ in 0..self.sockets.len() {
            self.sockets.rotate_left(1);
            let accepted = match self.sockets.last() {
                Some(Bound::Tcp(socket)) => {
                    socket.poll_accept(cx).map_ok(|(stream, remote)| Stream::tcp(stream, remote))
                }
                Some(Bound::Unix(socket, _file)) => {
                    socket.poll_accept(cx).map_ok(|(stream, _)| Stream::unix(stream))
                }
                None => Poll::Pending,
            };
            if accepted.is_ready() {
                return accepted;
            }
        }
        Poll::Pending
    }

    /// Binds all the addresses of one name to one port, passing over any that this machine lacks.
    pub(crate) fn bind_tcp(
        &mut self,
        mut addresses: Vec<SocketAddr>,
        only_v6: bool,
    ) -> io::Result<()> {
        addresses.sort();
        addresses.dedup();
        let (mut port, mut error) = (None, io::Error::other("the name has no address"));
        for mut address in addresses {
            address.set_port(port.unwrap_or(address.port()));
            match listen_tcp(address, only_v6 || port.is_some()) {
                Ok(socket) => {
                    port = Some(socket.local_addr()?.port());
                    self.sockets.push(Bound::Tcp(socket));
                }
                Err(lacking)
                    if matches!(
                        Errno::from_io_error(&lacking),
                        Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT)
                    ) =>
                {
                    error = lacking;
                }
                Err(error) => return Err(error),
            }
        }
        port.map(drop).ok_or(error)
    }

    fn bind_unix(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        let address = SockAddr::unix(path)?;
        remove_if_stale(path, &address)?;
        let socket = nonblocking_socket(Domain::UNIX)?;
        socket.bind(&address)?;
        let file = SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
        // Nobody can connect before `listen`, so the wider mode is never usable.
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        socket.listen(BACKLOG)?;
        self.sockets.push(Bound::Unix(UnixListener::from_std(socket.into())?, Some(file)));
        Ok(())
    }
}

impl From<TcpListener> for Listener {
    fn from(socket: TcpListener) -> Self {
        Self { sockets: vec![Bound::Tcp(socket)], ..Self::default() }
    }
}

pub(super) fn nonblocking_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn listen_tcp(address: SocketAddr, only_v6: bool) -> io::Result<TcpListener> {
    let socket = nonblocking_socket(Domain::for_address(address))?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Removes a socket file that nothing listens on, and nothing else.
fn remove_if_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(metadata) = fs::symlink_metadata(path) else { return Ok(()) };
    if !metadata.file_type().is_socket() {
        return Err(io::Error::new(
            io::ErrorKind::AlreadyExists,
            "a file that is not a socket is in the way",
        ));
    }
    match nonblocking_socket(Domain::UNIX)?.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::new(io::ErrorKind::AddrInUse, "another program is listening there")),
    }
}

/// Removes the file of a unix socket on drop, unless a successor has replaced it.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|metadata| metadata.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
