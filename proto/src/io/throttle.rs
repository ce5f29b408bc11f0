use std::{sync::Mutex, time::Duration};

use tokio::time::Instant;

use crate::os::lock::lock;

const THROTTLE_WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 5;

/// Lets through a few log lines of one kind in every ten seconds.
pub struct Throttle {
    lines: u32,
    window: Mutex<Window>,
}

#[derive(Default)]
struct Window {
    started: Option<Instant>,
    allowed: u32,
    suppressed: u64,
}

impl Default for Throttle {
    fn default() -> Self {
        Self::new(LINES_PER_WINDOW)
    }
}

impl Throttle {
    pub fn new(lines: u32) -> Self {
        Self { lines, window: Mutex::default() }
    }

    /// If a line may be logged now, how many were suppressed since the last.
    pub fn allow(&self) -> Option<u64> {
        let mut window = lock(&self.window);
        if window.started.is_none_or(|started| started.elapsed() >= THROTTLE_WINDOW) {
            (window.started, window.allowed) = (Some(Instant::now()), 0);
        }
        if window.allowed == self.lines {
            window.suppressed += 1;
            return None;
        }
        window.allowed += 1;
        Some(std::mem::take(&mut window.suppressed))
    }
}
