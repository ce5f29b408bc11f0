use std::{future::poll_fn, io, sync::Mutex, sync::OnceLock, task::Poll, time::Duration};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::{lock::lock, systemd};

/// What process 1 listens for from the start, until the program takes it over.
static UNCLAIMED: Mutex<Vec<(SignalKind, Signal)>> = Mutex::new(Vec::new());

/// From now on this signal no longer ends the program by itself.
pub(crate) fn handle(kind: SignalKind) -> io::Result<Signal> {
    let early = lock(&UNCLAIMED).extract_if(.., |(its, _)| *its == kind).next();
    early.map_or_else(|| signal(kind), |(_, arrivals)| Ok(arrivals))
}

/// Gives this signal the effect that it has on any other process, until it is handled.
pub(super) fn exit_unless_handled(kind: SignalKind) -> io::Result<()> {
    let mut arrivals = signal(kind)?;
    lock(&UNCLAIMED).push((kind, signal(kind)?));
    tokio::spawn(async move {
        if arrivals.recv().await.is_some() && lock(&UNCLAIMED).iter().any(|it| it.0 == kind) {
            std::process::exit(128 + kind.as_raw_value());
        }
    });
    Ok(())
}

/// A bit for each signal. It is remembered, since a confined process could not find out.
pub fn ignored_at_start() -> u64 {
    static MASK: OnceLock<u64> = OnceLock::new();
    *MASK.get_or_init(|| {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0)
    })
}

/// Catches the first of the usual signals that would have ended the program. One that it was
/// started deaf to, as under `nohup`, stays unheard.
pub async fn any_fatal() -> io::Result<SignalKind> {
    let ignored = ignored_at_start();
    let kinds = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()];
    let heard = kinds.into_iter().filter(|kind| ignored >> (kind.as_raw_value() - 1) & 1 == 0);
    let mut signals =
        heard.map(|kind| Ok((kind, handle(kind)?))).collect::<io::Result<Vec<_>>>()?;
    poll_fn(|cx| {
        let first = signals
            .iter_mut()
            .find_map(|(kind, signal)| signal.poll_recv(cx).is_ready().then_some(*kind));
        first.map_or(Poll::Pending, |kind| Poll::Ready(Ok(kind)))
    })
    .await
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([handle(SignalKind::terminate())?, handle(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }

    /// Drains after a first signal, unless a second one comes. `tunnels` is for the log.
    pub async fn drain(
        &mut self,
        drain: impl Future<Output = ()>,
        limit: Duration,
        tunnels: Option<usize>,
    ) {
        systemd::notify_stopping(limit);
        info!(tunnels, "draining for up to {limit:?}; signal again to stop at once");
        tokio::select! {
            () = drain => info!("stopped"),
            () = self.next() => warn!("stopped without draining"),
        }
    }
}
