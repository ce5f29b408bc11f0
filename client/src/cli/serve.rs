//! The life of a long-running command: it starts, reloads, and drains when it is told to stop.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use anyhow::Result;
use tercet_proto::internal::os::{resources, signals::StopSignals, systemd};
use tercet_proto::internal::program::{log, metrics, metrics::handover, process, reload::Reloads};
use tokio::{runtime::Builder, sync::mpsc};
use tracing::{info, warn};

use super::spec::{Job, Loaded};
use super::{sockets::Sockets, supervisor::Supervisor, watch::Watch};

/// `first` gives the entries at the start, and `load` at each reload. Both may block.
pub fn run(
    runtime: Builder,
    first: impl FnOnce() -> Result<(Loaded, Sockets)> + Send + 'static,
    load: impl Fn() -> Result<Loaded> + Clone + Send + 'static,
) -> Result<()> {
    resources::raise_descriptor_limit();
    process::run(runtime, async {
        let (mut signals, reloads) = (StopSignals::new()?, Reloads::new()?);
        let (loaded, sockets) = tokio::select! {
            loaded = process::off_thread(first) => loaded??,
            () = signals.next() => return Ok(()),
        };
        let (failures, mut failed) = mpsc::channel(1);
        let mut supervisor = Supervisor::new(sockets, failures)?;
        let watch = start(&mut supervisor, &loaded).await?;
        let Loaded { metrics, log_format, .. } = { loaded };

        let apply = async |loaded: Result<Loaded, String>| {
            watch.has_reload_failed.store(true, Relaxed);
            let loaded = loaded?;
            supervisor.apply(&loaded).await.map_err(|error| format!("{error:#}"))?;
            watch.has_reload_failed.store(false, Relaxed);
            let is_json = |format| format == Some(log::Format::Json);
            let changes = [
                ("metrics", loaded.metrics != metrics),
                ("log-format", is_json(loaded.log_format) != is_json(log_format)),
            ];
            for (setting, _) in changes.into_iter().filter(|(_, has_changed)| *has_changed) {
                warn!("the change to `{setting}` needs a restart");
            }
            Ok(Vec::new())
        };
        tokio::select! {
            Some(error) = failed.recv() => return Err(error),
            never = reloads.for_ever(async || process::off_thread(load.clone()).await?, apply) => match never {},
            () = signals.next() => {}
        }
        watch.is_draining.store(true, Relaxed);
        let (limit, tunnels) = supervisor.load();
        signals.drain(supervisor.stop(), limit, Some(tunnels)).await;
        Ok(())
    })?
}

async fn start(supervisor: &mut Supervisor, loaded: &Loaded) -> Result<Arc<Watch>> {
    let mut port = None;
    if let Some(endpoint) = &loaded.metrics {
        port = Some(handover::take(endpoint.clone(), 0o600).await?);
    }
    supervisor.apply(loaded).await?;
    let watch = Arc::new(Watch {
        running: Arc::clone(&supervisor.running),
        is_draining: false.into(),
        has_reload_failed: false.into(),
    });
    if let Some(port) = port {
        let (watch, listener) = (Arc::clone(&watch), port.announced());
        tokio::spawn(async move { metrics::serve(watch, listener.await).await });
    }
    match &loaded.entries[..] {
        // A lone key rotation tells systemd itself, once it has a key.
        [only] if only.place.is_none() && matches!(only.spec.job, Job::Key(_)) => return Ok(watch),
        [only] if only.place.is_none() => {}
        all => info!(entries = all.len(), "ready"),
    }
    systemd::notify_ready();
    Ok(watch)
}
