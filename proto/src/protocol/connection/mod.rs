//! One channel's whole life after its handshake, for both roles. `state.rs` has the diagram.
//!
//! Bytes and the time go in. Bytes, messages and the next timeout come out. A time is the time since
//! the handshake, without any sleep of the machine. Each of these files has a part of `Connection`:
//!
//! | file | is for |
//! |---|---|
//! | `transport` | whoever moves the channel's bytes |
//! | `control` | requests and their answers |
//! | `data` | an application, which reads, writes, closes and resets |
//! | `resumption` | a stream that moves to a new channel |
//! | `heartbeat` | the clock |

mod buffer;
mod control;
mod data;
mod heartbeat;
mod inbox;
mod outbox;
mod renewer;
mod replay;
mod resumption;
mod state;
mod transport;

use std::time::Duration;

pub use self::inbox::{EMPTY_RECORDS_PER_SECOND, FREE_EMPTY_RECORDS};
pub use self::renewer::{Keyholder, Renewed};
pub use self::replay::WINDOW;
pub use self::state::{Granted, MAX_DISCARDED, Role, State};
use self::{inbox::Inbox, outbox::Outbox, renewer::Renewer, replay::Replay};
use super::record::{ChannelError, Opener, Sealer};
use super::wire::{Code, RESETS, STREAMS, Status};
use super::{renewal::Parties, schedule::Secret, stream::Id};

/// What a handshake has agreed for a channel.
pub struct Agreement {
    pub role: Role,
    pub sending: Secret,
    pub receiving: Secret,
    pub features: u32,
    pub session: [u8; 16],
    pub parties: Parties,
}

pub struct Connection {
    role: Role,
    state: State,
    features: u32,
    /// The stream that it carries, or would carry next.
    stream: Id,
    inbox: Inbox,
    outbox: Outbox,
    renewer: Renewer,
    /// How long the stream may wait for a new channel: first as asked, and then as granted.
    resume_wait: Duration,
    /// Only a resumable stream has one.
    replay: Option<Box<Replay>>,
    /// The size of a replay buffer, which tests make small.
    pub(crate) window: usize,
    /// The run of the daemon that has answered, or 0 if none has said.
    daemon_run: u64,
    now: Duration,
    /// How long the machine has slept since the handshake.
    slept: Duration,
    /// When bytes last came, or a control message was last sent.
    silent_since: Duration,
    /// When the peer last showed that it holds this channel idle. This time counts sleep.
    confirmed_at: Option<Duration>,
    last_heartbeat: Duration,
    /// `--keepalive`.
    keepalive: Duration,
}

impl Connection {
    /// `received` is what came behind the handshake's last frame.
    pub fn new(agreed: Agreement, received: &[u8]) -> Result<Self, ChannelError> {
        let Agreement { role, sending, receiving, features, session, parties } = agreed;
        let mut opener = Opener::new(receiving)?;
        opener.has_streams = features & STREAMS != 0;
        opener.has_resets = opener.has_streams && features & RESETS != 0;
        Ok(Self {
            role,
            state: State::Idle,
            features,
            stream: Id { session, number: 0 },
            inbox: Inbox::new(opener, received)?,
            outbox: Outbox::new(Sealer::new(sending)?),
            renewer: Renewer::new(parties, role),
            resume_wait: Duration::ZERO,
            replay: None,
            window: WINDOW,
            daemon_run: 0,
            now: Duration::ZERO,
            slept: Duration::ZERO,
            silent_since: Duration::ZERO,
            confirmed_at: None,
            last_heartbeat: Duration::ZERO,
            keepalive: Duration::MAX,
        })
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Whether the channel can take a request.
    pub fn is_idle(&self) -> bool {
        self.state == State::Idle
    }

    /// Why the stream or the channel has failed, if it has.
    pub fn error(&self) -> Option<ChannelError> {
        let aborted = || self.replay.as_ref()?.abort.clone().map(ChannelError::Aborted);
        self.state.error().or_else(aborted)
    }

    pub fn has_feature(&self, feature: u32) -> bool {
        self.features & feature != 0
    }

    pub fn has_streams(&self) -> bool {
        self.has_feature(STREAMS)
    }

    /// The id of the stream that it carries, or would carry next, if streams were agreed.
    pub fn stream_id(&self) -> Option<Id> {
        self.has_streams().then_some(self.stream)
    }

    pub fn daemon_run(&self) -> u64 {
        self.daemon_run
    }

    /// Whether both applications have had all of the stream, as far as this end can know.
    pub fn is_complete(&self) -> bool {
        match &self.state {
            State::Finished(outcome) => outcome.is_ok(),
            State::Failed { is_complete, .. } => *is_complete,
            state => state.is_both_closed() && self.replay.is_none() && !self.outbox.holds_end,
        }
    }

    /// Makes the channel idle if its stream has finished, and says whether it has. A channel that a
    /// stream has moved to is not used again, since the daemon keeps no slot for it.
    pub fn next_stream(&mut self) -> bool {
        let has_moved = self.replay.as_ref().is_some_and(|replay| replay.attempt > 0);
        if !matches!(self.state, State::Finished(_)) || has_moved {
            return false;
        }
        (self.replay, self.stream.number) = (None, self.stream.number + 1);
        self.enter(State::Idle);
        true
    }

    /// Ends the channel, with `status` as its last record unless the peer has given up already.
    pub fn abort(&mut self, status: Status) {
        let error = match &self.state {
            State::Failed { error: ChannelError::Peer(_) | ChannelError::Aborted(_), .. } => return,
            State::ResetReceived(status) => ChannelError::Peer(status.clone()),
            _ => {
                self.outbox.push_failure(self.with_run(status.clone()));
                ChannelError::Aborted(status)
            }
        };
        self.fail(error);
    }

    fn enter(&mut self, state: State) {
        (self.state, self.last_heartbeat) = (state, self.now);
    }

    /// Takes in an error that ends the channel. A resumable stream outlives one of the path's.
    fn fail(&mut self, mut error: ChannelError) {
        if error.is_of_path() && self.replay.is_some() && self.state.is_streaming() {
            let until = self.now.saturating_add(self.resume_wait);
            return self.enter(State::Detached { cause: error, until });
        }
        // A cut is reported to the peer, which may have moved a stream here, and would end that stream.
        if error == ChannelError::Cut && self.may_be_resumed() {
            error = ChannelError::Transport(std::io::ErrorKind::ConnectionAborted);
        }
        // FINISHED stands for the daemon's done, which was lost with a channel.
        let was_done = error.code() == Some(Code::Finished)
            && self.replay.as_ref().is_some_and(|replay| replay.is_finished);
        self.enter(State::Failed { is_complete: was_done || self.is_complete(), error });
    }

    /// Fails the channel if `outcome` is an error.
    fn check(&mut self, outcome: Result<(), ChannelError>) {
        outcome.unwrap_or_else(|error| self.fail(error));
    }

    /// Opens a stream as if a request had been granted.
    #[cfg(test)]
    pub(crate) fn skip_request(&mut self) {
        self.enter(State::Open);
    }

    #[cfg(test)]
    pub(crate) fn sealer(&mut self) -> &mut Sealer {
        &mut self.outbox.sealer
    }

    #[cfg(test)]
    pub(crate) fn holds_buffers(&self) -> bool {
        self.inbox.buffer.holds_memory() || self.outbox.buffer.holds_memory()
    }

    #[cfg(test)]
    pub(crate) fn replay_capacity(&self) -> [usize; 2] {
        self.replay.as_ref().map_or([0; 2], |replay| replay.capacity())
    }
}
