use std::time::Duration;
use std::{collections::VecDeque, io, mem::MaybeUninit, net::SocketAddr, path::Path};

use rustix::io::Errno;
use socket2::{Domain, SockRef};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{endpoint::Endpoint, listener::nonblocking_socket, stream::Stream};

/// How long one address has before the next is tried beside it, as RFC 8305 advises.
const STAGGER: Duration = Duration::from_millis(250);

/// Connects within `limit`. A name is resolved afresh, and all its addresses are tried.
pub async fn dial(endpoint: &Endpoint, limit: Duration) -> io::Result<Stream> {
    let connect = async {
        match endpoint {
            Endpoint::Tcp { host, port } => {
                let addresses = lookup_host((host.as_str(), *port)).await?.collect();
                dial_any(addresses).await.map(Stream::tcp)
            }
            Endpoint::Unix(path) => dial_unix(path).await.map(Stream::Unix),
        }
    };
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "timed out while connecting");
    timeout(limit, Box::pin(connect)).await.map_err(timed_out)?
}

pub(crate) async fn dial_any(mut addresses: VecDeque<SocketAddr>) -> io::Result<TcpStream> {
    if let [only] = addresses.make_contiguous() {
        return connect(*only).await;
    }
    let mut attempts = JoinSet::new();
    let mut error = io::Error::other("the name has no address");
    loop {
        if let Some(address) = addresses.pop_front() {
            attempts.spawn(connect(address));
            // Take turns between the families, in case one of them is down altogether.
            if let Some(other) =
                addresses.iter().position(|next| next.is_ipv4() != address.is_ipv4())
            {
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

/// tokio's own `connect` would call it a failure, and lose the reply, if a server has answered and
/// reset before we next run.
async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = nonblocking_socket(Domain::for_address(address))?;
    match socket.connect(&address.into()) {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => return Err(error),
        _ => {}
    }
    let stream = TcpStream::from_std(socket.into())?;
    stream.writable().await?;
    // This takes the socket's error only if no data stands before it.
    match SockRef::from(&stream).peek(&mut [MaybeUninit::uninit()]) {
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Ok(stream),
    }
}

async fn dial_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            // A full backlog, which TCP would wait out.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                sleep(Duration::from_millis(5)).await
            }
            outcome => return outcome,
        }
    }
}
