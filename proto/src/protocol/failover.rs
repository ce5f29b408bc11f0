//! How one of a client's daemons has answered lately, and so when another is tried in its place.

use std::time::Duration;

use super::timers::{
    ANSWER_KEEPALIVE, MAX_ANSWER_SILENCE, MIN_ANSWER_SILENCE, MIN_PROBATION, PROBE_INTERVAL,
    STAGGER,
};

#[derive(Debug, Default)]
pub struct Health {
    /// How long the last channel took to open, which says how long an answer should take.
    opening_time: Duration,
    /// When it last answered any handshake.
    heard_at: Duration,
    /// While it is away, when to look for it again.
    next_probe: Option<Duration>,
}

/// The daemons in the order in which to try them: as listed, but with those that are away last.
pub fn in_order<T>(daemons: impl Iterator<Item = T>, is_away: impl Fn(&T) -> bool) -> Vec<T> {
    let (away, mut present): (Vec<_>, Vec<_>) = daemons.partition(is_away);
    present.extend(away);
    present
}

impl Health {
    pub fn is_away(&self) -> bool {
        self.next_probe.is_some()
    }

    pub fn on_heard(&mut self, now: Duration) {
        self.heard_at = now;
    }

    pub fn was_heard_since(&self, time: Duration) -> bool {
        self.heard_at > time
    }

    pub fn on_opened(&mut self, began: Duration, now: Duration) {
        *self = Self { opening_time: now - began, heard_at: now, next_probe: None };
    }

    pub fn mark_away(&mut self, now: Duration) {
        self.next_probe = Some(now + PROBE_INTERVAL);
    }

    /// Whether to look now for a daemon that is away. No other look is then due for `limit`.
    pub fn take_probe(&mut self, limit: Duration, now: Duration) -> bool {
        self.next_probe.as_mut().filter(|due| **due <= now).map(|due| *due = now + limit).is_some()
    }

    /// When to try the next daemon beside an attempt that began at `began`. A daemon that answers other
    /// handshakes is not silent: this one is only waiting for its turn.
    pub fn hedge_at(&self, began: Duration, stagger: Duration) -> Duration {
        began.max(self.heard_at) + stagger.max(3 * self.opening_time)
    }

    /// How long it may leave a request unanswered before another channel is tried.
    pub fn patience(&self, has_other_daemons: bool) -> Duration {
        let least =
            if has_other_daemons { STAGGER + ANSWER_KEEPALIVE / 2 } else { MIN_ANSWER_SILENCE };
        (4 * self.opening_time).clamp(least, MAX_ANSWER_SILENCE)
    }

    /// How long a new channel must stay quiet to show that the daemon lists this client.
    pub fn probation(&self) -> Duration {
        MIN_PROBATION.max(2 * self.opening_time)
    }
}
