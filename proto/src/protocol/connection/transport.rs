//! The transport's side of a channel: bytes in, bytes out, and what each record that comes means.

use std::task::{Poll, ready};
use std::time::Duration;

use super::state::{Granted, MAX_DISCARDED, State};
use super::{Connection, renewer::FLIGHT_COST};
use crate::protocol::record::{ChannelError, Record};
use crate::protocol::wire::{Code, Status};

impl Connection {
    /// Has `fill` read from the transport into the channel's own buffer. It gives the number of bytes,
    /// or the reason why no more will come. `now` is asked only if it has given either.
    pub fn receive_with(
        &mut self,
        fill: impl FnOnce(&mut [u8]) -> Poll<Result<usize, ChannelError>>,
        now: impl FnOnce() -> Duration,
    ) -> Poll<()> {
        let read = fill(self.inbox.buffer.room());
        self.inbox.buffer.commit(if let Poll::Ready(Ok(len)) = read { len } else { 0 });
        self.inbox.next = ready!(read).err().map(Err);
        self.now = now();
        self.silent_since = self.now;
        // A peer that never pauses must not keep our timers from running.
        if self.now >= self.timeout() {
            self.on_timeout();
        }
        Poll::Ready(())
    }

    /// Whether the transport should be read, once `process` has nothing left to do.
    pub fn wants_input(&self) -> bool {
        self.is_reading() && self.inbox.wants_input()
    }

    /// Whether `process` may have something to do.
    pub fn has_input(&self) -> bool {
        self.is_reading() && (!self.inbox.buffer.is_empty() || self.inbox.next.is_some())
    }

    /// Acts on some of what has been received. It gives a measure of the work, which is 0 once the
    /// rest must wait for more bytes or for the application.
    pub fn process(&mut self) -> usize {
        if !self.is_reading() {
            return 0;
        }
        let mut work = usize::from(self.inbox.open(self.now));
        let outcome = self.route_data().and_then(|len| {
            work |= usize::from(len > 0);
            if !self.inbox.data().is_empty() || self.waits_for_application() {
                return Ok(());
            }
            let Some(record) = self.inbox.next.take() else { return Ok(()) };
            work = if let Ok(Record::Flight(_)) = record { FLIGHT_COST } else { 1 };
            self.take_record(record?)
        });
        work |= usize::from(outcome.is_err());
        self.check(outcome);
        work
    }

    /// The bytes to send next, which stay until `on_sent` is told of them.
    pub fn transmit(&mut self) -> &[u8] {
        if !self.outbox.is_due() {
            self.send_from_replay();
        }
        self.outbox.due()
    }

    pub fn on_sent(&mut self, len: usize) {
        self.outbox.consume(len);
    }

    /// Nothing more is sent. Reading goes on, since the peer may have said why it left.
    pub fn on_send_error(&mut self, error: ChannelError) {
        self.outbox.error = Some(error);
    }

    /// All that is still to be sent on a channel that has been aborted.
    pub fn take_last_bytes(&mut self) -> Vec<u8> {
        self.inbox.buffer.consume(usize::MAX);
        self.outbox.take_all()
    }

    /// For an application that reads slowly. Whatever it takes is then replaced at once, so that the
    /// peer sees it move.
    pub fn set_reader_is_slow(&mut self, is_slow: bool) {
        self.inbox.reader_is_slow = is_slow;
    }

    /// The bytes of keepalives since this was last asked. Their delivery is no sign of progress.
    pub fn take_keepalive_bytes(&mut self) -> usize {
        std::mem::take(&mut self.outbox.keepalive_bytes)
    }

    fn is_reading(&self) -> bool {
        self.state.is_live() && !matches!(self.state, State::ResetReceived(_))
    }

    /// Moves opened data on, unless it waits in the inbox for the application. Gives the length moved.
    fn route_data(&mut self) -> Result<usize, ChannelError> {
        let data = self.inbox.data();
        let len = data.len();
        match (&mut self.state, &mut self.replay) {
            _ if len == 0 => {}
            (State::Open | State::SendClosed, Some(replay)) => replay.receive(data)?,
            (State::Open | State::SendClosed | State::Answering { .. } | State::Datagrams, _) => {
                return Ok(0);
            }
            (State::ResetSent { discarded, .. }, _) if *discarded + len <= MAX_DISCARDED => {
                *discarded += len;
            }
            (State::ResetSent { .. }, _) => {
                self.abort(Status::new(Code::Expired, "too much of the stream was in flight"));
            }
            _ => return Err(ChannelError::OUT_OF_PLACE),
        }
        self.inbox.consume(len);
        Ok(len)
    }

    /// A message is left for `receive`, and an end for `read`, so that no later record overtakes it.
    fn waits_for_application(&self) -> bool {
        match self.inbox.next {
            Some(Ok(Record::End)) => self.replay.is_none() && self.state.is_streaming(),
            _ => self.state_after_waiting_message().is_some(),
        }
    }

    fn take_record(&mut self, record: Record) -> Result<(), ChannelError> {
        let clock = self.age();
        if matches!(record, Record::Keepalive | Record::Done | Record::Reset(_)) {
            self.confirmed_at = Some(clock);
        }
        let next = match (record, &self.state, &mut self.replay) {
            (Record::Keepalive, _, Some(replay)) => {
                replay.is_ack_wanted = true;
                return Ok(());
            }
            (Record::Keepalive | Record::Update, ..) => return Ok(()),
            (Record::Flight(piece), ..) => {
                return self.renewer.take_piece(&piece, clock, &mut self.outbox);
            }
            (Record::Renewed, ..) => return self.renewer.finish(clock, &mut self.inbox.opener),

            (Record::Ack(_) | Record::End, State::ResetSent { .. }, _) => return Ok(()),
            (Record::Ack(count), _, Some(replay)) => return replay.receive_ack(count),
            (Record::End, state, replay) => {
                replay.as_mut().map_or(Ok(()), |replay| replay.receive_end())?;
                state.after_receiving_end()
            }

            (Record::Done, State::Closed, _) => Some(State::DoneReceived),
            (Record::Done, State::DoneSent, _) | (Record::Reset(_), State::DoneSent, None) => {
                Some(State::Finished(Ok(())))
            }
            (Record::Done | Record::Reset(_), sent @ State::ResetSent { .. }, _) => {
                sent.error().map(Err).map(State::Finished)
            }
            (Record::Reset(status), State::DoneSent, _) => {
                Some(State::Finished(Err(ChannelError::Peer(status))))
            }
            (Record::Reset(_), State::DoneReceived, _) => None,
            (Record::Reset(status), state, _) => {
                let is_refusal = matches!(state, State::Asking { next: Granted::Stream, .. });
                (is_refusal || state.is_streaming()).then_some(State::ResetReceived(status))
            }
            _ => None,
        };
        self.state = next.ok_or(ChannelError::OUT_OF_PLACE)?;
        Ok(())
    }
}
