//! The face that a stream shows to applications.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::{fmt, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::{sync::oneshot, time::timeout};

use super::link::Link;
use crate::os::lock::lock;
use crate::protocol::{connection::Connection, record::ChannelError, timers::HALF_CLOSE};

/// How often the lender drives a link that its application may not be reading.
const DRIVE_EVERY: Duration = Duration::from_secs(5);

/// An encrypted, authenticated byte stream to the peer of a finished handshake.
///
/// The manual calls this a stream: it is one application's connection. The encrypted connection under
/// it, which the manual calls a channel, may carry other streams before and after it.
///
/// - Each direction closes alone. `shutdown` ends what you send, and reads go on until the peer
///   ends its own side.
/// - A read returns zero bytes only for the peer's own, authenticated end. A cut connection or a
///   changed byte is an error, which comes after all the good data, and which every later call
///   repeats.
/// - Dropping a `Channel` without `shutdown` shows at the peer as a failure, not as an end. A
///   dropped one is closed in the background, so read to the end before your program exits.
/// - Reads and writes are cancel-safe. Bytes that a write accepted are sent by a later write,
///   flush or read.
pub struct Channel {
    shared: Arc<Mutex<Shared>>,
}

/// The lender's hold on a link, which works wherever the application has moved its `Channel`.
pub struct Loan {
    shared: Arc<Mutex<Shared>>,
    released: oneshot::Receiver<()>,
}

struct Shared {
    /// Or why it has been taken back.
    link: Result<Link, ChannelError>,
    waiters: Arc<Waiters>,
    /// Dropped once the application has no more use for the link.
    in_use: Option<oneshot::Sender<()>>,
    /// Its stream is complete, so the link may be carrying another.
    is_complete: bool,
    /// How many bytes the application has written, and how many it has read.
    bytes: [u64; 2],
}

/// The reader and the writer, which may be two tasks. A link keeps one waker, so that wakes both.
#[derive(Default)]
struct Waiters(Mutex<[Option<Waker>; 2]>);

pub fn lend(link: Link) -> (Channel, Loan) {
    let (in_use, released) = oneshot::channel();
    let (link, waiters, in_use) = (Ok(link), Arc::default(), Some(in_use));
    let shared =
        Arc::new(Mutex::new(Shared { link, waiters, in_use, is_complete: false, bytes: [0; 2] }));
    (Channel { shared: Arc::clone(&shared) }, Loan { shared, released })
}

/// Like `lend`, for a link that is closed after its one stream.
pub fn give(link: Link) -> Channel {
    let (channel, mut loan) = lend(link);
    tokio::spawn(async move {
        loan.released().await;
        if let Some(mut link) = loan.recall("") {
            link.shut(HALF_CLOSE).await;
        }
    });
    channel
}

impl Loan {
    /// Resolves once the `Channel` is dropped, or its stream is complete.
    pub async fn released(&mut self) {
        while timeout(DRIVE_EVERY, &mut self.released).await.is_err() {
            let shared = &mut *lock(&self.shared);
            // This keeps renewals going, and notices the peer's end.
            let _ = shared.poll(|mut link, cx| {
                link.drive(cx);
                let _ = Connection::read(&mut link);
                Poll::<io::Result<()>>::Pending
            });
            shared.waiters.wake_by_ref();
        }
    }

    /// How many bytes the application has written, and how many it has read.
    pub fn bytes(&self) -> [u64; 2] {
        lock(&self.shared).bytes
    }

    /// Takes the link back. If the application still has the `Channel`, it gets `cause` as an error.
    pub fn recall(self, cause: &str) -> Option<Link> {
        let mut shared = lock(&self.shared);
        shared.waiters.wake_by_ref();
        std::mem::replace(&mut shared.link, Err(ChannelError::Recalled(cause.into()))).ok()
    }
}

impl Shared {
    fn poll<T>(
        &mut self,
        act: impl FnOnce(Pin<&mut Link>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let link = self.link.as_mut().map_err(|error| error.clone())?;
        let waker = Waker::from(Arc::clone(&self.waiters));
        let outcome = act(Pin::new(link), &mut Context::from_waker(&waker));
        if link.has_streams() && link.is_complete() {
            (self.is_complete, self.in_use) = (true, None);
        }
        outcome
    }
}

impl Wake for Waiters {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let waiting = std::mem::take(&mut *lock(&self.0));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }
}

impl Channel {
    /// Gives `if_complete` once the link is no longer this stream's.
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
        let wait = |waiters: &Waiters, waker: Option<&Waker>| {
            let [reader, writer] = &mut *lock(&waiters.0);
            *if is_writer { writer } else { reader } = waker.cloned();
        };
        // The link may be woken before it has returned.
        wait(&shared.waiters, Some(cx.waker()));
        let outcome = shared.poll(act);
        if outcome.is_ready() {
            wait(&shared.waiters, None);
        }
        outcome
    }
}

impl AsyncRead for Channel {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let outcome = self.poll(cx, false, Ok(()), |link, cx| link.poll_read(cx, buf));
        lock(&self.shared).bytes[1] += (buf.filled().len() - before) as u64;
        outcome
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome =
            self.poll(cx, true, Err(ChannelError::Closed), |link, cx| link.poll_write(cx, buf));
        outcome.map_ok(|len| {
            lock(&self.shared).bytes[0] += len as u64;
            len
        })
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
        let failure =
            lock(&self.shared).link.as_ref().map_or_else(|it| Some(it.clone()), |it| it.error());
        f.debug_struct("Channel").field("failure", &failure).finish_non_exhaustive()
    }
}
