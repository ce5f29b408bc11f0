//! How many channels a client keeps waiting at one daemon, and when it opens another. Used channels
//! come back to the pool, so it grows to the concurrency that it sees.

use std::time::Duration;

use super::wire::MAX_PARKED_PER_CLIENT;

#[derive(Debug, Default)]
pub struct PoolSize {
    /// `--warm`.
    pub target: usize,
    /// The channels that are waiting, or are being opened in order to wait.
    count: usize,
    /// After a failure channels are opened one at a time, and the next no sooner than this.
    retry_at: Option<Duration>,
    /// The daemon has taken a channel since the last failure.
    is_confirmed: bool,
}

impl PoolSize {
    pub fn new(target: usize) -> Self {
        Self { target, ..Self::default() }
    }

    pub fn is_healthy(&self) -> bool {
        self.target == 0 || self.is_confirmed
    }

    /// When to open the next channel, unless there are enough.
    pub fn next_open(&self) -> Option<Duration> {
        (self.count < self.target).then_some(self.retry_at.unwrap_or_default())
    }

    /// Counts one more channel, unless no more should be kept.
    pub fn add(&mut self) -> bool {
        let has_room = self.target > 0 && self.count < MAX_PARKED_PER_CLIENT;
        self.count += usize::from(has_room);
        has_room
    }

    /// Counts one fewer, and says whether there are too few now.
    pub fn remove(&mut self) -> bool {
        self.count = self.count.saturating_sub(1);
        self.count < self.target
    }

    /// Counts one fewer, and says so, if there are enough without a channel that has long been unused.
    pub fn remove_surplus(&mut self) -> bool {
        self.count > self.target && !self.remove()
    }

    /// A channel is being opened. While the daemon is failing, the next must wait until `retry_at`.
    pub fn on_opening(&mut self, retry_at: impl FnOnce() -> Duration) {
        self.retry_at = self.retry_at.map(|_| retry_at());
    }

    pub fn on_confirmed(&mut self) {
        (self.retry_at, self.is_confirmed) = (None, true);
    }

    /// A channel that has only expired says nothing against the daemon.
    pub fn on_failed(&mut self, has_only_expired: bool, retry_at: impl FnOnce() -> Duration) {
        self.retry_at = self.retry_at.or_else(|| Some(retry_at()));
        self.is_confirmed &= has_only_expired;
    }

    /// Something has changed that makes a try worth while by `time`, however many have failed.
    pub fn retry_by(&mut self, time: Duration) {
        self.retry_at = self.retry_at.min(Some(time));
    }

    pub fn is_failing(&self) -> bool {
        self.retry_at.is_some()
    }

    /// Earlier failures may have been due to settings that have now changed.
    pub fn on_reload(&mut self) {
        self.retry_at = None;
    }
}
