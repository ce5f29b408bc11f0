//! A link's stream, as tokio's traits show it.

use std::task::{Context, Poll, ready};
use std::{io, pin::Pin};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Link;
use crate::protocol::record::ChannelError;

impl AsyncRead for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.drive(cx);
        let data = ready!(self.connection.read())?;
        let (taken, _) = data.split_at(data.len().min(buf.remaining()));
        buf.put_slice(taken);
        let len = taken.len();
        self.consume(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_writable(cx))?;
        let accepted = self.poll_write_from(cx, Pin::new(&mut &*buf))?;
        // The bytes are ours now, whether or not the transport can take them yet.
        let _ = self.writable()?;
        accepted
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_writable(cx).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.close();
        self.poll_flush(cx)
    }
}

impl From<ChannelError> for io::Error {
    /// Never `UnexpectedEof`, which some callers take for a clean end.
    fn from(error: ChannelError) -> Self {
        let kind = match error {
            ChannelError::BadTag | ChannelError::Illegal(_) | ChannelError::OutOfPlace(_) => {
                io::ErrorKind::InvalidData
            }
            ChannelError::Closed => io::ErrorKind::BrokenPipe,
            _ => io::ErrorKind::ConnectionAborted,
        };
        Self::new(kind, error)
    }
}
