//! The ways in which a link's stream, or the link itself, comes to an end.
//!
//! | the stream | the channel is kept if it can be | the channel is closed |
//! |---|---|---|
//! | has ended cleanly | `recycle` | `shut` |
//! | has failed, or is refused | `abandon_stream` | `fail`, or `leave` with a limit of one's own |
//! | has not begun | | `retire` |

use std::task::{Context, Poll, Waker};
use std::{future::poll_fn, time::Duration};

use tokio::time::{Instant, timeout};

use super::Link;
use super::transport::{Linger, Transport};
use crate::protocol::connection::{Connection, State};
use crate::protocol::record::ChannelError;
use crate::protocol::timers::{HALF_CLOSE, LINGER, RESET_REPLY, STALL};
use crate::protocol::wire::{Code, Status};

impl Link {
    /// Exchanges ends on a channel that carries no data.
    pub async fn exchange_ends(mut self) {
        let started = Instant::now();
        let otherwise = Status::new(Code::Invalid, "expected an end record");
        if let Err(status) = self.wind_down(LINGER, otherwise).await {
            self.leave(status, Linger::Within(LINGER.saturating_sub(started.elapsed()))).await;
        }
    }

    /// Closes a channel that its application is done with, and loses none of what was written.
    /// `patience` is for a peer that neither reads the rest nor ends its own side.
    pub async fn shut(&mut self, patience: Duration) {
        if let Err(status) = self.end_stream(patience).await {
            return Box::pin(self.leave(status, Linger::WhileMoving)).await;
        }
        // The answer to a flight would meet a closed socket, whose reset could destroy data.
        if self.is_renewing() {
            self.exchange_done(patience).await;
        }
        self.let_go(patience).await;
    }

    /// Like `shut`, but keeps the channel, and says so, if it can carry another stream. Once it is
    /// `unwanted`, it no longer waits for the peer's application.
    pub async fn recycle(
        &mut self,
        patience: Duration,
        unwanted: impl Future<Output = ()>,
    ) -> bool {
        if let Err(status) = self.end_stream(patience).await {
            Box::pin(self.abandon_stream(status)).await;
            return self.is_idle();
        }
        if self.has_streams() {
            tokio::select! {
                biased;
                () = self.exchange_done(patience) => if self.make_idle() { return true },
                () = unwanted => {}
            }
            // Once the client has our done it may send its next request, so it must be told that we have gone.
            self.abort(Status::new(Code::Expired, ""));
        }
        Box::pin(self.let_go(patience)).await;
        false
    }

    /// Aborts or refuses the stream with `status`, or replies to the peer's reset. The channel is
    /// then idle, or else it is closed once the application's last bytes have gone.
    pub async fn abandon_stream(&mut self, status: Option<Status>) {
        // A reset would wait behind unsent data, where the end of the connection would be seen.
        let is_clear = !self.is_blocked() && !self.examine().has_unsent;
        match (self.state(), status.clone()) {
            (State::ResetReceived(_), _) if is_clear => self.finish(),
            (_, Some(status)) if is_clear || self.may_be_resumed() => self.reset(status),
            _ => {}
        }
        while self.may_be_resumed()
            && timeout(STALL, self.until(|it| ready_if(!it.may_be_resumed()))).await.is_err()
            && self.examine().has_moved
        {}
        let replied = self.until(|it| ready_if(!matches!(it.state(), State::ResetSent { .. })));
        let _ = timeout(RESET_REPLY, replied).await;
        if !self.make_idle() {
            self.leave(status, Linger::WhileMoving).await;
        }
    }

    /// Fails the channel. With a status, it sends that and lingers; with none, it just closes.
    pub async fn fail(mut self, status: Option<Status>) {
        self.leave(status, Linger::Within(LINGER)).await;
    }

    /// Gives up a channel that is carrying nothing. If the peer has broken a rule, it is told which.
    pub async fn retire(self) {
        let status = self.error().and_then(|error| error.status());
        self.fail(status.or_else(|| Some(Status::new(Code::Expired, "")))).await;
    }

    pub async fn leave(&mut self, status: Option<Status>, linger: Linger) {
        if let Some((transport, last_bytes)) = self.take_transport(status) {
            transport.linger(&last_bytes, linger).await;
        }
    }

    /// The transport, with the bytes that are still owed on it, unless the peer is owed nothing.
    fn take_transport(&mut self, status: Option<Status>) -> Option<(Transport, Vec<u8>)> {
        status.into_iter().for_each(|status| self.abort(status));
        self.driver.resumption = None;
        let is_owed = matches!(self.error(), Some(ChannelError::Aborted(_)));
        let transport = self.driver.transport.take().filter(|_| is_owed)?;
        Some((transport, self.take_last_bytes()))
    }

    fn make_idle(&mut self) -> bool {
        self.driver.resumption = None;
        self.set_reader_is_slow(false);
        self.next_stream()
    }

    /// Completes the stream if the application has ended its side, or gives the status to fail it with.
    async fn end_stream(&mut self, patience: Duration) -> Result<(), Option<Status>> {
        match self.error() {
            _ if self.is_complete() => Ok(()),
            Some(error) => Err(error.status()),
            None if self.is_closed() => Box::pin(self.wind_down(patience, dropped())).await,
            None => Err(Some(dropped())),
        }
    }

    /// Sends our end, and waits up to `patience` for the peer's. Data, or no end, draws `otherwise`.
    async fn wind_down(
        &mut self,
        patience: Duration,
        otherwise: Status,
    ) -> Result<(), Option<Status>> {
        self.close();
        let ending = async {
            poll_fn(|cx| self.poll_writable(cx)).await?;
            self.until(|it| it.read().map_ok(<[u8]>::is_empty)).await
        };
        match timeout(patience, ending).await {
            Ok(Ok(true)) => Ok(()),
            Ok(Err(error)) => Err(error.status()),
            _ => Err(Some(otherwise)),
        }
    }

    /// The peer is done only when its application has had everything, which may take a while.
    async fn exchange_done(&mut self, patience: Duration) {
        self.finish();
        let is_over = |it: &mut Connection| ready_if(!it.state().is_live());
        while timeout(patience, self.until(is_over)).await.is_err() && self.examine().has_moved {}
    }

    /// Once the socket is closed, the kernel would not wait long for a paused reader.
    async fn let_go(&mut self, patience: Duration) {
        let _ = timeout(LINGER, poll_fn(|cx| self.poll_transmit(cx))).await;
        if let Some(Transport::Socket(mut socket)) = self.driver.transport.take() {
            socket.catch_up(|health| health.has_unsent, patience).await;
        }
    }
}

impl Drop for Link {
    /// Closing TCP at once could reset it and destroy bytes in flight, so that is done in the background.
    fn drop(&mut self) {
        if self.may_be_resumed() && self.error().is_none() {
            return self.driver.transport.take().map_or((), Transport::reset);
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if self.is_complete() {
            if let Some(Transport::Socket(mut socket)) = self.driver.transport.take()
                && socket.examine().has_unsent
            {
                runtime.spawn(async move { socket.catch_up(|it| it.has_unsent, HALF_CLOSE).await });
            }
            return;
        }
        // The status of a failure should get out, even if the program is about to exit.
        if let Some(status) = self.error().and_then(|error| error.status()) {
            self.abort(status);
            let _ = self.poll_transmit(&mut Context::from_waker(Waker::noop()));
        }
        let status = self.error().is_none().then(dropped);
        if let Some((transport, last_bytes)) = self.take_transport(status) {
            runtime.spawn(async move { transport.linger(&last_bytes, Linger::WhileMoving).await });
        }
    }
}

fn dropped() -> Status {
    Status::new(Code::Failed, "the application dropped the channel")
}

fn ready_if(is_ready: bool) -> Poll<()> {
    if is_ready { Poll::Ready(()) } else { Poll::Pending }
}
