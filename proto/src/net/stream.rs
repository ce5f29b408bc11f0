use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};

/// Often enough for a NAT to remember an idle connection, and finds a dead peer in two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(15))
    .with_retries(4);

/// A connected socket.
#[derive(Debug)]
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Stream {
    /// Wraps a TCP socket, with Nagle's algorithm off and keepalive on.
    pub fn tcp(stream: TcpStream) -> Self {
        // These fail only if the connection has already died, which its first read will report.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        Self::Tcp(stream)
    }

    /// The remote and the local address of a TCP socket.
    pub fn addresses(&self) -> Option<(SocketAddr, SocketAddr)> {
        let Self::Tcp(stream) = self else { return None };
        let canonical =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Some((canonical(stream.peer_addr().ok()?), canonical(stream.local_addr().ok()?)))
    }

    /// Makes closing this socket a reset, even if the process is killed. An unfinished stream then
    /// cannot pass for a whole one. Unix sockets have no reset.
    pub fn reset_on_drop(&self, reset: bool) {
        if let Self::Tcp(stream) = self {
            let _ = SockRef::from(stream).set_linger(reset.then_some(Duration::ZERO));
        }
    }

    /// Waits until the kernel has sent all that was written, discarding input meanwhile.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    pub async fn all_sent(&self) {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};

        let Self::Tcp(stream) = self else { return };
        // With this low-water mark, a socket is writable only when nothing is left unsent.
        let _ = SockRef::from(stream).set_tcp_notsent_lowat(1);
        let mut scratch = vec![0; 64 << 10];
        while poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0)
        {
            match stream.try_read(&mut scratch) {
                Ok(1..) => tokio::task::yield_now().await,
                _ => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    }

    /// Gives the kernel a moment to send what was written, since here it cannot be asked.
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    pub async fn all_sent(&self) {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

macro_rules! either {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Unix(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        either!(self, poll_read(cx, buf))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        either!(self, poll_write(cx, buf))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_shutdown(cx))
    }
}
