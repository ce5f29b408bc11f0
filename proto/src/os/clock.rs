//! Reads the clocks of a `Moment`. tokio's own clock stops while the machine sleeps.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::sleep;

use crate::protocol::moment::Moment;

/// How often a wait reads the clocks, which is how late it can be after the machine has slept.
pub const CHECK_EVERY: Duration = Duration::from_secs(1);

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
        sleep(now().until(moment).min(CHECK_EVERY)).await;
    }
}
