//! Standard input and output as one stream whose directions close alone.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::task::{Context, Poll, ready};
use std::{pin::Pin, time::Duration};

use rustix::event::PollFlags;
use rustix::fs::{OFlags, fcntl_getfl, fstat};
use rustix::io::Errno;
use rustix::net::{getpeername, sockopt::set_socket_linger};
use tercet_proto::internal::io::net;
use tercet_proto::internal::os::kernel::is_flagged;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::unix::pipe;

/// A write shows progress only once it is whole, so a slow reader of a long one would look stopped.
const MAX_WRITE: usize = 64 << 10;

/// What must be opened or found out before the sandbox forbids it.
pub struct Preopened {
    /// `/dev/null`, which takes the place of standard output once that has ended.
    null: std::fs::File,
    pub is_typed_by_hand: bool,
}

/// Standard input and output, through copies of their descriptors, because the standard library's
/// stdout buffers by lines and cannot close.
pub struct Stdio {
    input: Pin<Box<dyn AsyncRead + Send>>,
    /// `None` once it is closed.
    output: Option<Pin<Box<dyn AsyncWrite + Send>>>,
    /// The first failure is kept, since a socket reports a reset only once, and would show the next
    /// read a clean end.
    failure: Option<io::ErrorKind>,
    preopened: Preopened,
}

impl Preopened {
    /// From now on a failure or a crash resets standard output, if that is a TCP socket.
    pub fn new() -> io::Result<Self> {
        reset_on_exit(true);
        let null = std::fs::File::create("/dev/null")?;
        Ok(Self { null, is_typed_by_hand: io::stdin().is_terminal() })
    }
}

impl Stdio {
    pub fn new(preopened: Preopened) -> io::Result<Self> {
        let (input, output) =
            (io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?);
        let input: Pin<Box<dyn AsyncRead + Send>> =
            match if_nonblocking(&input, pipe::Receiver::from_owned_fd_unchecked) {
                Some(polled) => Box::pin(polled),
                None => Box::pin(File::from_std(input.into())),
            };
        let output: Pin<Box<dyn AsyncWrite + Send>> =
            match if_nonblocking(&output, pipe::Sender::from_owned_fd_unchecked) {
                Some(polled) => Box::pin(polled),
                None => Box::pin(File::from_std(output.into())),
            };
        Ok(Self { input, output: Some(output), failure: None, preopened })
    }

    /// The tunnel has ended cleanly, so standard output must not be reset.
    pub fn finish(self) {
        let _ = set_socket_linger(io::stdin(), None);
    }

    /// After a failure, waits for a TCP socket to deliver what the coming reset would destroy.
    pub async fn deliver_last_bytes(self) {
        net::until_delivered(&io::stdout()).await;
    }

    fn with_output<T>(
        &mut self,
        act: impl FnOnce(Pin<&mut (dyn AsyncWrite + Send)>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let output = self.output.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        // Unlike a dead socket's, our input would not end by itself, so it fails too.
        let outcome = ready!(act(output.as_mut()));
        Poll::Ready(outcome.inspect_err(|error| self.failure = Some(error.kind())))
    }
}

impl AsyncRead for Stdio {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(kind) = self.failure {
            return Poll::Ready(Err(kind.into()));
        }
        // Someone at a terminal expects the prompt back when the service hangs up.
        if self.output.is_none() && self.preopened.is_typed_by_hand {
            return Poll::Ready(Ok(()));
        }
        let room = buf.remaining();
        ready!(self.input.as_mut().poll_read(cx, buf))
            .inspect_err(|error| self.failure = Some(error.kind()))?;
        // A write that is still under way may have taken the socket's one report of a reset.
        let is_dead = || getpeername(io::stdin()) == Err(Errno::NOTCONN);
        if buf.remaining() == room && self.output.is_some() && is_dead() {
            return self.poll_flush(cx);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stdio {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with_output(|output| output.poll_write(cx, buf.get(..MAX_WRITE).unwrap_or(buf)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_output(|output| output.poll_flush(cx))
    }

    /// Really closes standard output, so that its reader sees the end while input still flows.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        // Closing does nothing to a socket that is our input too. Any other may have more writers.
        if let (Ok(input), Ok(output)) = (fstat(io::stdin()), fstat(io::stdout()))
            && (input.st_dev, input.st_ino) == (output.st_dev, output.st_ino)
        {
            let _ = rustix::net::shutdown(io::stdout(), rustix::net::Shutdown::Write);
        } else {
            reset_on_exit(false);
        }
        self.output = None;
        Poll::Ready(Ok(rustix::stdio::dup2_stdout(&self.preopened.null)?))
    }
}

/// Whether the other ends of standard input and of standard output, if that is still open, are closed.
pub fn is_abandoned() -> bool {
    let (input, output) = (io::stdin(), io::stdout());
    let is_null = fstat(&output).is_ok_and(|file| file.st_rdev == rustix::fs::makedev(1, 3));
    is_flagged(input, PollFlags::empty()) && (is_null || is_flagged(output, PollFlags::empty()))
}

fn reset_on_exit(resets: bool) {
    let _ = set_socket_linger(io::stdout(), resets.then_some(Duration::ZERO));
}

/// The blocking mode is shared with our parent, so it is followed and never changed.
fn if_nonblocking<T>(fd: &OwnedFd, register: fn(OwnedFd) -> io::Result<T>) -> Option<T> {
    fcntl_getfl(fd).ok().filter(|flags| flags.contains(OFlags::NONBLOCK))?;
    fd.try_clone().and_then(register).ok()
}
