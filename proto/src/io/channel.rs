//! The face that a link shows to applications.

use std::task::{Context, Poll};
use std::{fmt, io, pin::Pin};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::link::Link;

/// An encrypted, authenticated byte stream to the peer of a finished handshake.
///
/// - Each direction closes alone. `shutdown` ends what you send, and reads go on until the peer
///   ends its own side.
/// - A read returns zero bytes only for the peer's own, authenticated end. A cut connection or a
///   changed byte is an error, which comes after all the good data, and which every later call
///   repeats.
/// - Dropping a channel without `shutdown` shows at the peer as a failure, not as an end. A
///   dropped channel is closed in the background, so read to the end before your program exits.
/// - Reads and writes are cancel-safe. Bytes that a write accepted are sent by a later write,
///   flush or read.
pub struct Channel(Link);

pub fn wrap(link: Link) -> Channel {
    Channel(link)
}

impl AsyncRead for Channel {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().0).poll_read(cx, buf)
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().0).poll_write(cx, buf)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().0).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().0).poll_shutdown(cx)
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
