//! A stream that outlives its channels. Its replay buffer moves to each new one, where the states
//! from `Open` on are gone through again.

use std::time::Duration;

use super::state::{Granted, Role, State};
use super::{Connection, buffer::MAX_WRITE, replay::Replay};
use crate::protocol::record::{self, ChannelError};

impl Connection {
    /// How long the stream waits for a new channel, or zero if it cannot be resumed.
    pub fn resume_wait(&self) -> Duration {
        if self.replay.is_some() { self.resume_wait } else { Duration::ZERO }
    }

    /// Whether a stream could still move to another channel. The peer would take a failure status on
    /// this one for the stream's, so a channel that is merely lost must send none.
    pub fn may_be_resumed(&self) -> bool {
        match self.state {
            State::Asking { next, .. } | State::Answering { next, .. } => {
                matches!(next, Granted::Resumption { .. })
            }
            State::Resuming { .. } | State::Detached { .. } => true,
            _ => self.replay.is_some() && self.state.is_streaming(),
        }
    }

    /// Moves the stream to `fresh`, on which `Resume` was granted, unless a later attempt has overtaken it.
    pub fn move_stream_to(&mut self, fresh: &mut Self) -> bool {
        let (State::Resuming { attempt }, true) = (&fresh.state, self.may_be_resumed()) else {
            return false;
        };
        let Some(mut replay) = self.replay.take_if(|replay| replay.attempt < *attempt) else {
            return false;
        };
        replay.restart(*attempt);
        (fresh.replay, fresh.resume_wait, fresh.silent_since) =
            (Some(replay), self.resume_wait, fresh.now);
        fresh.enter(State::Open);
        self.enter(State::Detached { cause: ChannelError::Cut, until: self.now });
        true
    }

    /// Ends the wait for a new channel.
    pub fn give_up_waiting(&mut self, error: ChannelError) {
        self.fail(error);
    }

    /// Whether the peer has acknowledged more since this was last asked. `None` with no replay buffer.
    pub fn take_progress(&mut self) -> Option<bool> {
        self.replay.as_mut().map(|replay| std::mem::take(&mut replay.has_moved))
    }

    /// Puts in the replay buffer, if there is one, the bytes that went before the daemon's OK.
    pub(crate) fn keep_early_data(&mut self, early: &[u8]) {
        self.replay.iter_mut().for_each(|replay| replay.keep_sent(early));
    }

    /// Takes a request as granted whose OK was lost with this channel, so that its stream is resumed.
    pub(crate) fn assume_granted(&mut self, is_closed: bool) {
        let mut replay = Replay::new(self.window);
        replay.is_closed = is_closed;
        (self.replay, self.state) = (Some(replay.into()), State::Open);
        self.fail(ChannelError::Cut);
    }

    /// Seals what a resumable stream has to say next on this channel.
    pub(super) fn send_from_replay(&mut self) {
        let Some(replay) = self.replay.as_mut().filter(|_| self.state.is_streaming()) else {
            return;
        };
        let mut pushed = Ok(());
        if let Some(count) = replay.next_ack() {
            self.last_heartbeat = self.now;
            pushed = match self.state {
                // An ack could arrive after the stream has finished, and has nothing left to say.
                State::DoneSent => self.outbox.push(record::KEEPALIVE, &[]),
                _ => self.outbox.push(record::ACK, &count.to_be_bytes()),
            };
        }
        pushed = pushed.and_then(|()| self.outbox.push_data(replay.next_data(MAX_WRITE)));
        if pushed.is_err() || !replay.has_sent_all() {
            return self.check(pushed);
        }
        let (is_closed, is_finished) = (replay.is_closed, replay.is_finished);
        let abort = replay.abort.clone().map(|status| (status, replay.is_acknowledged()));
        // A keepalive asks the peer to acknowledge as soon as its application has taken all.
        let asks = abort.is_some() && !std::mem::replace(&mut replay.has_asked_for_ack, true);
        if is_closed {
            self.send_end();
        }
        match abort {
            Some((status, true)) => self.reset_now(status),
            Some(_) if asks => self.push(record::KEEPALIVE, &[]),
            // The daemon says done last, since only the client can call again if that is lost.
            None if is_finished
                && (self.role == Role::Client || self.state == State::DoneReceived) =>
            {
                self.send_done()
            }
            _ => {}
        }
    }
}
