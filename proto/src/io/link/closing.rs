//! The ways in which a link's stream, or the link itself, comes to an end.

use std::task::{Context, Poll, ready};
use std::{future::poll_fn, time::Duration};

use tokio::time::{Instant, timeout};

use super::Link;
use super::parts::Parts;
use super::transport::{Farewell, Transport};
use crate::protocol::record::{ChannelError, Record};
use crate::protocol::timers::{HALF_CLOSE, LINGER};
use crate::protocol::wire::{Code, Status};

impl Link {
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
        if self.end_stream(patience).await {
            // The answer to a flight would meet a closed socket, whose reset could destroy data.
            if self.parts().ok().and_then(Parts::renewer).is_some_and(|it| it.is_under_way()) {
                self.exchange_done(patience).await;
            }
            self.let_go(patience).await;
        }
    }

    /// Like `close`, but keeps the channel, and says so, if it can carry another stream. Once it is
    /// `unwanted`, it no longer waits for the peer's application.
    pub async fn recycle(
        &mut self,
        patience: Duration,
        unwanted: impl Future<Output = ()>,
    ) -> bool {
        if !self.end_stream(patience).await {
            return false;
        }
        if self.has_streams() {
            tokio::select! {
                biased;
                is_idle = self.exchange_done(patience) => if is_idle { return true },
                () = unwanted => {}
            }
            // He may take our done for leave to send a request.
            self.parts
                .iter_mut()
                .for_each(|parts| parts.outbox.push_failure(Status::new(Code::Expired, "")));
            let _ = timeout(LINGER, poll_fn(|cx| self.poll_send(cx))).await;
        }
        Box::pin(self.let_go(patience)).await;
        false
    }

    /// Fails the channel. With a status, it sends that and lingers; with none, it just closes.
    pub async fn fail(mut self, status: Option<Status>) {
        self.leave(status, Farewell::Within(LINGER)).await;
    }

    /// Gives up a channel that is carrying nothing.
    pub async fn retire(self) {
        self.fail(Some(Status::new(Code::Expired, ""))).await;
    }

    pub async fn leave(&mut self, status: Option<Status>, farewell: Farewell) {
        let told_by_peer = matches!(self.failure, Some(ChannelError::Peer(_)));
        if let Some(Parts { transport, outbox, inbox, .. }) = self.parts.take().map(|parts| *parts)
            && status.is_some()
            && !told_by_peer
        {
            drop(inbox);
            transport.linger(&outbox.into_last_bytes(status), farewell).await;
        }
    }

    /// Whether dropping it resets the connection and says nothing, so that its stream can be resumed.
    pub fn drop_silently(&mut self, is_silent: bool) {
        self.is_silent = is_silent;
    }

    /// Says whether the stream is complete. If it is not, the channel has been failed.
    async fn end_stream(&mut self, patience: Duration) -> bool {
        let dropped = || Status::new(Code::Failed, "the application dropped the channel");
        let ended = match self.failure.as_ref().map(ChannelError::status) {
            Some(status) => Err(status),
            None if self.is_complete() => Ok(()),
            None if self.has_sent_end() => Box::pin(self.wind_down(patience, dropped())).await,
            None => Err(Some(dropped())),
        };
        let Err(status) = ended else { return true };
        Box::pin(self.leave(status, Farewell::Patient)).await;
        false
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

    /// The peer is done only when his application has had everything, which may take a while.
    async fn exchange_done(&mut self, patience: Duration) -> bool {
        loop {
            match timeout(patience, poll_fn(|cx| self.poll_turn_over(cx))).await {
                Ok(outcome) => return outcome.is_ok(),
                Err(_) if self.examine().has_moved => {}
                Err(_) => return false,
            }
        }
    }

    fn poll_turn_over(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        let parts = self.parts()?;
        // Alice has nothing to do until Bob's next request.
        let is_awaited = !parts.renewer().is_some_and(|it| it.is_bobs());
        parts.say_done(is_awaited)?;
        ready!(self.poll_send(cx))?;
        while !self.parts()?.turn_over() {
            if !matches!(ready!(self.poll_any_record(cx))?, Record::Keepalive | Record::Done) {
                return Poll::Ready(Err(self.out_of_place()));
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Once the socket is closed, the kernel would not wait long for a paused reader.
    async fn let_go(&mut self, patience: Duration) {
        if let Some(Parts { transport: Transport::Socket(mut socket), .. }) =
            self.parts.take().map(|parts| *parts)
        {
            socket.catch_up(|health| health.has_unsent, patience).await;
        }
    }
}

impl Drop for Link {
    /// Closing TCP at once could reset it and destroy bytes in flight, so an unfinished channel is
    /// wound down in the background.
    fn drop(&mut self) {
        let Some(parts) = &mut self.parts else { return };
        if self.is_silent {
            return parts.transport.socket().map_or((), |socket| socket.reset_on_drop(true));
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if parts.is_complete() && !self.examine().has_unsent {
            return;
        }
        let (parts, failure) = (self.parts.take(), self.failure.take());
        runtime.spawn(async move {
            // Made in here, so that a task that never runs drops plain `Parts`.
            Self { parts, failure, is_silent: false }.close(HALF_CLOSE).await;
        });
    }
}
