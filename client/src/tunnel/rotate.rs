//! `tercet key --every`: renews a key for ever.

use std::time::Duration;

use humantime::format_duration;
use tercet_proto::internal::signals::StopSignals;
use tercet_proto::{Key, internal::systemd};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};

/// How long a renewal under way may delay a stop. Cutting it short could leave the ends apart.
const STOP_GRACE: Duration = Duration::from_secs(5);

pub async fn run(
    label: &str,
    every: Duration,
    mut signals: StopSignals,
    reloads: &Notify,
    renew: impl AsyncFn() -> anyhow::Result<Key>,
) -> anyhow::Result<()> {
    let mut backoff = Backoff::for_reconnecting();
    let mut due = Instant::now();
    let mut is_ready = false;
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
                    systemd::notify_stopping(STOP_GRACE);
                    tokio::select! {
                        outcome = timeout(STOP_GRACE, renewal) => match outcome {
                            Ok(Ok(key)) => info!(%label, key_id = %key.id(), "new key"),
                            _ => warn!(%label, "stopped during a renewal, so the two ends may differ"),
                        },
                        () = signals.next() => {}
                    }
                    return Ok(());
                }
            }
        };
        let has_failed = outcome.is_err();
        let next = match outcome {
            Ok(key) => {
                info!(%label, key_id = %key.id(), "new key");
                if !std::mem::replace(&mut is_ready, true) {
                    systemd::notify_ready();
                }
                backoff.reset();
                due = started + every;
                due
            }
            // Whoever is starting the unit should hear of it, and no retry would help.
            Err(error) if !is_ready && systemd::is_supervising() && is_refusal(&error) => {
                return Err(error);
            }
            Err(error) => {
                warn!(%label, "the key is overdue by {}: {error:#} (retrying)", overdue());
                Instant::now() + backoff.next_delay()
            }
        };
        tokio::select! {
            () = sleep_until(next) => {}
            () = reloads.notified(), if has_failed => {}
            () = signals.next() => {
                systemd::notify_stopping(Duration::ZERO);
                return Ok(());
            }
        }
    }
}

/// Only what the daemon said inside a channel counts, since anyone on the path can fail a handshake.
fn is_refusal(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(Error::kind);
    matches!(kind, Some(ErrorKind::Unauthorized | ErrorKind::Forbidden))
}
