//! The limit on handshakes that cost public-key work and prove no listed identity.
//!
//! Each failure puts its source 1/rate seconds into debt, and time pays the debt off. Successes
//! cost nothing, which the rate-limiting crates cannot express: they charge as they check.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use tercet_proto::internal::os::lock::lock;
use tokio::time::Instant;

use crate::origin::Source;

/// The debt at which a source is refused, which allows a burst of ten times the rate.
const MAX_DEBT: Duration = Duration::from_secs(10);
const MAX_SOURCES: usize = 16_384;

/// When each source's debt will be paid.
#[derive(Default)]
pub struct Failures(Mutex<HashMap<Source, Instant>>);

impl Failures {
    pub fn is_over(&self, source: Source, rate: u32) -> bool {
        rate > 0 && lock(&self.0).get(&source).is_some_and(|paid| *paid > Instant::now() + MAX_DEBT)
    }

    /// The failures that the worst source has yet to pay off, and how many it may have.
    pub fn usage(&self, rate: u32) -> (u64, u64) {
        let latest = lock(&self.0).values().max().copied();
        let debt = latest.map_or(Duration::ZERO, |paid| paid - Instant::now());
        let failures = |debt: Duration| (debt.as_secs_f64() * f64::from(rate)).ceil() as u64;
        (failures(debt), failures(MAX_DEBT))
    }

    pub fn charge(&self, source: Source, rate: u32) {
        // Clients that cannot be told apart would share one budget, which any of them could spend.
        let cost = Duration::from_secs(1).checked_div(rate).filter(|_| source != Source::Unknown);
        let Some(cost) = cost else { return };
        let (mut debts, now) = (lock(&self.0), Instant::now());
        if debts.len() >= MAX_SOURCES {
            // Forgive the smaller half, so that this is rare and the worst sources stay known.
            let mut times: Vec<Instant> = debts.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_SOURCES / 2).1;
            debts.retain(|_, paid| *paid > median);
        }
        let paid = debts.entry(source).or_insert(now);
        *paid = now.max(*paid) + cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_table_forgives_the_smaller_half() {
        let failures = Failures::default();
        for user in 0..=MAX_SOURCES as u32 {
            failures.charge(Source::User(user), user + 1);
        }
        assert_eq!(lock(&failures.0).len(), MAX_SOURCES / 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_is_refused_after_a_burst_and_recovers() {
        let (failures, source) = (Failures::default(), Source::from_text("192.0.2.1"));
        for _ in 0..=50 {
            assert!(!failures.is_over(source, 5));
            failures.charge(source, 5);
        }
        assert!(failures.is_over(source, 5));
        assert_eq!(failures.usage(5), (51, 50));
        assert!(
            !failures.is_over(source, 0) && !failures.is_over(Source::from_text("192.0.2.2"), 5)
        );

        for other in 0..3 * MAX_SOURCES {
            failures.charge(Source::from_text(&format!("2001:db8:{other:x}::")), 5);
        }
        assert!(lock(&failures.0).len() <= MAX_SOURCES && failures.is_over(source, 5));
        tokio::time::advance(Duration::from_millis(200)).await;
        assert!(!failures.is_over(source, 5));
    }
}
