//! The face that a link shows to applications.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::{sync::oneshot, time::timeout};

use super::link::Link;
use crate::os::lock::lock;
use crate::protocol::record::ChannelError;

/// How often the lender looks at a channel that its application may not be reading.
const TEND_EVERY: Duration = Duration::from_secs(5);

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
}

/// The lender's hold on a channel, which works wherever the application has moved it.
pub struct Loan {
    shared: Arc<Mutex<Shared>>,
    released: oneshot::Receiver<()>,
}

struct Shared {
    link: Link,
    /// The reader and the writer who are waiting.
    waiting: [Option<Waker>; 2],
    /// Dropped once the application has no more use for the link.
    in_use: Option<oneshot::Sender<()>>,
    /// Its stream is complete, so the link may be carrying another.
    is_complete: bool,
}

pub fn lend(link: Link) -> (Channel, Loan) {
    let (in_use, released) = oneshot::channel();
    let shared = Shared { link, waiting: [None, None], in_use: Some(in_use), is_complete: false };
    let shared = Arc::new(Mutex::new(shared));
    (Channel { shared: Arc::clone(&shared) }, Loan { shared, released })
}

impl Loan {
    /// Resolves once the channel is dropped, or its stream is complete.
    pub async fn released(&mut self) {
        while timeout(TEND_EVERY, &mut self.released).await.is_err() {
            let shared = &mut *lock(&self.shared);
            if shared.link.has_streams() {
                // A transport keeps one waker, which must stay the reader's.
                let reader = shared.waiting[0].clone().unwrap_or_else(|| Waker::noop().clone());
                shared.link.tend(&mut Context::from_waker(&reader));
                shared.note_completion();
                shared.waiting.iter().flatten().for_each(Waker::wake_by_ref);
            }
        }
    }

    /// Takes the link back. If the application still has the channel, it gets `cause` as an error.
    pub fn recall(self, cause: &str) -> Link {
        let mut shared = lock(&self.shared);
        shared.waiting.iter_mut().filter_map(Option::take).for_each(Waker::wake);
        shared.link.take(ChannelError::Recalled(cause.into()))
    }
}

impl Shared {
    fn note_completion(&mut self) {
        if self.link.has_streams() && self.link.is_complete() {
            (self.is_complete, self.in_use) = (true, None);
        }
    }
}

impl Channel {
    /// Gives `if_complete` once the link is no longer this channel's.
    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        is_writer: bool,
        if_complete: Result<T, ChannelError>,
        act: impl FnOnce(Pin<&mut Link>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let shared = &mut *lock(&self.shared);
        if shared.is_complete {
            return Poll::Ready(Ok(if_complete?));
        }
        let (outcome, [reader, writer]) =
            (act(Pin::new(&mut shared.link), cx), &mut shared.waiting);
        *if is_writer { writer } else { reader } = outcome.is_pending().then(|| cx.waker().clone());
        shared.note_completion();
        outcome
    }
}

impl AsyncRead for Channel {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(cx, false, Ok(()), |link, cx| link.poll_read(cx, buf))
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(cx, true, Err(ChannelError::Closed), |link, cx| link.poll_write(cx, buf))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(cx, true, Ok(()), |link, cx| link.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(cx, true, Ok(()), |link, cx| link.poll_shutdown(cx))
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        lock(&self.shared).in_use = None;
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        lock(&self.shared).link.fmt(f)
    }
}
