//! Standard input and output as one stream whose directions close alone.

use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::fs::{OFlags, fcntl_getfl, fstat};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::unix::pipe;

/// A write shows progress only once it is whole, so a slow reader of a long one would look stopped.
const MAX_WRITE: usize = 64 << 10;

/// Copies of the descriptors, because the standard library's stdout buffers by lines and cannot close.
pub struct Stdio {
    input: Pin<Box<dyn AsyncRead>>,
    /// `None` once it is closed.
    output: Option<Pin<Box<dyn AsyncWrite>>>,
    output_failed: bool,
    typed_by_hand: bool,
}

impl Stdio {
    pub fn new() -> io::Result<Self> {
        let (input, output) =
            (io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?);
        let input: Pin<Box<dyn AsyncRead>> =
            match if_nonblocking(&input, pipe::Receiver::from_owned_fd_unchecked) {
                Some(polled) => Box::pin(polled),
                None => Box::pin(File::from_std(input.into())),
            };
        let output: Pin<Box<dyn AsyncWrite>> =
            match if_nonblocking(&output, pipe::Sender::from_owned_fd_unchecked) {
                Some(polled) => Box::pin(polled),
                None => Box::pin(File::from_std(output.into())),
            };
        Ok(Self {
            input,
            output: Some(output),
            output_failed: false,
            typed_by_hand: io::stdin().is_terminal(),
        })
    }

    fn with_output<T>(
        &mut self,
        act: impl FnOnce(Pin<&mut dyn AsyncWrite>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let output = self.output.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        Poll::Ready(ready!(act(output.as_mut())).inspect_err(|_| self.output_failed = true))
    }
}

impl AsyncRead for Stdio {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Unlike a dead socket's, this input would not end by itself.
        if self.output_failed {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        // Someone at a terminal expects the prompt back when the service hangs up.
        if self.output.is_none() && self.typed_by_hand {
            return Poll::Ready(Ok(()));
        }
        self.input.as_mut().poll_read(cx, buf)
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
        }
        self.output = None;
        Poll::Ready(Ok(rustix::stdio::dup2_stdout(std::fs::File::create("/dev/null")?)?))
    }
}

/// The blocking mode is shared with our parent, so it is followed and never changed.
fn if_nonblocking<T>(fd: &OwnedFd, register: fn(OwnedFd) -> io::Result<T>) -> Option<T> {
    fcntl_getfl(fd).ok().filter(|flags| flags.contains(OFlags::NONBLOCK))?;
    fd.try_clone().and_then(register).ok()
}
