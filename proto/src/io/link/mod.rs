//! An encrypted byte stream over any transport.

mod buffer;
mod inbox;
mod outbox;
mod transport;

use std::task::{Context, Poll, ready};
use std::{fmt, future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout};

use self::inbox::Inbox;
pub use self::inbox::{EMPTY_RECORDS_PER_SECOND, FREE_EMPTY_RECORDS};
use self::outbox::{Caller, Outbox};
pub use self::transport::{Farewell, Transport};
use super::net::Health;
use crate::protocol::record::{self, ChannelError, Opener, Record, Sealer};
use crate::protocol::schedule::Secret;
use crate::protocol::timers::{HALF_CLOSE, LINGER};
use crate::protocol::wire::{Code, ControlBody, Status};

/// A channel as our own crates see it: with its requests and failures, as well as its data.
pub struct Link {
    /// `None` once the channel has been closed. Boxed, since each future that a link is passed
    /// through keeps room for it.
    parts: Option<Box<Parts>>,
    failure: Option<ChannelError>,
    /// A request has been sent, and data may not arrive before its answer.
    awaiting_answer: bool,
}

struct Parts {
    transport: Transport,
    inbox: Inbox,
    outbox: Outbox,
}

impl Parts {
    fn is_complete(&self) -> bool {
        self.inbox.has_ended() && self.outbox.has_ended() && self.outbox.is_sent()
    }
}

impl Link {
    pub async fn send(&mut self, body: ControlBody) -> Result<(), ChannelError> {
        self.send_record(record::CONTROL, &record::encode_control(body)).await
    }

    pub async fn send_ok(&mut self) -> Result<(), ChannelError> {
        self.send(ControlBody::Status(Status::ok())).await
    }

    pub async fn send_keepalive(&mut self) -> Result<(), ChannelError> {
        self.send_record(record::KEEPALIVE, &[]).await
    }

    /// Sends a message that the peer must answer. Data may follow at once, since reads look for
    /// the answer first.
    pub async fn request(&mut self, body: ControlBody) -> Result<(), ChannelError> {
        self.awaiting_answer = true;
        match self.send(body).await {
            // The peer may have said why before it closed, and the next read will tell.
            Err(ChannelError::Transport(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Waits for the peer's OK.
    pub async fn answer(&mut self) -> Result<(), ChannelError> {
        let ControlBody::Status(_) = self.receive().await? else { return Err(self.out_of_place()) };
        self.awaiting_answer = false;
        Ok(())
    }

    /// Waits for a control message, where data and an end are out of place.
    pub async fn receive(&mut self) -> Result<ControlBody, ChannelError> {
        loop {
            if let Some(body) = poll_fn(|cx| self.poll_control(cx)).await? {
                return Ok(body);
            }
        }
    }

    /// Like `receive`, but gives `None` for a keepalive or an update.
    pub fn poll_control(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<ControlBody>, ChannelError>> {
        Poll::Ready(match ready!(self.poll_record(cx))? {
            Record::Control(body) => Ok(Some(body)),
            Record::Keepalive | Record::Update => Ok(None),
            Record::Data(_) | Record::End => Err(self.out_of_place()),
        })
    }

    /// Watches a channel on which nothing but a failure may arrive.
    pub fn poll_failure(&mut self, cx: &mut Context<'_>) -> Poll<ChannelError> {
        loop {
            match ready!(self.poll_control(cx)) {
                Ok(None) => {}
                Ok(Some(_)) => return Poll::Ready(self.out_of_place()),
                Err(error) => return Poll::Ready(error),
            }
        }
    }

    /// Resolves if the peer leaves while we work on his request. Behind his data, that cannot be seen.
    pub async fn departure(&mut self) -> ChannelError {
        poll_fn(|cx| match ready!(self.poll_data(cx)) {
            Ok([]) => self.poll_failure(cx),
            Ok(_) => Poll::Pending,
            Err(error) => Poll::Ready(error),
        })
        .await
    }

    /// How long the peer's host may leave us unanswered.
    pub fn set_patience(&mut self, patience: Duration) {
        if let Some(socket) = self.parts.as_mut().and_then(|parts| parts.transport.socket()) {
            socket.set_patience(patience);
        }
    }

    /// Exchanges ends on a channel that carries no data.
    pub async fn finish(mut self) {
        let started = Instant::now();
        if let Err(status) =
            self.wind_down(LINGER, Status::new(Code::Invalid, "expected an end record")).await
        {
            self.leave(status, Farewell::Within(LINGER.saturating_sub(started.elapsed()))).await;
        }
    }

    /// Closes a channel that its application is done with, and loses none of what was written.
    /// `patience` is for a peer who neither reads the rest nor ends his own side.
    pub async fn close(&mut self, patience: Duration) {
        let dropped = Status::new(Code::Failed, "the application dropped the channel");
        let ended = match &self.failure {
            Some(error) => Err(error.status()),
            None if self.parts.as_ref().is_some_and(|parts| parts.outbox.has_ended()) => {
                self.wind_down(patience, dropped).await
            }
            None => Err(Some(dropped)),
        };
        if let Err(status) = ended {
            return self.leave(status, Farewell::Patient).await;
        }
        // Once the socket is closed, the kernel would not wait long for a paused reader.
        if let Some(Parts { transport: Transport::Socket(mut socket), .. }) =
            self.parts.take().map(|parts| *parts)
        {
            socket.catch_up(|health| health.has_unsent, patience).await;
        }
    }

    /// Fails the channel. With a status, it sends that and lingers; with none, it just closes.
    pub async fn fail(mut self, status: Option<Status>) {
        self.leave(status, Farewell::Within(LINGER)).await;
    }

    pub async fn leave(&mut self, status: Option<Status>, farewell: Farewell) {
        let told_by_peer = matches!(self.failure, Some(ChannelError::Peer(_)));
        if let Some(Parts { transport, outbox, inbox }) = self.parts.take().map(|parts| *parts)
            && status.is_some()
            && !told_by_peer
        {
            drop(inbox);
            transport.linger(&outbox.into_last_bytes(status), farewell).await;
        }
    }

    /// Moves the channel out, and leaves `error` for whoever still holds this one.
    pub(crate) fn take(&mut self, error: ChannelError) -> Self {
        std::mem::replace(self, Self { parts: None, failure: Some(error), awaiting_answer: false })
    }

    /// Whether bytes are waiting for the application, and whether some are waiting for the peer.
    pub(crate) fn backlog(&self) -> [bool; 2] {
        let backlog = |parts: &Parts| [!parts.inbox.data().is_empty(), !parts.outbox.is_sent()];
        self.parts.as_deref().map(backlog).unwrap_or_default()
    }

    /// A failure that has arrived, though data before it may not have been taken yet.
    pub(crate) fn known_failure(&self) -> Option<ChannelError> {
        self.failure.as_ref().or_else(|| self.parts.as_ref()?.inbox.failure()).cloned()
    }

    pub(crate) fn examine(&mut self) -> Health {
        self.parts
            .as_mut()
            .and_then(|parts| Some(parts.transport.socket()?.examine()))
            .unwrap_or_default()
    }

    pub(crate) fn set_sipping(&mut self, sips: bool) {
        if let Some(parts) = &mut self.parts {
            parts.inbox.sips = sips;
            parts.transport.socket().into_iter().for_each(|socket| socket.set_sipping(sips));
        }
    }

    pub(crate) fn new(
        transport: Transport,
        sending: Secret,
        receiving: Secret,
        early: &[u8],
    ) -> Result<Self, ChannelError> {
        let inbox = Inbox::new(Opener::new(receiving)?, early)?;
        let parts = Parts { transport, inbox, outbox: Outbox::new(Sealer::new(sending)?) };
        Ok(Self { parts: Some(parts.into()), failure: None, awaiting_answer: false })
    }

    pub(crate) fn is_awaiting_answer(&self) -> bool {
        self.awaiting_answer
    }

    /// The next opened data, which stays until it is consumed. It is empty at the peer's end.
    pub(crate) fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], ChannelError>> {
        while !self.parts()?.inbox.has_ended() {
            match ready!(self.poll_record(cx))? {
                Record::Keepalive | Record::Update => {}
                Record::Control(ControlBody::Status(_)) if self.awaiting_answer => {
                    self.awaiting_answer = false
                }
                Record::Data(_) | Record::End if !self.awaiting_answer => break,
                _ => return Poll::Ready(Err(self.out_of_place())),
            }
        }
        Poll::Ready(Ok(self.parts()?.inbox.data()))
    }

    pub(crate) fn consume(&mut self, len: usize) {
        if let Some(parts) = &mut self.parts {
            parts.inbox.consume(len);
        }
    }

    /// Queues data from one read of `source`. `poll_send` must have finished first.
    pub(crate) fn poll_queue_from(
        &mut self,
        cx: &mut Context<'_>,
        source: Pin<&mut impl AsyncRead>,
    ) -> Result<Poll<io::Result<usize>>, ChannelError> {
        self.parts()?.outbox.poll_push_from(cx, source)
    }

    pub(crate) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        let parts = self.parts()?;
        parts.outbox.poll_send(cx, parts.transport.io(), Caller::Writer)
    }

    /// Sends the end record. TCP stays open both ways, because a failure may still follow.
    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        let outbox = &mut self.parts()?.outbox;
        if !outbox.has_ended() {
            outbox.push(record::END, &[])?;
        }
        self.poll_send(cx)
    }

    /// Sends our end, and waits up to `patience` for the peer's. Data, or no end, draws `otherwise`.
    async fn wind_down(
        &mut self,
        patience: Duration,
        otherwise: Status,
    ) -> Result<(), Option<Status>> {
        let ending = async {
            poll_fn(|cx| self.poll_end(cx)).await?;
            poll_fn(|cx| self.poll_data(cx).map_ok(<[u8]>::is_empty)).await
        };
        match timeout(patience, ending).await {
            Ok(Ok(true)) => Ok(()),
            Ok(Err(error)) => Err(error.status()),
            _ => Err(Some(otherwise)),
        }
    }

    async fn send_record(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        poll_fn(|cx| self.poll_send(cx)).await?;
        self.parts()?.outbox.push(kind, payload)?;
        poll_fn(|cx| self.poll_send(cx)).await
    }

    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Result<Record, ChannelError>> {
        let parts = self.parts()?;
        // The peer may be waiting for our bytes before it sends any. A write error keeps for the writer.
        let _ = parts.outbox.poll_send(cx, parts.transport.io(), Caller::Reader);
        if parts.is_complete() {
            // TCP's end is no error now, and nothing else can come.
            return Poll::Pending;
        }
        let record = ready!(parts.inbox.poll_record(cx, parts.transport.io()));
        Poll::Ready(record.inspect_err(|error| self.failure = Some(error.clone())))
    }

    fn out_of_place(&mut self) -> ChannelError {
        self.failure.insert(ChannelError::OUT_OF_PLACE).clone()
    }

    fn parts(&mut self) -> Result<&mut Parts, ChannelError> {
        match &self.failure {
            Some(error) => Err(error.clone()),
            None => self.parts.as_deref_mut().ok_or(ChannelError::Closed),
        }
    }

    #[cfg(test)]
    pub(crate) fn sealer(&mut self) -> &mut Sealer {
        &mut self.parts.as_mut().unwrap().outbox.sealer
    }

    #[cfg(test)]
    pub(crate) fn holds_buffers(&self) -> bool {
        let parts = self.parts.as_ref().unwrap();
        parts.inbox.buffer.holds_memory() || parts.outbox.buffer.holds_memory()
    }
}

impl AsyncRead for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let data = ready!(self.poll_data(cx))?;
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
        ready!(self.poll_send(cx))?;
        let accepted = self.poll_queue_from(cx, Pin::new(&mut &*buf))?;
        // The bytes are ours now, whether or not the transport can take them yet.
        let _ = self.poll_send(cx)?;
        accepted
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(cx).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_end(cx).map_err(Into::into)
    }
}

impl Drop for Link {
    /// Closing TCP at once could reset it and destroy bytes in flight, so an unfinished channel is
    /// wound down in the background.
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let is_complete = self.parts.as_deref().is_none_or(Parts::is_complete);
        if is_complete && !self.examine().has_unsent {
            return;
        }
        let (parts, failure) = (self.parts.take(), self.failure.take());
        let awaiting_answer = self.awaiting_answer;
        runtime.spawn(async move {
            // Made in here, so that a task that never runs drops plain `Parts`.
            Self { parts, failure, awaiting_answer }.close(HALF_CLOSE).await;
        });
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("failure", &self.failure).finish_non_exhaustive()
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
