//! A channel's timers. It has one heartbeat, whose period and whose limit on silence follow its state.

use std::time::Duration;

use super::state::{Role, State};
use super::{Connection, renewer::Keyholder};
use crate::protocol::record::{self, ChannelError};
use crate::protocol::timers::{
    ACK_DELAY, ANSWER_KEEPALIVE, HEARTBEAT, IDLE_KEEPALIVE, PARKED_KEEPALIVE, PARKED_SILENCE,
    SILENCE,
};

const NEVER: Duration = Duration::MAX;
/// A peer fails a channel whose keepalives come much faster.
const MIN_KEEPALIVE: Duration = Duration::from_millis(100);

impl Connection {
    /// Tells it the time. `on_timeout` acts on that.
    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// Tells it how long the machine has slept since the handshake.
    pub fn set_slept(&mut self, slept: Duration) {
        self.slept = slept;
    }

    /// When `on_timeout` next has something to do, or `Duration::MAX`.
    pub fn timeout(&self) -> Duration {
        if let State::Detached { until, .. } = self.state {
            return until;
        }
        let (period, silence) = self.heartbeat();
        let renewal = if self.state.is_live() { self.renewer.due() } else { NEVER };
        (self.last_heartbeat.saturating_add(period))
            .min(self.silent_since.saturating_add(silence))
            .min(renewal.saturating_sub(self.slept))
            .min(self.outbox.held_until())
    }

    /// Does what is due. The transport must have been read first, or a busy end would find silence.
    pub fn on_timeout(&mut self) {
        let ((period, silence), now) = (self.heartbeat(), self.now);
        if now >= self.outbox.held_until() {
            self.outbox.release();
        }
        if matches!(self.state, State::Detached { until, .. } if now >= until) {
            let cause = format!("no new channel came in {:?}", self.resume_wait);
            return self.fail(ChannelError::Unresumed(cause));
        }
        if now >= self.silent_since.saturating_add(silence) {
            return self.fail(ChannelError::Silent(silence));
        }
        if now >= self.last_heartbeat.saturating_add(period) {
            self.send_heartbeat();
        }
        if self.state.is_live() {
            let renewed = self.renewer.on_timeout(self.age(), &mut self.outbox);
            self.check(renewed);
        }
    }

    /// Sends a keepalive, or for a resumable stream an ack, unless bytes are on their way already.
    pub fn send_heartbeat(&mut self) {
        self.last_heartbeat = self.now;
        match &mut self.replay {
            Some(replay) => replay.on_heartbeat(),
            None if self.outbox.is_due() => {}
            None => {
                self.outbox.keepalive_bytes += record::OVERHEAD;
                self.push(record::KEEPALIVE, &[]);
            }
        }
    }

    /// Has a heartbeat go at least this often, so that no proxy cuts the channel. Zero asks for none.
    pub fn set_keepalive(&mut self, period: Duration) {
        self.keepalive = if period.is_zero() { NEVER } else { period.max(MIN_KEEPALIVE) };
    }

    /// The client renews `every` so often. The daemon, which gives `None`, only answers. Without
    /// streams, neither can.
    pub fn renew_with(&mut self, keys: impl Keyholder + 'static, every: Option<Duration>) {
        if self.has_streams() {
            self.renewer.enable(Box::new(keys), every, self.age());
        }
    }

    pub fn is_renewing(&self) -> bool {
        self.renewer.is_under_way()
    }

    /// The time since the handshake, with any sleep of the machine.
    pub fn age(&self) -> Duration {
        self.now + self.slept
    }

    /// Whether the peer has shown within `span` that it holds this idle channel. Sleep counts too.
    pub fn was_confirmed_within(&self, span: Duration) -> bool {
        self.confirmed_at.is_some_and(|at| self.age() < at + span)
    }

    pub fn silent_since(&self) -> Duration {
        self.silent_since
    }

    /// How often we send a heartbeat, and how long the peer may be silent.
    fn heartbeat(&self) -> (Duration, Duration) {
        let (period, silence) = match (&self.state, self.role, &self.replay) {
            (state, ..) if !state.is_live() => return (NEVER, NEVER),
            (State::ResetSent { .. } | State::ResetReceived(_), ..) => return (NEVER, NEVER),
            (.., Some(replay)) if replay.has_news() => (ACK_DELAY, SILENCE),
            (.., Some(_)) | (State::Datagrams, ..) => (HEARTBEAT, SILENCE),
            // After our end the peer may close, and its reset could destroy data that a proxy still holds.
            (state, ..) if state.is_send_closed() => return (NEVER, NEVER),
            (State::Idle, Role::Daemon, _) if self.has_streams() => (IDLE_KEEPALIVE, NEVER),
            (State::Answering { .. }, ..) if self.has_streams() => (ANSWER_KEEPALIVE, NEVER),
            (State::Parked, Role::Daemon, _) => (PARKED_KEEPALIVE, NEVER),
            (State::Parked, Role::Client, _) => (NEVER, PARKED_SILENCE),
            _ => (NEVER, NEVER),
        };
        (period.min(self.keepalive), silence)
    }
}
