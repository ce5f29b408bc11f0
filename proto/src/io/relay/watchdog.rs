//! The reasons for a relay to stop waiting. A tunnel that is open both ways has none, however idle.

use std::task::{Context, Poll, ready};
use std::{io, pin::Pin, time::Duration};

use tokio::time::{Sleep, sleep};

use super::error::RelayError;
use crate::io::net::Health;
use crate::protocol::{record::ChannelError, timers::STALL};

/// How often a blocked relay looks at the sockets that it is not reading.
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Watchdog {
    /// Bytes have moved since the limit was last set.
    has_moved: bool,
    /// A failure that still lies behind bytes to be delivered.
    pub foreseen: Option<RelayError>,
    limit: Option<(Duration, Pin<Box<Sleep>>)>,
    next_look: Option<Pin<Box<Sleep>>>,
    /// The looks in a row that have found no progress.
    still_looks: u32,
    moved_since_look: usize,
}

impl Watchdog {
    pub fn note_progress(&mut self, bytes: usize) {
        (self.has_moved, self.still_looks) = (true, 0);
        self.moved_since_look = self.moved_since_look.saturating_add(bytes);
    }

    /// Whether less than a mebibyte has moved since this was last asked.
    pub fn is_slow(&mut self) -> bool {
        std::mem::take(&mut self.moved_since_look) < 1 << 20
    }

    /// Resolves a while after the relay has blocked.
    pub fn poll_look(&mut self, cx: &mut Context<'_>, is_blocked: bool) -> Poll<()> {
        if is_blocked && self.next_look.is_none() {
            self.next_look = Some(Box::pin(sleep(LOOK_EVERY)));
        }
        let Some(timer) = &mut self.next_look else { return Poll::Pending };
        ready!(timer.as_mut().poll(cx));
        self.next_look = None;
        Poll::Ready(())
    }

    /// Takes in a look at both sockets. `may_be_complete` is whether the peer could rightly close.
    pub fn look(
        &mut self,
        channel: Health,
        application: Health,
        may_be_complete: bool,
    ) -> Result<(), RelayError> {
        self.still_looks = self.still_looks.saturating_add(1);
        if channel.has_moved || application.has_moved {
            self.note_progress(0);
        }
        let failure = match (channel.fault, application.fault) {
            (Some(kind), _) => ChannelError::Transport(kind).into(),
            (_, Some(kind)) => RelayError::Application(io::Error::from(kind)),
            _ if channel.has_ended && !may_be_complete => ChannelError::Cut.into(),
            _ => return Ok(()),
        };
        // The peer resets a channel only once it has itself waited for this reader.
        if channel.fault.is_some() && LOOK_EVERY * self.still_looks >= STALL {
            return Err(RelayError::Stalled(failure.into()));
        }
        self.foreseen.get_or_insert(failure);
        Ok(())
    }

    /// Resolves once nothing has moved for `limit`.
    pub fn poll_limit(&mut self, cx: &mut Context<'_>, limit: Option<Duration>) -> Poll<()> {
        let Some(limit) = limit else {
            self.limit = None;
            return Poll::Pending;
        };
        let (set_for, timer) = self.limit.get_or_insert_with(|| (limit, Box::pin(sleep(limit))));
        if std::mem::take(&mut self.has_moved) || *set_for != limit {
            *set_for = limit;
            timer.set(sleep(limit));
        }
        timer.as_mut().poll(cx)
    }
}
