//! A thread that moves bulk data offers its core to others between reads. Otherwise a small
//! message waits out that thread's time slice, some milliseconds, at each hop.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A neighbour that keeps the core for longer is itself busy, and would take it each time. Linux's
/// shortest time slice is 700 µs.
const BRIEF: Duration = Duration::from_micros(650);
/// Such neighbours are given about one part in this many of the time.
const SHARE: u32 = 20;
/// What they may be given at a stretch, so that a stray long turn does not end the yielding.
const ALLOWANCE: Duration = Duration::from_millis(20);

thread_local! {
    static DEBT: Cell<Debt> = const { Cell::new(Debt { paid_at: None }) };
}

pub fn yield_cpu() {
    let (before, debt) = (Instant::now(), DEBT.get());
    if debt.is_bearable(before) {
        std::thread::yield_now();
        DEBT.set(debt.after(before, before.elapsed()));
    }
}

#[derive(Clone, Copy, Default)]
struct Debt {
    paid_at: Option<Instant>,
}

impl Debt {
    fn is_bearable(self, now: Instant) -> bool {
        self.paid_at.is_none_or(|at| at < now + ALLOWANCE * SHARE)
    }

    fn after(self, left_at: Instant, absence: Duration) -> Self {
        if absence <= BRIEF {
            return self;
        }
        // The process may have been stopped meanwhile.
        let cost = absence.min(ALLOWANCE) * SHARE;
        Self { paid_at: self.paid_at.max(Some(left_at)).map(|at| at + cost) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a minute that goes to a neighbour that keeps the core for `turn` each time.
    fn share_taken(turn: Duration) -> f64 {
        let (start, minute) = (Instant::now(), Duration::from_secs(60));
        let (mut now, mut debt, mut taken) = (start, Debt::default(), Duration::ZERO);
        while now < start + minute {
            if debt.is_bearable(now) {
                debt = debt.after(now, turn);
                (now, taken) = (now + turn, taken + turn);
            }
            now += Duration::from_micros(200);
        }
        taken.div_duration_f64(minute)
    }

    #[test]
    fn a_brief_neighbour_always_gets_its_turn_and_a_busy_one_seldom() {
        assert!((share_taken(Duration::from_micros(200)) - 0.5).abs() < 0.001);
        for slice in [700, 1000, 4000].map(Duration::from_micros) {
            assert!((share_taken(slice) - 0.05).abs() < 0.001);
        }
    }

    #[test]
    fn a_stop_of_an_hour_is_soon_forgotten() {
        let (now, hour) = (Instant::now(), Duration::from_secs(3600));
        assert!(Debt::default().after(now, hour).is_bearable(now + hour));
    }
}
