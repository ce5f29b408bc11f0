//! The face that a link shows to applications.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, io, pin::Pin};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

use super::{link::Link, lock::lock};
use crate::protocol::record::ChannelError;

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
pub struct Channel {
    shared: Arc<Mutex<Shared>>,
    _on_drop: oneshot::Sender<()>,
}

/// The lender's hold on a channel, which works wherever the application has moved it.
pub struct Loan {
    shared: Arc<Mutex<Shared>>,
    dropped: oneshot::Receiver<()>,
}

struct Shared {
    link: Link,
    /// The reader and the writer who are waiting.
    waiting: [Option<Waker>; 2],
}

pub fn lend(link: Link) -> (Channel, Loan) {
    let shared = Arc::new(Mutex::new(Shared { link, waiting: [None, None] }));
    let (_on_drop, dropped) = oneshot::channel();
    (Channel { shared: Arc::clone(&shared), _on_drop }, Loan { shared, dropped })
}

impl Loan {
    pub async fn dropped(&mut self) {
        let _ = (&mut self.dropped).await;
    }

    /// Takes the link back. If the application still has the channel, it gets `cause` as an error.
    pub fn recall(self, cause: &str) -> Link {
        let mut shared = lock(&self.shared);
        shared.waiting.iter_mut().filter_map(Option::take).for_each(Waker::wake);
        shared.link.take(ChannelError::Recalled(cause.into()))
    }
}

impl Channel {
    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        is_writer: bool,
        act: impl FnOnce(Pin<&mut Link>, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let Shared { link, waiting: [reader, writer] } = &mut *lock(&self.shared);
        let outcome = act(Pin::new(link), cx);
        *if is_writer { writer } else { reader } = outcome.is_pending().then(|| cx.waker().clone());
        outcome
    }
}

impl AsyncRead for Channel {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(cx, false, |link, cx| link.poll_read(cx, buf))
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(cx, true, |link, cx| link.poll_write(cx, buf))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(cx, true, |link, cx| link.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(cx, true, |link, cx| link.poll_shutdown(cx))
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        lock(&self.shared).link.fmt(f)
    }
}
