use std::{sync::Mutex, time::Duration};

use tokio::time::Instant;

use super::lock::lock;

const THROTTLE_WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 5;

/// Lets through a few log lines of one kind in every ten seconds.
#[derive(Default)]
pub struct Throttle(Mutex<Window>);

#[derive(Default)]
struct Window {
    started: Option<Instant>,
    allowed: u32,
    suppressed: u64,
}

impl Throttle {
    /// If a line may be logged now, how many were suppressed since the last.
    pub fn allow(&self) -> Option<u64> {
        let mut window = lock(&self.0);
        if window.started.is_none_or(|started| started.elapsed() >= THROTTLE_WINDOW) {
            (window.started, window.allowed) = (Some(Instant::now()), 0);
        }
        if window.allowed == LINES_PER_WINDOW {
            window.suppressed += 1;
            return None;
        }
        window.allowed += 1;
        Some(std::mem::take(&mut window.suppressed))
    }
}
