//! A client's `Connect`, with the application's first bytes behind it.
//!
//! Those bytes must reach the target once at most, so they are sent again in only two cases:
//!
//! - The daemon has refused the request. It delivers nothing before its OK, so it has delivered nothing.
//! - The new request names the old one in `replaces`. The daemon's `ledger` then lets only one of the
//!   two begin.
//!
//! If neither is possible the request fails, and the application is reset.

use std::ops::DerefMut;
use std::task::Poll;
use std::time::Duration;

use super::connection::{Connection, State};
use super::record::ChannelError;
use super::stream::Id;
use super::timers::{ANSWER, EARLY_DATA_FRESHNESS, LATE_ANSWER, MIN_ANSWER_SILENCE};
use super::wire::{Code, Connect, ControlBody, Status};

/// Behind a balancer, a daemon that does not know a channel may not be the one that had it.
pub const DAEMONS_TRIED: usize = 8;
/// The application is read before the answer until this much has been taken from it.
const MAX_EARLY: usize = 64 << 10;

/// `C` is a channel with whatever moves its bytes.
pub struct Request<C> {
    connect: Connect,
    early: Vec<u8>,
    application: Application,
    /// How many daemons the client has.
    daemons: usize,
    idle_tries: usize,
    /// The channel that it was sent on, with where that came from.
    first: Option<(Attempt<C>, Origin)>,
    replacement: Option<Replacement<C>>,
}

/// How an application's direction has ended, if it has.
#[derive(Clone, PartialEq)]
pub enum Application {
    Open,
    Closed,
    Failed(Status),
}

/// Where a channel came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Idle,
    /// It was opened for this request, which may still try so many other daemons.
    New {
        untried: usize,
    },
}

/// What the request needs next.
pub enum Step<C> {
    /// Poll it again when a channel has moved, or at this time.
    Wait(Duration),
    /// Open another channel to the same daemon, and pass it to `replace`.
    OpenReplacement {
        has_failed_before: bool,
    },
    Done(Outcome<C>),
}

pub enum Outcome<C> {
    /// The stream has begun on this channel, or is to be resumed from it.
    Granted(C),
    /// Nothing was delivered, but the daemon's idle channels are stale. `send` it on a new one.
    RetryOnNewChannel,
    /// Nothing was delivered, and the daemon does not answer. `send` it to the next.
    RetryAtAnotherDaemon { may_be_idle: bool },
    /// A channel that is given has outlived a refusal, and can be used again.
    Failed(ChannelError, Option<C>),
}

/// A request on one channel.
struct Attempt<C> {
    channel: C,
    /// Whether the application's bytes are passed on as they come.
    takes_data: bool,
    patience: Duration,
    silent_since: Duration,
    silent_at: Duration,
    deadline: Duration,
}

struct Replacement<C> {
    of: Id,
    began: Duration,
    tries: usize,
    state: ReplacementState<C>,
}

enum ReplacementState<C> {
    Wanted {
        has_failed_before: bool,
    },
    Opening,
    Asking(Attempt<C>),
    /// The first channel may still answer until this time.
    Failed(ChannelError, Duration),
}

impl<C: DerefMut<Target = Connection>> Request<C> {
    pub fn new(connect: Connect, daemons: usize) -> Self {
        let (early, application) = (Vec::new(), Application::Open);
        Self { connect, early, application, daemons, idle_tries: 0, first: None, replacement: None }
    }

    /// Queues the request on an idle channel. `patience` is for a daemon's silence.
    pub fn send(&mut self, channel: C, origin: Origin, patience: Duration, now: Duration) {
        // Bytes that have gone to a silent daemon could never be sent to another.
        let (takes_data, patience) = match origin {
            Origin::Idle => {
                let is_fresh = channel.was_confirmed_within(EARLY_DATA_FRESHNESS);
                (self.daemons == 1 && channel.has_streams() && is_fresh, patience)
            }
            Origin::New { untried: 0 } => (true, ANSWER),
            Origin::New { .. } => (false, patience),
        };
        self.idle_tries += usize::from(origin == Origin::Idle);
        self.first =
            Some((Attempt { takes_data, ..self.ask(channel, None, patience, now) }, origin));
    }

    /// Takes the channel that `Step::OpenReplacement` asked for, or `None` if none could be opened.
    pub fn replace(&mut self, channel: Option<C>, now: Duration) {
        let Some(mut replacement) = self.replacement.take() else { return };
        replacement.state = match channel {
            Some(channel) if channel.has_streams() => {
                replacement.tries += 1;
                ReplacementState::Asking(self.ask(channel, Some(replacement.of), ANSWER, now))
            }
            // The stream may have begun, and be waiting for us.
            None if now < replacement.began + Duration::from_millis(self.connect.resume_ms) => {
                ReplacementState::Wanted { has_failed_before: true }
            }
            _ => self.second_failed(ChannelError::Cut, now),
        };
        self.replacement = Some(replacement);
    }

    /// The channels whose bytes must be moved before each `poll`.
    pub fn channels(&mut self) -> impl Iterator<Item = &mut C> {
        let second = self.replacement.as_mut().and_then(|it| match &mut it.state {
            ReplacementState::Asking(attempt) => Some(attempt),
            _ => None,
        });
        let first = self.first.as_mut().map(|(attempt, _)| attempt);
        first.into_iter().chain(second).map(|attempt| &mut attempt.channel)
    }

    /// Whether the application should be read now.
    pub fn wants_data(&self) -> bool {
        self.first.as_ref().is_some_and(|(first, _)| first.takes_data)
            && self.replacement.is_none()
            && self.application == Application::Open
            && self.early.len() < MAX_EARLY
    }

    /// Takes one read of the application's, and how it stands after that.
    pub fn write(&mut self, bytes: &[u8], application: Application) {
        self.early.extend(bytes);
        if let Some((first, _)) = &mut self.first {
            pass_on(&mut first.channel, bytes, &application);
        }
        self.application = application;
    }

    /// How many bytes have been taken from the application.
    pub fn early_len(&self) -> usize {
        self.early.len()
    }

    pub fn poll(&mut self, now: Duration) -> Step<C> {
        let Some((mut first, origin)) = self.first.take() else { return Step::Wait(Duration::MAX) };
        let error = match first.poll(now) {
            Poll::Ready(Ok(())) => return self.granted(first.channel),
            Poll::Ready(Err(error)) => error,
            // It has been heard from since the replacement began, but it is still unanswered.
            Poll::Pending if self.replacement.is_some() => ChannelError::Silent(first.patience),
            Poll::Pending => {
                let until = first.silent_at;
                self.first = Some((first, origin));
                return Step::Wait(until);
            }
        };
        let replacement = self.replacement.take().or_else(|| {
            let of = first.channel.stream_id().filter(|_| self.is_in_doubt(&error, origin))?;
            let state = ReplacementState::Wanted { has_failed_before: false };
            Some(Replacement { of, began: now, tries: 0, state })
        });
        match replacement {
            Some(replacement) => self.poll_replacement(first, origin, error, replacement, now),
            None => {
                let is_undelivered = self.early.is_empty() || error.code().is_some();
                self.conclude(first.channel, origin, error, is_undelivered)
            }
        }
    }

    /// Whether the stream may have begun in a way that matters, and the daemon can be asked about it.
    fn is_in_doubt(&self, error: &ChannelError, origin: Origin) -> bool {
        // A resumable stream that has begun waits for us, even if it has had no data.
        let matters = !self.early.is_empty() || self.connect.resume_ms > 0 && self.daemons == 1;
        // A new channel is silent only after the whole time for an answer.
        let has_time = origin == Origin::Idle || !matches!(error, ChannelError::Silent(_));
        error.code().is_none() && matters && has_time
    }

    /// `error` is how the first channel stands. It is still watched, since its answer may only be late.
    fn poll_replacement(
        &mut self,
        mut first: Attempt<C>,
        origin: Origin,
        error: ChannelError,
        mut replacement: Replacement<C>,
        now: Duration,
    ) -> Step<C> {
        let step = loop {
            replacement.state =
                match std::mem::replace(&mut replacement.state, ReplacementState::Opening) {
                    ReplacementState::Wanted { has_failed_before } => {
                        break Step::OpenReplacement { has_failed_before };
                    }
                    ReplacementState::Opening => break Step::Wait(Duration::MAX),
                    ReplacementState::Asking(mut second) => match second.poll(now) {
                        Poll::Ready(Ok(())) => return self.granted(second.channel),
                        // Only a sure refusal may be followed by another try, since a lost one may have taken effect.
                        Poll::Ready(Err(refusal))
                            if refusal.code() == Some(Code::Unknown)
                                && replacement.tries < DAEMONS_TRIED
                                && !self.early.is_empty() =>
                        {
                            ReplacementState::Wanted { has_failed_before: false }
                        }
                        Poll::Ready(Err(failure)) => self.second_failed(failure, now),
                        Poll::Pending => {
                            let until = second.silent_at;
                            replacement.state = ReplacementState::Asking(second);
                            break Step::Wait(until);
                        }
                    },
                    ReplacementState::Failed(second, until)
                        if now < until && matches!(error, ChannelError::Silent(_)) =>
                    {
                        replacement.state = ReplacementState::Failed(second, until);
                        break Step::Wait(until);
                    }
                    ReplacementState::Failed(second, _)
                        if self.has_begun(&second) && error.code().is_none() =>
                    {
                        first.channel.assume_granted(self.application == Application::Closed);
                        return self.granted(first.channel);
                    }
                    ReplacementState::Failed(second, _) => {
                        let is_undelivered =
                            self.early.is_empty() || error.code().and(second.code()).is_some();
                        let says_more =
                            !matches!(second.code(), None | Some(Code::Failed | Code::Unknown));
                        let error = if says_more { second } else { error };
                        // The ledger lets no stream begin on a replaced channel, so that one is not kept.
                        if let State::ResetReceived(status) = first.channel.state().clone() {
                            first.channel.abort(status);
                        }
                        return self.conclude(first.channel, origin, error, is_undelivered);
                    }
                };
        };
        (self.first, self.replacement) = (Some((first, origin)), Some(replacement));
        step
    }

    /// Whether this answer to a replacement means that the first request began a resumable stream.
    fn has_begun(&self, answer: &ChannelError) -> bool {
        answer.code() == Some(Code::Failed) && self.connect.resume_ms > 0
    }

    fn second_failed(&self, error: ChannelError, now: Duration) -> ReplacementState<C> {
        let leaves_doubt =
            matches!(error.code(), None | Some(Code::Failed | Code::Unknown | Code::Busy));
        let waits = leaves_doubt && !self.early.is_empty() && !self.has_begun(&error);
        ReplacementState::Failed(error, if waits { now + LATE_ANSWER } else { now })
    }

    fn granted(&mut self, mut channel: C) -> Step<C> {
        self.replacement = None;
        channel.keep_early_data(&self.early);
        // A socket reports its failure only once, and a later read would find a clean end.
        if let Application::Failed(status) = &self.application {
            channel.reset(status.clone());
        }
        Step::Done(Outcome::Granted(channel))
    }

    fn conclude(
        &mut self,
        mut channel: C,
        origin: Origin,
        error: ChannelError,
        is_undelivered: bool,
    ) -> Step<C> {
        let is_final =
            matches!(error.code(), Some(Code::Forbidden | Code::Unreachable | Code::Invalid));
        let is_kept = matches!(channel.state(), State::ResetReceived(_));
        if channel.error().is_none() {
            channel.abort(Status::new(Code::Failed, "no answer in time"));
        }
        let elsewhere = |may_be_idle| Outcome::RetryAtAnotherDaemon { may_be_idle };
        Step::Done(match origin {
            _ if is_final || !is_undelivered => Outcome::Failed(error, is_kept.then_some(channel)),
            Origin::Idle if error.is_of_path() && self.daemons > 1 => {
                elsewhere(self.idle_tries < self.daemons)
            }
            Origin::Idle => Outcome::RetryOnNewChannel,
            Origin::New { untried: 0 } => Outcome::Failed(error, None),
            Origin::New { .. } => elsewhere(false),
        })
    }

    fn ask(&self, mut channel: C, of: Option<Id>, patience: Duration, now: Duration) -> Attempt<C> {
        let resume_ms = channel.resume_ms(Duration::from_millis(self.connect.resume_ms));
        let connect = Connect { resume_ms, replaces: of.map(Id::to_wire), ..self.connect.clone() };
        channel.send(ControlBody::Connect(connect));
        pass_on(&mut channel, &self.early, &self.application);
        let (silent_since, silent_at, deadline) =
            (channel.silent_since(), now + patience, now + ANSWER);
        Attempt { channel, takes_data: false, patience, silent_since, silent_at, deadline }
    }
}

impl<C: DerefMut<Target = Connection>> Attempt<C> {
    /// Resolves with the daemon's OK, or with why there is none. Silence may yet be followed by an OK.
    fn poll(&mut self, now: Duration) -> Poll<Result<(), ChannelError>> {
        if self.channel.receive()?.is_ready() {
            return Poll::Ready(Ok(()));
        }
        // A daemon whose target is slow sends keepalives.
        if std::mem::replace(&mut self.silent_since, self.channel.silent_since())
            != self.silent_since
        {
            self.silent_at = self.deadline.min(now + self.patience.max(MIN_ANSWER_SILENCE));
        }
        if now < self.silent_at {
            Poll::Pending
        } else {
            Poll::Ready(Err(ChannelError::Silent(self.patience)))
        }
    }
}

/// A channel that has failed says so when its answer is looked for.
fn pass_on(channel: &mut Connection, bytes: &[u8], application: &Application) {
    let _ = channel.write(bytes);
    if *application == Application::Closed {
        channel.close();
    }
}
