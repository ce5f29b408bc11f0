//! `tercet pipe`: one channel, joined to standard input and output.

use std::{
    io::{self, IsTerminal},
    os::fd::AsFd,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tercet_proto::{Name, os::process::LAST_WORDS, relay::Relay};
use tokio::{
    fs::File,
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::timeout,
};

use crate::{Client, error::Asked};

pub async fn run(
    client: &Client,
    service: &Name,
    half_close_timeout: Duration,
) -> anyhow::Result<()> {
    let mut stdio = Stdio::new()?;
    let mut channel = client.connect_eagerly(service).await?;
    let Err(error) =
        Relay { half_close_timeout, counters: None }.run(&mut channel, &mut stdio).await
    else {
        return Ok(());
    };
    let _ = timeout(LAST_WORDS, channel.fail(error.status())).await;
    Err(client.explain().relay(&error, Asked::Connect(service)).into())
}

/// Copies of the descriptors, because the standard library's stdout buffers by lines and cannot close.
struct Stdio {
    input: File,
    /// `None` once it is closed.
    output: Option<File>,
    output_failed: bool,
    typed_by_hand: bool,
}

impl Stdio {
    fn new() -> io::Result<Self> {
        let copy =
            |fd: &dyn AsFd| fd.as_fd().try_clone_to_owned().map(|fd| File::from_std(fd.into()));
        Ok(Self {
            input: copy(&io::stdin())?,
            output: Some(copy(&io::stdout())?),
            output_failed: false,
            typed_by_hand: io::stdin().is_terminal(),
        })
    }

    fn with_output<T>(
        &mut self,
        act: impl FnOnce(Pin<&mut File>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let output = self.output.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        Poll::Ready(ready!(act(Pin::new(output))).inspect_err(|_| self.output_failed = true))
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
        Pin::new(&mut self.input).poll_read(cx, buf)
    }
}

impl AsyncWrite for Stdio {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with_output(|output| output.poll_write(cx, buf))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_output(|output| output.poll_flush(cx))
    }

    /// Really closes standard output, so that its reader sees the end while input still flows.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        // It may be the same socket as standard input, which closing alone would leave open.
        let _ = rustix::net::shutdown(io::stdout(), rustix::net::Shutdown::Write);
        self.output = None;
        Poll::Ready(Ok(rustix::stdio::dup2_stdout(std::fs::File::create("/dev/null")?)?))
    }
}
