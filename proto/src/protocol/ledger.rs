//! The daemon's record of what became of each channel's streams, for a client that has lost the
//! channel and asks on another. A session id is known only to the run that made it, so no other
//! daemon can give a wrong answer.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::stream::Id;
use super::timers::LEDGER_MEMORY;
use super::wire::{Code, Status};

/// How many closed channels are remembered, besides twice the most that were open at once. One cut
/// path closes all of them together, and the client then opens as many again to ask about them.
pub const SPARE_ENTRIES: usize = 256;

type Session = [u8; 16];

/// The channels of one client's key. No other key can ask about them. `T` is the daemon's handle on an
/// open channel.
pub struct Ledger<T> {
    open: HashMap<Session, (Progress, T)>,
    closed: VecDeque<(Duration, Session, Progress)>,
    most_open: usize,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// The streams with lower numbers may have been delivered, or were refused.
    begun: u64,
    /// The last stream to begin has ended cleanly.
    is_finished: bool,
    /// The client has sent its next request on another channel, so no stream may begin here.
    is_replaced: bool,
}

impl<T> Default for Ledger<T> {
    fn default() -> Self {
        Self { open: HashMap::new(), closed: VecDeque::new(), most_open: 0 }
    }
}

impl<T> Ledger<T> {
    pub fn open(&mut self, session: Session, handle: T) {
        self.open.insert(session, (Progress::default(), handle));
        self.most_open = self.most_open.max(self.open.len());
    }

    pub fn close(&mut self, session: Session, now: Duration) {
        while self.closed.len() >= SPARE_ENTRIES + 2 * self.most_open
            || self.closed.front().is_some_and(|(at, ..)| now > *at + LEDGER_MEMORY)
        {
            self.closed.pop_front();
        }
        if self.closed.is_empty() {
            self.most_open = self.open.len();
        }
        self.closed
            .extend(self.open.remove(&session).map(|(progress, _)| (now, session, progress)));
        if self.open.is_empty() {
            self.open = HashMap::new();
        }
    }

    /// Leaves no entry for a channel on which no stream has begun or ever will, as after `Resume`.
    pub fn forget(&mut self, session: Session) {
        self.open.remove(&session);
    }

    pub fn handle(&mut self, session: Session) -> Option<&mut T> {
        self.open.get_mut(&session).map(|(_, handle)| handle)
    }

    /// Whether this stream may begin. The daemon delivers none of its bytes unless it may.
    pub fn begin(&mut self, id: Id) -> bool {
        let open = self.open.get_mut(&id.session).filter(|(progress, _)| !progress.is_replaced);
        open.map(|(progress, _)| (progress.begun, progress.is_finished) = (id.number + 1, false))
            .is_some()
    }

    /// The channel's last stream has ended cleanly.
    pub fn finish(&mut self, session: Session) {
        self.open.entry(session).and_modify(|(progress, _)| progress.is_finished = true);
    }

    pub fn is_replaced(&self, session: Session) -> bool {
        self.open.get(&session).is_some_and(|(progress, _)| progress.is_replaced)
    }

    /// Succeeds, once, if that stream has not begun. Then it never will, and its channel is given, if
    /// that is still open, to be cut.
    pub fn replace(&mut self, id: Id) -> Result<Option<&mut T>, Status> {
        let progress = self.progress(id)?;
        if id.number < progress.begun || std::mem::replace(&mut progress.is_replaced, true) {
            return Err(Status::new(
                Code::Failed,
                "the request may have reached its target already",
            ));
        }
        Ok(self.handle(id.session))
    }

    /// What `resumable` makes of the channel of a stream that is under way.
    pub fn resume<U>(
        &mut self,
        id: Id,
        resumable: impl FnOnce(&mut T) -> Option<U>,
    ) -> Result<U, Status> {
        let Progress { begun, is_finished, .. } = *self.progress(id)?;
        let is_last = begun.checked_sub(1) == Some(id.number);
        if is_last && is_finished {
            return Err(Status::new(Code::Finished, ""));
        }
        self.handle(id.session).filter(|_| is_last).and_then(resumable).ok_or_else(|| {
            Status::new(Code::Failed, "the daemon has cut that stream, or its time ran out")
        })
    }

    fn progress(&mut self, id: Id) -> Result<&mut Progress, Status> {
        let open = self.open.get_mut(&id.session).map(|(progress, _)| progress);
        let mut closed = self.closed.iter_mut().rev();
        open.or_else(|| closed.find(|it| it.1 == id.session).map(|it| &mut it.2)).ok_or_else(|| {
            Status::new(
                Code::Unknown,
                "the daemon does not know that channel; it may have restarted",
            )
        })
    }
}
