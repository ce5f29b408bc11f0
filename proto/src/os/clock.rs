//! Reads the clocks of a `Moment`. tokio's own clock stops while the machine sleeps.

use std::time::{Duration, SystemTime};

use tokio::time::sleep;

use crate::protocol::moment::Moment;

/// How often a wait reads the clocks, which is how late it can be after the machine has slept.
pub const CHECK_EVERY: Duration = Duration::from_secs(1);

/// The C library reads this clock with no system call, where rustix would make one.
#[cfg(target_os = "linux")]
fn steady() -> Duration {
    nix::time::ClockId::CLOCK_BOOTTIME.now().map(Duration::from).unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn steady() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).try_into().unwrap_or_default()
}

pub fn now() -> Moment {
    Moment { wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), steady: steady() }
}

pub async fn sleep_until(moment: Moment) {
    while !now().until(moment).is_zero() {
        sleep(now().until(moment).min(CHECK_EVERY)).await;
    }
}
