//! What carries a tunnel to the peer: one channel, or as many as it takes.

use std::task::{Context, Poll};
use std::{io, pin::Pin, time::Duration};

use tokio::io::AsyncRead;

use crate::io::link::{Farewell, Link};
use crate::io::net::Health;
use crate::io::resumable::{Resumable, Resumption};
use crate::protocol::record::ChannelError;
use crate::protocol::timers::LINGER;
use crate::protocol::wire::Status;

pub enum Carrier {
    Plain(Link),
    Resumable(Box<Resumable>),
}

/// Gives what a link does, or else what a resumable stream does.
macro_rules! either {
    ($carrier:expr, $link:pat => $plain:expr, $stream:pat => $resumable:expr) => {
        match $carrier {
            Carrier::Plain($link) => $plain,
            Carrier::Resumable($stream) => $resumable,
        }
    };
}

impl Carrier {
    /// `early` is the data that has been sent on `link` already.
    pub fn new(link: Link, resumption: Option<Box<Resumption>>, early: &[u8]) -> Self {
        match resumption {
            Some(resumption) => Self::Resumable(Resumable::new(link, *resumption, early).into()),
            None => Self::Plain(link),
        }
    }

    /// After a clean end, gives the channel if it can carry another stream.
    pub async fn recycle(
        &mut self,
        patience: Duration,
        unwanted: impl Future<Output = ()>,
    ) -> Option<Link> {
        let (mut link, is_first) = self.take_link()?;
        if !link.recycle(patience, unwanted).await {
            return None;
        }
        if !is_first {
            // Whatever looked after its handshake has gone.
            Box::pin(link.retire()).await;
            return None;
        }
        Some(link)
    }

    /// After a clean end, closes the channel.
    pub async fn close(&mut self, patience: Duration) {
        if let Some((mut link, _)) = self.take_link() {
            link.close(patience).await;
        }
    }

    pub async fn fail(mut self, status: Status) {
        self.leave(Some(status), Farewell::Within(LINGER)).await;
    }

    pub async fn leave(&mut self, status: Option<Status>, farewell: Farewell) {
        either!(self, link => link.leave(status, farewell).await, stream => stream.leave(status, farewell).await);
    }

    fn take_link(&mut self) -> Option<(Link, bool)> {
        either!(self, link => Some((link.take(ChannelError::Closed), true)), stream => stream.take_link())
    }

    pub(super) fn set_dead_peer_timeout(&mut self, patience: Duration) {
        either!(self, link => link.set_dead_peer_timeout(patience), _ => {});
    }

    pub(super) fn tend(&mut self, cx: &mut Context<'_>) {
        either!(self, _ => {}, stream => stream.tend(cx));
    }

    pub(super) fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], ChannelError>> {
        either!(self, link => link.poll_data(cx), stream => stream.poll_data())
    }

    pub(super) fn consume(&mut self, len: usize) {
        either!(self, link => link.consume(len), stream => stream.consume(len));
    }

    pub(super) fn poll_failure(&mut self, cx: &mut Context<'_>) -> Poll<ChannelError> {
        either!(self, link => link.poll_failure(cx), stream => stream.poll_failure())
    }

    /// Resolves when more can be queued.
    pub(super) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        either!(self, link => link.poll_send(cx), stream => stream.poll_room())
    }

    pub(super) fn poll_queue_from(
        &mut self,
        cx: &mut Context<'_>,
        source: Pin<&mut impl AsyncRead>,
    ) -> Result<Poll<io::Result<usize>>, ChannelError> {
        either!(self, link => link.poll_queue_from(cx, source), stream => Ok(stream.poll_queue_from(cx, source)))
    }

    /// `is_last` is whether the other direction has ended cleanly.
    pub(super) fn poll_end(
        &mut self,
        cx: &mut Context<'_>,
        is_last: bool,
    ) -> Poll<Result<(), ChannelError>> {
        either!(self, link => if is_last { link.poll_last_end(cx) } else { link.poll_end(cx) }, stream => {
            stream.end();
            Poll::Ready(Ok(()))
        })
    }

    pub(super) fn has_sent_end(&self) -> bool {
        either!(self, link => link.has_sent_end(), stream => stream.has_ended())
    }

    /// Once both directions have ended here, resolves when the tunnel can no longer fail.
    pub(super) fn poll_finished(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        either!(self, _ => Poll::Ready(Ok(())), stream => stream.poll_finished(cx))
    }

    pub(super) fn backlog(&self) -> [bool; 2] {
        either!(self, link => link.backlog(), stream => stream.backlog())
    }

    pub(super) fn known_failure(&self) -> Option<ChannelError> {
        either!(self, link => link.known_failure(), stream => stream.failure())
    }

    pub(super) fn examine(&mut self) -> Health {
        either!(self, link => link.examine(), stream => stream.examine())
    }

    pub(super) fn set_reader_is_slow(&mut self, sips: bool) {
        either!(self, link => link.set_reader_is_slow(sips), _ => {});
    }
}

impl From<Link> for Carrier {
    fn from(link: Link) -> Self {
        Self::Plain(link)
    }
}
