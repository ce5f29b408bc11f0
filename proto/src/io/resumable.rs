//! Drives a stream that outlives its channels.

use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::link::{Buffer, Farewell, Link, RECORDS_PER_WRITE};
use super::net::Health;
use crate::protocol::record::{ChannelError, MAX_DATA, Record};
use crate::protocol::stream::{Message, Stream, Terms, Verdict, WINDOW};
use crate::protocol::timers::STALL;
use crate::protocol::wire::{Code, Status};

const MAX_PIECE: usize = RECORDS_PER_WRITE * MAX_DATA;

/// A channel on which `Resume` has been answered, with the number of that attempt.
pub type Arrival = (u64, Link);
/// Gives a new channel, or the reason to stop waiting for one.
pub type Search = Pin<Box<dyn Future<Output = Result<Arrival, ChannelError>> + Send>>;

/// How a stream gets its next channel.
pub struct Resumption {
    pub wait: Duration,
    /// Alice's channels come unasked, and perhaps before she has missed the last.
    pub arrivals: Option<mpsc::Receiver<Arrival>>,
    /// Is told why a channel was lost.
    pub search: Box<dyn FnMut(&ChannelError) -> Search + Send>,
}

pub struct Resumable {
    stream: Stream,
    resumption: Resumption,
    began: Instant,
    link: Option<Link>,
    has_moved_channel: bool,
    search: Option<Search>,
    timer: Pin<Box<Sleep>>,
    /// It comes after the data that has arrived. FINISHED is a failure only if we are not.
    failure: Option<ChannelError>,
    acknowledged_at_last_look: u64,
}

impl Resumable {
    /// `early`, and perhaps the end, have been sent on `link` already.
    pub fn new(mut link: Link, resumption: Resumption, early: &[u8]) -> Self {
        let terms = Terms {
            is_alice: resumption.arrivals.is_some(),
            wait: resumption.wait,
            window: WINDOW,
        };
        link.drop_silently(true);
        let mut stream = Stream::new(terms, early, link.has_sent_end());
        // The link has read the peer's end already if that came during a slow dial.
        let failure = link.has_heard_end().then(|| stream.receive(Message::End).err()).flatten();
        Self {
            stream,
            resumption,
            began: Instant::now(),
            link: Some(link),
            has_moved_channel: false,
            search: None,
            timer: Box::pin(sleep(Duration::ZERO)),
            failure,
            acknowledged_at_last_look: 0,
        }
    }

    pub fn lose_channel(&mut self, cause: &ChannelError) {
        self.link = None;
        self.stream.lose_channel(self.began.elapsed());
        self.search = Some((self.resumption.search)(cause));
    }

    /// The channel on which it finished, and whether it began there too.
    pub(crate) fn take_link(&mut self) -> Option<(Link, bool)> {
        let mut link = self.link.take()?;
        link.drop_silently(false);
        Some((link, !self.has_moved_channel))
    }

    /// Fails the stream. An application's last bytes go first, on any channel, for as long as they move.
    pub(crate) async fn leave(&mut self, status: Option<Status>, farewell: Farewell) {
        while farewell == Farewell::Patient
            && timeout(STALL, poll_fn(|cx| self.poll_delivered(cx))).await.is_err()
            && self.examine().has_moved
        {}
        (self.search, self.resumption.arrivals) = (None, None);
        if let Some(mut link) = self.link.take() {
            link.leave(status, farewell).await;
        }
    }

    /// Discards what comes meanwhile, since the peer may be waiting in the same way.
    fn poll_delivered(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.tend(cx);
        while let Some([_, ..]) = self.stream.read() {
            self.stream.take(WINDOW);
            self.tend(cx);
        }
        if self.failure.is_some() || self.stream.is_delivered() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Does all that can be done now. It alone arranges for the task to be woken.
    pub(crate) fn tend(&mut self, cx: &mut Context<'_>) {
        while self.failure.is_none() && !self.stream.is_finished() {
            match self.step(cx) {
                Poll::Pending => return,
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(error @ (ChannelError::Cut | ChannelError::Transport(_)))) => {
                    self.lose_channel(&error)
                }
                Poll::Ready(Err(error)) => (self.failure, self.search) = (Some(error), None),
            }
        }
    }

    fn step(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        let now = self.began.elapsed();
        while let Poll::Ready((attempt, link)) = self.poll_arrival(cx)? {
            if self.stream.resume(attempt, now) {
                (self.link, self.search, self.has_moved_channel) = (Some(link), None, true);
            }
        }
        if let Some(link) = &mut self.link {
            // A failed write is left for the reads to explain, since a status may be waiting there.
            let mut has_heard = false;
            while let Poll::Ready(Ok(())) = link.poll_send(cx)
                && let Some(message) = self.stream.send(now, MAX_PIECE)
            {
                link.queue(message)?;
            }
            while !self.stream.is_finished()
                && let Poll::Ready(record) = link.poll_any_record(cx)?
            {
                has_heard = true;
                match record {
                    Record::Data(len) => {
                        self.stream.receive(Message::Data(link.data()))?;
                        link.consume(len);
                    }
                    Record::End => self.stream.receive(Message::End)?,
                    Record::Ack(count) => self.stream.receive(Message::Ack(count))?,
                    Record::Done => self.stream.receive(Message::Done)?,
                    Record::Keepalive => {}
                    _ => return Poll::Ready(Err(ChannelError::OUT_OF_PLACE)),
                }
            }
            if has_heard || self.stream.is_finished() {
                return Poll::Ready(Ok(()));
            }
            self.stream.heard(link.heard_at().map_or(Duration::ZERO, |at| at - self.began));
        }
        self.poll_clock(cx, now)
    }

    fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<Result<Arrival, ChannelError>> {
        if let Some(Poll::Ready(Some(arrival))) =
            self.resumption.arrivals.as_mut().map(|it| it.poll_recv(cx))
        {
            return Poll::Ready(Ok(arrival));
        }
        let found = ready!(self.search.as_mut().map_or(Poll::Pending, |it| it.as_mut().poll(cx)));
        self.search = None;
        Poll::Ready(found)
    }

    fn poll_clock(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
    ) -> Poll<Result<(), ChannelError>> {
        // A task that has used up its turn reads nothing, however much has come.
        drop(ready!(tokio::task::coop::poll_proceed(cx)));
        let due = match self.stream.judge(now) {
            Verdict::FineUntil(due) => self.began + due,
            Verdict::Silent => {
                return Poll::Ready(Err(ChannelError::Transport(io::ErrorKind::TimedOut)));
            }
            Verdict::Expired => {
                let cause = format!("no new channel came in {:?}", self.resumption.wait);
                return Poll::Ready(Err(ChannelError::Unresumed(cause)));
            }
        };
        if self.timer.deadline() != due {
            self.timer.as_mut().reset(due);
        }
        ready!(self.timer.as_mut().poll(cx));
        self.stream.tidy();
        Poll::Ready(Ok(()))
    }

    // The relay's side, which relies on `tend`.

    pub(crate) fn poll_data(&mut self) -> Poll<Result<&[u8], ChannelError>> {
        self.stream
            .read()
            .map_or_else(|| self.poll_failure().map(Err), |data| Poll::Ready(Ok(data)))
    }

    pub(crate) fn consume(&mut self, len: usize) {
        self.stream.take(len);
    }

    pub(crate) fn poll_failure(&self) -> Poll<ChannelError> {
        self.failure().map_or(Poll::Pending, Poll::Ready)
    }

    pub(crate) fn failure(&self) -> Option<ChannelError> {
        self.failure.clone()
    }

    pub(crate) fn poll_room(&self) -> Poll<Result<(), ChannelError>> {
        match self.poll_failure() {
            Poll::Pending if self.stream.room() > 0 => Poll::Ready(Ok(())),
            failure => failure.map(Err),
        }
    }

    pub(crate) fn poll_queue_from(
        &mut self,
        cx: &mut Context<'_>,
        source: Pin<&mut dyn AsyncRead>,
    ) -> Poll<io::Result<usize>> {
        let mut scratch = Buffer::default();
        let room = scratch.room().get_mut(..self.stream.room().min(MAX_PIECE)).unwrap_or_default();
        let mut room = ReadBuf::new(room);
        let outcome = source.poll_read(cx, &mut room).map_ok(|()| room.filled().len());
        self.stream.write(room.filled());
        scratch.commit(0);
        outcome
    }

    pub(crate) fn end(&mut self) {
        self.stream.end();
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.stream.has_ended()
    }

    /// Resolves once the peer's application has had everything too.
    pub(crate) fn poll_finished(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        self.stream.settle();
        self.tend(cx);
        match &self.failure {
            Some(ChannelError::Peer(status)) if status.code() == Code::Finished => {
                Poll::Ready(Ok(()))
            }
            None if self.stream.is_finished() => Poll::Ready(Ok(())),
            _ => self.poll_failure().map(Err),
        }
    }

    pub(crate) fn backlog(&self) -> [bool; 2] {
        let has_data = self.stream.read().is_some_and(|data| !data.is_empty());
        [
            has_data,
            self.stream.room() == 0 || self.stream.has_ended() && self.stream.room() < WINDOW,
        ]
    }

    pub(crate) fn examine(&mut self) -> Health {
        let before =
            std::mem::replace(&mut self.acknowledged_at_last_look, self.stream.acknowledged());
        Health { has_moved: before != self.acknowledged_at_last_look, ..Health::default() }
    }
}
