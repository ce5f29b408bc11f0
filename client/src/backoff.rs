use std::time::Duration;

/// Delays that double up to a cap. Each is cut by up to half at random, so that clients who lost
/// one daemon together do not come back together.
pub(crate) struct Backoff {
    first: Duration,
    cap: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub fn new(first: Duration, cap: Duration) -> Self {
        Self { first, cap, ceiling: first }
    }

    /// For a long-running command that has lost its daemon.
    pub fn for_reconnecting() -> Self {
        Self::new(Duration::from_millis(100), Duration::from_secs(10))
    }

    /// For a tunnel whose applications are waiting.
    pub fn for_resuming() -> Self {
        Self::new(Duration::from_millis(20), Duration::from_secs(2))
    }

    pub fn next_delay(&mut self) -> Duration {
        let delay = self.ceiling.mul_f64(rand::random_range(0.5..=1.0));
        self.ceiling = self.cap.min(2 * self.ceiling);
        delay
    }

    pub fn reset(&mut self) {
        self.ceiling = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_to_the_cap_and_differ() {
        let mut backoff = Backoff::for_reconnecting();
        let delays: Vec<_> = (0..40).map(|_| backoff.next_delay().as_secs_f64()).collect();
        assert!((0.05..=0.1).contains(&delays[0]) && (0.4..=0.8).contains(&delays[3]));
        assert!(delays[7..].iter().all(|delay| (5.0..=10.0).contains(delay)));
        assert!(delays[7..].iter().any(|delay| *delay != delays[7]));
        backoff.reset();
        assert!(backoff.next_delay() <= Duration::from_millis(100));
    }
}
