//! How a program stops: it takes nothing new, lets what is open finish, and then cuts the rest.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::TaskTracker;

use crate::protocol::timers::LAST_WORDS;

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    #[default]
    Serving,
    /// Requests under way may finish, and nothing new begins.
    Draining,
    Stopped,
}

#[derive(Default)]
pub struct Drain {
    /// The work that a drain waits for.
    pub open: TaskTracker,
    /// Tasks that a drain waits for only long enough to tell their peers.
    pub waiting: TaskTracker,
    phase: watch::Sender<Phase>,
}

impl Drain {
    /// Gives open work `limit` to finish, and returns as soon as it has.
    pub async fn run(&self, limit: Duration) {
        self.begin();
        let _ = timeout(limit, self.open.wait()).await;
        self.phase.send_replace(Phase::Stopped);
        let all = async { tokio::join!(self.open.wait(), self.waiting.wait()) };
        // A short drain gets a short wait, since whoever asked for it is waiting to start a
        // successor.
        let _ = timeout(limit.clamp(LAST_WORDS / 4, LAST_WORDS), all).await;
    }

    /// Begins the drain, so that nothing new starts from now on.
    pub fn begin(&self) {
        self.open.close();
        self.waiting.close();
        self.phase.send_modify(|phase| *phase = Phase::Draining.max(*phase));
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    /// Resolves once a drain has begun, but before `spared_until` only if it is over. A connection
    /// that has just come can then still make its request, and need not fail.
    pub async fn overtakes(&self, spared_until: Instant) {
        self.reached(Phase::Draining).await;
        Box::pin(self.until(Phase::Stopped, sleep_until(spared_until))).await;
    }

    /// Runs `work`, unless `phase` comes first.
    pub async fn until<T>(&self, phase: Phase, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.reached(phase) => None,
            done = work => Some(done),
        }
    }
}
