//! An application's side of a stream.

use std::task::Poll;

use super::Connection;
use super::buffer::{Buffer, MAX_WRITE};
use super::state::{Granted, Role, State};
use crate::protocol::record::{self, ChannelError, Record};
use crate::protocol::timers::COALESCING;
use crate::protocol::wire::Status;

impl Connection {
    /// The peer's next bytes, which stay until they are consumed. They are empty at its end. An
    /// error comes only after all the data before it.
    pub fn read(&mut self) -> Poll<Result<&[u8], ChannelError>> {
        if self.replay.is_none() && self.state.is_streaming() {
            if !self.inbox.data().is_empty() {
                return Poll::Ready(Ok(self.inbox.data()));
            }
            if let Some(Ok(Record::End)) = self.inbox.next {
                self.inbox.next = None;
                self.state = self.state.after_receiving_end().unwrap_or(State::Closed);
            }
        }
        let bytes = match (&self.replay, &self.state) {
            (Some(replay), _) => replay.read(),
            (_, State::Datagrams) => Some(self.inbox.data()).filter(|data| !data.is_empty()),
            (_, State::ReceiveClosed) => Some(&[][..]),
            (_, state) => (state.is_both_closed() || self.is_complete()).then_some(&[][..]),
        };
        bytes.map(Ok).or_else(|| self.error().map(Err)).map_or(Poll::Pending, Poll::Ready)
    }

    pub fn consume(&mut self, len: usize) {
        self.outbox.note_read(len);
        match &mut self.replay {
            Some(replay) => replay.consume(len),
            None => self.inbox.consume(len),
        }
    }

    /// Resolves when more can be written. Without a replay buffer, all earlier bytes have then gone.
    pub fn writable(&self) -> Poll<Result<(), ChannelError>> {
        let has_room = match (self.error(), &self.replay) {
            _ if self.is_complete() => true,
            (Some(error), _) => return Poll::Ready(Err(error)),
            (None, Some(replay)) => replay.room() > 0,
            (None, None) => {
                self.outbox.error.clone().map_or(Ok(()), Err)?;
                !self.outbox.is_due()
            }
        };
        if has_room { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Has `fill` write into the channel's own buffer, and seals the bytes that it says it wrote.
    /// The channel must be `writable`.
    pub fn write_with(
        &mut self,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> Result<(), ChannelError> {
        self.check_open()?;
        let Some(replay) = &mut self.replay else { return self.outbox.push_data_with(fill) };
        let mut scratch = Buffer::default();
        let room = scratch.room().get_mut(..replay.room().min(MAX_WRITE)).unwrap_or_default();
        let len = fill(room);
        replay.write(room.get(..len).unwrap_or_default());
        scratch.commit(0);
        Ok(())
    }

    /// Queues a few bytes of a stream that has no replay buffer, whether or not it is `writable`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), ChannelError> {
        self.check_open()?;
        self.outbox.push_data(bytes)
    }

    /// Ends our direction of the stream. The transport stays open, because a failure may still follow.
    pub fn close(&mut self) {
        match &mut self.replay {
            Some(replay) => replay.is_closed = true,
            None => self.send_end(),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.replay.as_ref().map_or(self.state.is_send_closed(), |replay| replay.is_closed)
            || self.is_complete()
    }

    /// Says that our application has had all of the stream, or has been told of the peer's reset.
    /// The peer may then send its next request, so the caller must be ready to read it.
    pub fn finish(&mut self) {
        match (&self.state, &mut self.replay) {
            (State::ResetReceived(status), _) => {
                let error = ChannelError::Peer(status.clone());
                self.send_reset(Status::default(), State::Finished(Err(error)));
            }
            (_, Some(replay)) => replay.is_finished = true,
            (_, None) => {
                // The daemon has nothing to do until our next request, so our done can go with that.
                let can_wait = self.role == Role::Client
                    && !self.outbox.is_due()
                    && matches!(self.state, State::Closed | State::DoneReceived);
                self.send_done();
                if can_wait {
                    self.outbox.hold_until(self.now + COALESCING);
                }
            }
        }
    }

    /// Aborts or refuses the stream, behind all that was written. If resets were agreed, the channel
    /// may outlive it. A resumable stream first waits for its bytes to be acknowledged.
    pub fn reset(&mut self, status: Status) {
        match &mut self.replay {
            _ if self.state.error().is_some() => {}
            Some(replay) => {
                replay.abort.get_or_insert(status);
                replay.consume(usize::MAX);
            }
            None => self.reset_now(status),
        }
    }

    /// Whether bytes are waiting for the application.
    pub fn has_unread(&self) -> bool {
        let unread = self.replay.as_ref().map_or(Some(self.inbox.data()), |replay| replay.read());
        unread.is_some_and(|bytes| !bytes.is_empty())
    }

    /// Whether the stream is held up until the peer takes more of our bytes.
    pub fn is_blocked(&self) -> bool {
        let replay = self.replay.as_ref().filter(|_| self.may_be_resumed());
        replay.map_or(self.outbox.is_due(), |replay| replay.is_blocked())
    }

    /// A failure that has arrived, though data before it may not have been read yet.
    pub fn known_failure(&self) -> Option<ChannelError> {
        match &self.inbox.next {
            Some(Err(error)) => Some(error.clone()),
            Some(Ok(Record::Reset(status))) => Some(ChannelError::Peer(status.clone())),
            _ => self.error(),
        }
    }

    pub(super) fn send_end(&mut self) {
        if let Some(next) = self.state.after_sending_end() {
            (self.state, self.outbox.holds_end) = (next, true);
            self.push(record::END, &[]);
        }
    }

    pub(super) fn send_done(&mut self) {
        self.state = match self.state {
            State::Closed if self.has_streams() => State::DoneSent,
            State::DoneReceived => State::Finished(Ok(())),
            _ => return,
        };
        self.push(record::DONE, &[]);
    }

    pub(super) fn reset_now(&mut self, status: Status) {
        let next = match self.state {
            _ if !self.inbox.opener.has_resets => return self.abort(status),
            State::DoneReceived => State::Finished(Err(ChannelError::Aborted(status.clone()))),
            State::Answering { next: Granted::Stream, .. }
            | State::Open
            | State::SendClosed
            | State::ReceiveClosed
            | State::Closed => State::ResetSent { status: status.clone(), discarded: 0 },
            _ => return self.abort(status),
        };
        self.send_reset(status, next);
    }

    fn send_reset(&mut self, status: Status, next: State) {
        self.enter(next);
        self.push(record::RESET, &prost::Message::encode_to_vec(&self.with_run(status)));
    }

    pub(super) fn push(&mut self, kind: u8, payload: &[u8]) {
        let pushed = self.outbox.push(kind, payload);
        self.check(pushed);
    }

    fn check_open(&self) -> Result<(), ChannelError> {
        if self.is_closed() { Err(ChannelError::Closed) } else { self.error().map_or(Ok(()), Err) }
    }
}
