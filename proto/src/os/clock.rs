//! Reads the clocks of a `Moment`. tokio's own clock stops while the machine sleeps.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Instant, Sleep, sleep};

use crate::protocol::moment::Moment;

/// How often a wait looks at the clocks, which is how late it can be after a sleep.
pub const LOOK_EVERY: Duration = Duration::from_secs(1);

#[cfg(target_os = "linux")]
const STEADY: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const STEADY: ClockId = ClockId::Monotonic;

pub fn now() -> Moment {
    Moment {
        wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        steady: clock_gettime(STEADY).try_into().unwrap_or_default(),
    }
}

pub async fn sleep_until(moment: Moment) {
    while !now().until(moment).is_zero() {
        sleep(now().until(moment).min(LOOK_EVERY)).await;
    }
}

/// A long wait that counts sleep. Each channel has one, so it looks at the clocks only once a minute.
pub struct Timer {
    due: Moment,
    /// By tokio's clock, which a test may move on.
    at_the_latest: Option<Instant>,
    next_look: Pin<Box<Sleep>>,
}

impl Timer {
    const LOOK_EVERY: Duration = Duration::from_secs(60);

    pub fn new(wait: Duration) -> Self {
        let next_look = Box::pin(sleep(wait.min(Self::LOOK_EVERY)));
        Self { due: now() + wait, at_the_latest: Instant::now().checked_add(wait), next_look }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.next_look.as_mut().poll(cx));
            let by_tokio = self.at_the_latest.map_or(Duration::MAX, |at| at - Instant::now());
            match now().until(self.due).min(by_tokio) {
                Duration::ZERO => return Poll::Ready(()),
                left => self.next_look.set(sleep(left.min(Self::LOOK_EVERY))),
            }
        }
    }
}
