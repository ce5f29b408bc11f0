//! What a link runs over, and how it is left after a failure.

use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;
use tokio::time::{Instant, timeout_at};

use crate::io::net::{POLL_INTERVAL, Socket};
use crate::protocol::timers::{LINGER, STALL};

pub trait Io: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Io for T {}

pub enum Transport {
    Socket(Socket),
    /// A library user's own, of which we know only its reads and writes.
    Other(Pin<Box<dyn Io>>),
}

/// How long the peer gets to take our last bytes.
#[derive(Clone, Copy, PartialEq)]
pub enum Farewell {
    Within(Duration),
    /// They are an application's, and are waited for as long as they move.
    Patient,
}

impl Transport {
    pub fn other(io: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        Self::Other(Box::pin(io))
    }

    pub fn io(&mut self) -> Pin<&mut dyn Io> {
        match self {
            Self::Socket(socket) => Pin::<&mut Socket>::new(socket),
            Self::Other(io) => io.as_mut(),
        }
    }

    pub fn socket(&mut self) -> Option<&mut Socket> {
        if let Self::Socket(socket) = self { Some(socket) } else { None }
    }

    /// Sends the last bytes, shuts the write side, and discards input until the peer closes.
    /// Closing with input unread would reset the connection, which can destroy those bytes.
    pub async fn linger(mut self, last_bytes: &[u8], farewell: Farewell) {
        let mut leaving = Leaving { unwritten: last_bytes, is_shut: false, has_heard_end: false };
        let (mut last_moved, mut last_behind) = (Instant::now(), Instant::now());
        let mut deadline =
            last_moved + if let Farewell::Within(limit) = farewell { limit } else { LINGER };
        let mut resets = false;
        loop {
            let unwritten = leaving.unwritten.len();
            let next_look = deadline.min(Instant::now() + POLL_INTERVAL);
            if timeout_at(next_look, poll_fn(|cx| leaving.poll(cx, self.io()))).await.is_ok() {
                return self
                    .socket()
                    .filter(|_| resets)
                    .map_or((), |socket| socket.reset_on_drop(false));
            }
            let (now, health) =
                (Instant::now(), self.socket().map(Socket::examine).unwrap_or_default());
            // A blocked peer would not see an end that waits behind our data, but he sees a reset.
            resets = health.has_unsent || !leaving.is_shut;
            self.socket().into_iter().for_each(|socket| socket.reset_on_drop(resets));
            if farewell == Farewell::Patient {
                if health.has_moved || leaving.unwritten.len() < unwritten {
                    last_moved = now;
                }
                if resets || health.has_outstanding {
                    last_behind = now;
                }
                deadline = (last_moved + STALL).min(last_behind + LINGER);
            }
            if now >= deadline {
                return;
            }
        }
    }
}

struct Leaving<'a> {
    unwritten: &'a [u8],
    is_shut: bool,
    has_heard_end: bool,
}

impl Leaving<'_> {
    /// Both at once, or two ends that fail together could each wait for the other to read.
    fn poll(&mut self, cx: &mut Context<'_>, mut io: Pin<&mut dyn Io>) -> Poll<()> {
        self.is_shut = self.is_shut || self.poll_send(cx, io.as_mut()).is_ready();
        let mut scratch = [0; 4096];
        while !self.has_heard_end {
            ready!(coop::poll_proceed(cx)).made_progress();
            let mut scratch = ReadBuf::new(&mut scratch);
            let read = ready!(io.as_mut().poll_read(cx, &mut scratch));
            self.has_heard_end = read.is_err() || scratch.filled().is_empty();
        }
        if self.is_shut { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut dyn Io>,
    ) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            let len = ready!(io.as_mut().poll_write(cx, self.unwritten))?;
            self.unwritten =
                self.unwritten.get(len..).filter(|_| len > 0).ok_or(io::ErrorKind::WriteZero)?;
        }
        io.poll_shutdown(cx)
    }
}
