//! A connected TCP or unix socket, which notices a dead peer and never shows a reset as a clean
//! end.

use std::io::{self, ErrorKind, Read};
use std::task::{Context, Poll, ready};
use std::{future::pending, net::SocketAddr, os::fd::AsFd, pin::Pin, time::Duration};

use rustix::event::PollFlags;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::liveness::Liveness;
use crate::os::kernel::{self, NO_SIGNAL, PEER_HAS_ENDED, is_flagged};
use crate::protocol::timers::{DEAD_PEER, STALL};

/// How often a socket is polled while nothing that happens to it would wake us.
pub const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// This many bytes fit any receive window, so they are sent whether or not the peer reads.
const ANY_WINDOW: usize = 1024;

/// A connected socket. No read or write waits on a dead path for longer than its dead-peer timeout.
#[derive(Debug)]
pub struct Socket {
    kind: Kind,
    /// The peer's address as `accept` gave it, since a connection that has been reset no longer
    /// says.
    remote: Option<SocketAddr>,
    liveness: Liveness,
    /// The kernel reports a fault only once, so one that `examine` took is kept for reads.
    fault: Option<ErrorKind>,
    /// The count of acknowledged bytes beyond which more are progress.
    acknowledged: u64,
    /// The next write is tried even if the kernel has not reported the socket writable.
    forces_next_write: bool,
    /// While the reader is slow, the bound that the receive window had before it was narrowed.
    wide_window: Option<u32>,
    /// The last value given to `reset_on_drop`, which saves repeating the system call.
    resets: Option<bool>,
    written: usize,
    expects_data: bool,
}

#[derive(Debug)]
enum Kind {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// How a connection stands, whatever is still to be read from it.
#[derive(Default)]
pub struct Health {
    /// The connection was reset or its path has died, before the peer had ended its stream.
    pub fault: Option<ErrorKind>,
    /// Nothing more will arrive.
    pub has_ended: bool,
    /// The peer has acknowledged more since the last call of `examine`.
    pub has_moved: bool,
    pub has_unsent: bool,
    pub has_outstanding: bool,
}

macro_rules! either {
    ($socket:expr, $method:ident($($argument:expr),*)) => {
        match &mut $socket.kind {
            Kind::Tcp(socket) => Pin::new(socket).$method($($argument),*),
            Kind::Unix(socket) => Pin::new(socket).$method($($argument),*),
        }
    };
}

impl Socket {
    /// Wraps a TCP socket, with Nagle's algorithm off and keepalive on.
    pub fn tcp(socket: TcpStream, remote: SocketAddr) -> Self {
        // This fails only if the connection has already died, which its first read will report.
        let _ = socket.set_nodelay(true);
        let mut this = Self::new(Kind::Tcp(socket), Some(remote));
        this.set_dead_peer_timeout(DEAD_PEER);
        this
    }

    /// Gives a listener the options of `tcp`, for its connections to inherit.
    pub(super) fn prepare_listener(listener: &impl AsFd) {
        let _ = SockRef::from(listener).set_tcp_nodelay(true);
        Liveness::default().set_dead_peer_timeout(listener, DEAD_PEER);
    }

    /// Like `tcp`, and also says whether the socket had all those options already.
    pub(super) fn tcp_checked(socket: TcpStream, remote: SocketAddr) -> (Self, bool) {
        let before = Liveness::options_of(&socket).filter(|_| socket.nodelay().unwrap_or(false));
        let this = Self::tcp(socket, remote);
        let had_them = before.is_some() && before == Liveness::options_of(&*this.raw());
        (this, had_them)
    }

    /// Like `tcp`, for a socket that has those options from its listener.
    pub(super) fn inheriting(socket: TcpStream, remote: SocketAddr) -> Self {
        let liveness = Liveness::inherited(DEAD_PEER);
        Self { liveness, ..Self::new(Kind::Tcp(socket), Some(remote)) }
    }

    /// Like `tcp`, for a socket that resets on drop already, and that tokio may not know to be writable.
    /// Its `fault` is one that the kernel has reported already.
    pub(super) fn dialled(socket: TcpStream, remote: SocketAddr, fault: Option<ErrorKind>) -> Self {
        Self { resets: Some(true), forces_next_write: true, fault, ..Self::tcp(socket, remote) }
    }

    pub fn unix(socket: UnixStream) -> Self {
        Self::new(Kind::Unix(socket), None)
    }

    /// How long the peer's host may leave us unanswered.
    pub fn set_dead_peer_timeout(&mut self, timeout: Duration) {
        if let Kind::Tcp(socket) = &self.kind {
            self.liveness.set_dead_peer_timeout(socket, timeout);
        }
    }

    /// The remote and the local address of a TCP socket.
    pub fn addresses(&self) -> Option<(SocketAddr, SocketAddr)> {
        let canonical =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Some((canonical(self.remote?), canonical(self.raw().local_addr().ok()?.as_socket()?)))
    }

    /// The user at the other end of a unix socket.
    pub fn user(&self) -> Option<u32> {
        let Kind::Unix(socket) = &self.kind else { return None };
        socket.peer_cred().ok().map(|credentials| credentials.uid())
    }

    /// Makes closing this socket a reset, even if the process is killed. An unfinished stream then
    /// cannot pass for a whole one. Unix sockets have no reset.
    pub fn reset_on_drop(&mut self, reset: bool) {
        if self.remote.is_some() && self.resets.replace(reset) != Some(reset) {
            let _ = self.raw().set_linger(reset.then_some(Duration::ZERO));
        }
    }

    /// Has the next read ask the kernel, since tokio knows nothing yet of a new socket.
    pub fn expect_data(&mut self) {
        self.expects_data = true;
    }

    /// Narrows the receive window while the reader is slow. Otherwise the kernel reopens a full
    /// window only when a sixteenth of its buffer is free, which can be megabytes, and the sender
    /// sees no progress.
    pub(crate) fn set_reader_is_slow(&mut self, is_slow: bool) {
        let Kind::Tcp(socket) = &self.kind else { return };
        if is_slow {
            self.wide_window = self.wide_window.or_else(|| kernel::clamp_window(socket, 128 << 10));
        } else if let Some(wide) = self.wide_window.take() {
            kernel::clamp_window(socket, wide);
        }
    }

    /// Has the kernel hold little that is unsent, since it cannot drop what has grown stale.
    pub(crate) fn keep_short_queue(&self, bytes: u32) {
        kernel::limit_unsent(&*self.raw(), bytes);
    }

    /// Looks at a socket that is not being read, or whose writes are blocked.
    pub fn examine(&mut self) -> Health {
        // The kernel reports a socket writable only when a third of its buffer is free. Behind a
        // slow reader that takes so long that the sender would see no progress.
        self.forces_next_write = true;
        let mut health = Health::default();
        if let Kind::Tcp(socket) = &self.kind
            && let Some(info) = kernel::tcp_info(socket)
        {
            if self.liveness.judge(&info) {
                self.mark_dead();
            } else {
                (health.has_unsent, health.has_outstanding) =
                    (info.has_unsent, info.has_outstanding);
            }
            health.has_moved = info.acknowledged > self.acknowledged;
            self.acknowledged = self.acknowledged.max(info.acknowledged);
        }
        // A broken pipe means that the peer did end its stream before it left.
        let error = self.raw().take_error().ok().flatten().map(|error| error.kind());
        self.fault = self.fault.or(error.filter(|kind| *kind != ErrorKind::BrokenPipe));
        Health { fault: self.fault, has_ended: is_flagged(&*self.raw(), PEER_HAS_ENDED), ..health }
    }

    /// These bytes are about to be written, and their acknowledgement will be no sign of progress.
    pub(crate) fn exclude_from_progress(&mut self, len: usize) {
        self.acknowledged += len as u64;
    }

    /// Resolves if the peer gives up while it waits. A peer that has only ended its stream is still
    /// waiting.
    pub async fn abandoned(&mut self) {
        loop {
            sleep(POLL_INTERVAL).await;
            if self.examine().fault.is_some() {
                return;
            }
        }
    }

    /// Waits until `is_behind` is false, or the peer has acknowledged nothing for `stall`. Input is
    /// discarded, since a peer that is sending may not read until it has finished.
    pub async fn catch_up(&mut self, is_behind: fn(&Health) -> bool, stall: Duration) {
        let (mut last_moved, mut pause) = (Instant::now(), Duration::from_millis(1));
        loop {
            let health = self.examine();
            if health.has_moved {
                last_moved = Instant::now();
            }
            if !is_behind(&health) || last_moved.elapsed() >= stall {
                return;
            }
            let discard = async {
                let mut scratch = vec![0; 16 << 10];
                while let Ok(1..) = AsyncReadExt::read(self, &mut scratch).await {}
                pending::<()>().await;
            };
            let _ = timeout(pause, discard).await;
            pause = POLL_INTERVAL.min(2 * pause);
        }
    }

    pub fn raw(&self) -> SockRef<'_> {
        match &self.kind {
            Kind::Tcp(socket) => socket.into(),
            Kind::Unix(socket) => socket.into(),
        }
    }

    fn new(kind: Kind, remote: Option<SocketAddr>) -> Self {
        let liveness = Liveness::default();
        Self {
            kind,
            remote,
            liveness,
            fault: None,
            acknowledged: 0,
            forces_next_write: false,
            wide_window: None,
            resets: None,
            written: 0,
            expects_data: false,
        }
    }

    /// `outcome`, or an error if it is to wait on a dead path.
    fn unless_dead<T>(
        &mut self,
        cx: &mut Context<'_>,
        is_writer: bool,
        outcome: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (Poll::Pending, Kind::Tcp(socket)) = (&outcome, &self.kind) else { return outcome };
        ready!(self.liveness.poll_dead(cx, socket, is_writer));
        self.mark_dead();
        Poll::Ready(Err(ErrorKind::TimedOut.into()))
    }

    /// Records a dead path, and has the socket reset on drop. Otherwise the kernel would go on
    /// retransmitting after we have closed it.
    fn mark_dead(&mut self) {
        self.fault = Some(ErrorKind::TimedOut);
        self.reset_on_drop(true);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        let mut outcome = either!(self, poll_read(cx, buf));
        if std::mem::take(&mut self.expects_data) && outcome.is_pending() {
            match (&*self.raw()).read(buf.initialize_unfilled_to(room.min(4096))) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => outcome = Poll::Ready(read.map(|len| buf.advance(len))),
            }
        }
        self.expects_data = buf.remaining() < room && !kernel::announces_ends();
        // The kernel reports a fault once, and would show a later reader a clean end.
        ready!(self.unless_dead(cx, false, outcome))
            .inspect_err(|error| self.fault = Some(error.kind()))?;
        let false_end = self.fault.filter(|_| room > 0 && buf.remaining() == room);
        Poll::Ready(false_end.map_or(Ok(()), |kind| Err(kind.into())))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(kind) = self.fault {
            return Poll::Ready(Err(kind.into()));
        }
        let mut outcome = either!(self, poll_write(cx, buf));
        if outcome.is_pending() && std::mem::take(&mut self.forces_next_write) {
            match self.raw().send_with_flags(buf, NO_SIGNAL) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                sent => outcome = Poll::Ready(sent),
            }
        }
        match &outcome {
            Poll::Ready(Ok(len)) => self.written = self.written.saturating_add(*len),
            // This was the kernel's one report of the reset, and a read would now see a clean end.
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::ConnectionReset => {
                self.fault = Some(error.kind())
            }
            _ => {}
        }
        self.unless_dead(cx, true, outcome)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // Once the socket is closed, the kernel would not wait long for a paused reader.
        if let Kind::Tcp(socket) = &self.kind
            && self.written > ANY_WINDOW
        {
            let sent = poll_all_sent(socket, cx);
            ready!(self.unless_dead(cx, true, sent))?;
        }
        either!(self, poll_shutdown(cx))
    }
}

/// Waits while a TCP socket that is not a `Socket` has bytes on their way, unless they stop moving.
pub async fn until_delivered(socket: &impl AsFd) {
    let (mut last_moved, mut acknowledged) = (Instant::now(), 0);
    while let Some(info) = kernel::tcp_info(socket).filter(|info| info.has_outstanding)
        && last_moved.elapsed() < STALL
    {
        if std::mem::replace(&mut acknowledged, info.acknowledged) != info.acknowledged {
            last_moved = Instant::now();
        }
        sleep(Duration::from_millis(10)).await;
    }
}

/// With a low-water mark of one byte, a socket is writable only when nothing is left unsent.
fn poll_all_sent(socket: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
    kernel::limit_unsent(socket, 1);
    loop {
        ready!(socket.poll_write_ready(cx))?;
        let ask_kernel = || match is_flagged(socket, PollFlags::OUT) {
            true => Ok(()),
            false => Err(ErrorKind::WouldBlock.into()),
        };
        if socket.try_io(Interest::WRITABLE, ask_kernel).is_ok() {
            return Poll::Ready(Ok(()));
        }
    }
}
