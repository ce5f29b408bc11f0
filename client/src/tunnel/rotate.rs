//! `tercet key --every`: renews a key for ever.

use std::time::Duration;

use humantime::format_duration;
use tercet_proto::internal::signals::StopSignals;
use tercet_proto::{Key, internal::systemd};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::backoff::Backoff;

/// How long a renewal under way may delay a stop. Cutting it short could leave the ends apart.
const STOP_GRACE: Duration = Duration::from_secs(5);

pub async fn run(
    label: &str,
    every: Duration,
    mut signals: StopSignals,
    reloads: &Notify,
    renew: impl AsyncFn() -> anyhow::Result<Key>,
) {
    let mut backoff = Backoff::for_reconnecting();
    let mut due = Instant::now();
    systemd::notify_ready();
    loop {
        let overdue = || format_duration(Duration::from_secs(due.elapsed().as_secs()));
        let started = Instant::now();
        let mut renewal = Box::pin(renew());
        let outcome = loop {
            tokio::select! {
                outcome = &mut renewal => break outcome,
                () = sleep(every.clamp(Duration::from_secs(1), Duration::from_secs(10))) => {
                    warn!(%label, "the key is overdue by {}; still waiting", overdue());
                }
                () = signals.next() => {
                    systemd::notify_stopping();
                    tokio::select! {
                        outcome = timeout(STOP_GRACE, renewal) => match outcome {
                            Ok(Ok(key)) => info!(%label, key_id = %key.id(), "new key"),
                            _ => warn!(%label, "stopped during a renewal, so the two ends may differ"),
                        },
                        () = signals.next() => {}
                    }
                    return;
                }
            }
        };
        let has_failed = outcome.is_err();
        let next = match outcome {
            Ok(key) => {
                info!(%label, key_id = %key.id(), "new key");
                backoff.reset();
                due = started + every;
                due
            }
            Err(error) => {
                warn!(%label, "the key is overdue by {}: {error:#} (retrying)", overdue());
                Instant::now() + backoff.next_delay()
            }
        };
        tokio::select! {
            () = sleep_until(next) => {}
            () = reloads.notified(), if has_failed => {}
            () = signals.next() => return systemd::notify_stopping(),
        }
    }
}
