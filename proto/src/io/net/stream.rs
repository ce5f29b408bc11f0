use std::future::{pending, poll_fn};
use std::task::{Context, Poll, ready};
use std::{io, net::SocketAddr, pin::Pin, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;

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

    /// Waits until the kernel has sent all that was written, since a reset would discard the rest.
    /// A peer who is sending must be read meanwhile, and gets `patience` before we give up on it.
    pub async fn all_sent(&self, patience: Duration) {
        let Self::Tcp(stream) = self else { return };
        let discard = async {
            let mut scratch = vec![0; 16 << 10];
            if !matches!(stream.peek(&mut scratch).await, Ok(1..)) {
                return pending().await;
            }
            let read = async {
                while let Ok(1..) =
                    stream.async_io(Interest::READABLE, || stream.try_read(&mut scratch)).await
                {
                }
                pending::<()>().await;
            };
            let _ = timeout(patience, read).await;
        };
        tokio::select! {
            biased;
            _ = poll_fn(|cx| poll_all_sent(stream, cx)) => {}
            () = discard => {}
        }
    }
}

/// With a low-water mark of one byte, a socket is writable only when nothing is left unsent.
#[cfg(target_os = "linux")]
fn poll_all_sent(stream: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};

    let _ = SockRef::from(stream).set_tcp_notsent_lowat(1);
    loop {
        ready!(stream.poll_write_ready(cx))?;
        let ask_kernel =
            || match poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&Timespec::default())) {
                Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
                _ => Ok(()),
            };
        if stream.try_io(Interest::WRITABLE, ask_kernel).is_ok() {
            return Poll::Ready(Ok(()));
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn poll_all_sent(_: &TcpStream, _: &mut Context<'_>) -> Poll<io::Result<()>> {
    Poll::Ready(Ok(()))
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
        // Afterwards the socket always counts as writable, so `all_sent` could not wait for these bytes.
        if let Self::Tcp(stream) = &*self {
            ready!(poll_all_sent(stream, cx))?;
        }
        either!(self, poll_shutdown(cx))
    }
}
