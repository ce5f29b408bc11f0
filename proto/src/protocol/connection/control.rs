//! Control messages: requests, and the OKs that answer them. A refusal is an error, not a message.

use std::task::Poll;
use std::time::Duration;

use super::state::{Granted, Role, State};
use super::{Connection, replay::Replay};
use crate::protocol::record::{self, ChannelError, Record};
use crate::protocol::timers::COALESCING;
use crate::protocol::wire::{Connect, ControlBody, DATAGRAMS, Publish, RUN_ID, Status};

impl Connection {
    /// Queues a request or an OK. A failure shows in whatever is asked of the channel next.
    pub fn send(&mut self, message: ControlBody) {
        let Some(next) = self.state_after(&message, self.role) else {
            return self.state.error().map_or_else(|| self.fail(ChannelError::Internal), drop);
        };
        self.follow(&message, self.role, next);
        let message = match message {
            ControlBody::Status(ok) => ControlBody::Status(self.with_run(ok)),
            request => request,
        };
        let pushed = self.outbox.push(record::CONTROL, &record::encode_control(message));
        self.check(pushed);
    }

    /// Queues an OK. A peer whose data has come already is not waiting for it, so it may then share
    /// a packet with the reply.
    pub fn accept(&mut self, ok: Status) {
        let has_data = !self.inbox.buffer.is_empty()
            || matches!(self.state, State::Answering { is_closed: true, .. });
        let can_wait = self.has_streams() && has_data && !self.outbox.is_due();
        self.send(ControlBody::Status(ok));
        if can_wait {
            self.outbox.hold_until(self.now + COALESCING);
        }
    }

    /// Takes the peer's request, or its OK to ours.
    pub fn receive(&mut self) -> Poll<Result<ControlBody, ChannelError>> {
        if let Some(error) = self.error() {
            return Poll::Ready(Err(error));
        }
        let Some(next) = self.state_after_waiting_message() else { return Poll::Pending };
        let Some(Ok(Record::Control(message))) = self.inbox.next.take() else {
            return Poll::Pending;
        };
        self.follow(&message, self.role.peer(), next);
        // What has come behind a request may have to wait for a dial.
        self.inbox.buffer.shrink();
        Poll::Ready(Ok(message))
    }

    /// `wait` in milliseconds, or 0 if this channel's streams cannot be resumed.
    pub fn resume_ms(&self, wait: Duration) -> u64 {
        if self.has_streams() { wait.as_millis() as u64 } else { 0 }
    }

    /// Has a daemon name its run in each status, if the client has agreed to that.
    pub fn set_daemon_run(&mut self, run: u64) {
        self.daemon_run = if self.has_feature(RUN_ID) { run } else { 0 };
    }

    pub(super) fn with_run(&self, status: Status) -> Status {
        Status { run: if self.role == Role::Daemon { self.daemon_run } else { 0 }, ..status }
    }

    /// `None` unless the peer's next record is a control message that it may send now.
    pub(super) fn state_after_waiting_message(&self) -> Option<State> {
        let Some(Ok(Record::Control(message))) = &self.inbox.next else { return None };
        self.state_after(message, self.role.peer()).filter(|_| self.inbox.data().is_empty())
    }

    /// `None` if `sender` may not send this message now.
    fn state_after(&self, message: &ControlBody, sender: Role) -> Option<State> {
        let is_ours = sender == self.role;
        let next = match (&self.state, sender, message) {
            (State::Idle, Role::Client, request) => self.granted_by(request),
            (State::Parked, Role::Daemon, ControlBody::Visitor(_)) => Granted::Stream,
            (&State::Asking { next, is_closed }, _, ControlBody::Status(_)) if !is_ours => {
                return Some(if is_closed { State::SendClosed } else { next.state() });
            }
            (&State::Answering { next, is_closed }, _, ControlBody::Status(_)) if is_ours => {
                return Some(if is_closed { State::ReceiveClosed } else { next.state() });
            }
            _ => return None,
        };
        let is_closed = false;
        Some(if is_ours {
            State::Asking { next, is_closed }
        } else {
            State::Answering { next, is_closed }
        })
    }

    fn granted_by(&self, request: &ControlBody) -> Granted {
        match request {
            ControlBody::Connect(Connect { udp: true, .. })
            | ControlBody::Publish(Publish { udp: true, .. })
                if self.has_feature(DATAGRAMS) =>
            {
                Granted::Datagrams
            }
            ControlBody::Publish(_) => Granted::Parking,
            ControlBody::Resume(resume) => Granted::Resumption { attempt: resume.attempt },
            _ => Granted::Stream,
        }
    }

    /// Both ends see the same messages, so both reach the same view of whether a stream is resumable.
    fn follow(&mut self, message: &ControlBody, sender: Role, next: State) {
        let at_most = |ms| self.resume_wait.min(Duration::from_millis(ms));
        self.resume_wait = match message {
            ControlBody::Connect(Connect { resume_ms, .. })
            | ControlBody::Publish(Publish { resume_ms, .. })
                if self.has_streams() =>
            {
                Duration::from_millis(*resume_ms)
            }
            ControlBody::Visitor(visitor) => at_most(visitor.resume_ms),
            ControlBody::Status(ok) if sender == Role::Daemon && next.is_streaming() => {
                at_most(ok.resume_ms)
            }
            ControlBody::Status(_) => self.resume_wait,
            _ => Duration::ZERO,
        };
        if let (ControlBody::Status(ok), Role::Client) = (message, self.role)
            && sender == Role::Daemon
        {
            self.daemon_run = ok.run;
        }
        if next.is_streaming() && !self.resume_wait.is_zero() {
            let mut replay = Replay::new(self.window);
            replay.is_closed = next == State::SendClosed;
            // The peer's end may have come while its request was waiting for a dial.
            replay.length = (next == State::ReceiveClosed).then_some(0);
            self.replay = Some(replay.into());
        }
        // Silence counts only from the state in which the peer owes us a heartbeat.
        self.silent_since = self.now;
        self.enter(next);
    }
}
