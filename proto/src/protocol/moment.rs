//! Time that neither a sleep of the machine nor a clock that is set back can put off.

use std::{ops::Add, time::Duration};

/// One instant, as two clocks give it. Whichever says that more time has passed is believed.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Moment {
    /// The time since 1970. This clock lasts through a restart, but can be set.
    pub wall: Duration,
    /// The time since the machine started, sleep included. Nobody can set this clock.
    pub steady: Duration,
}

impl Moment {
    pub fn since(self, earlier: Self) -> Duration {
        self.wall.saturating_sub(earlier.wall).max(self.steady.saturating_sub(earlier.steady))
    }

    pub fn until(self, later: Self) -> Duration {
        later.wall.saturating_sub(self.wall).min(later.steady.saturating_sub(self.steady))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self { wall: self.wall.saturating_add(span), steady: self.steady.saturating_add(span) }
    }
}
