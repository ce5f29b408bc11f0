use std::{collections::VecDeque, io, net::SocketAddr, path::Path, time::Duration};

use tokio::{
    net::{TcpStream, UnixStream, lookup_host},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Endpoint, Stream};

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
        return TcpStream::connect(*only).await;
    }
    let mut attempts = JoinSet::new();
    let mut error = io::Error::other("the name has no address");
    while let Some(address) = addresses.pop_front() {
        attempts.spawn(TcpStream::connect(address));
        // Take turns between the families, in case one of them is down altogether.
        if let Some(other) = addresses.iter().position(|next| next.is_ipv4() != address.is_ipv4()) {
            addresses.swap(0, other);
        }
        if let Ok(Some(joined)) = timeout(STAGGER, attempts.join_next()).await {
            match joined? {
                Ok(stream) => return Ok(stream),
                Err(failure) => error = failure,
            }
        }
    }
    while let Some(joined) = attempts.join_next().await {
        match joined? {
            Ok(stream) => return Ok(stream),
            Err(failure) => error = failure,
        }
    }
    Err(error)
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
