//! SIGHUP, which has either program read its files again.

use std::{convert::Infallible, fmt, io, time::Duration};

use tokio::signal::unix::{Signal, SignalKind};
use tokio::time::{Instant, sleep_until};
use tracing::{error, info};

use super::{process::off_thread, signals, systemd};

/// A reload that is stuck on a file for this long makes way for the next.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Hangups(Signal);

impl Hangups {
    pub fn new() -> io::Result<Self> {
        signals::handle(SignalKind::hangup()).map(Self)
    }

    /// For each signal, runs `load` on a thread of its own, and gives `apply` what it loaded.
    pub async fn reload_for_ever<T: Send + 'static, E: fmt::Display>(
        mut self,
        load: impl Fn() -> Result<T, E> + Clone + Send + 'static,
        mut apply: impl FnMut(Option<T>),
    ) -> Infallible {
        let mut is_due = false;
        loop {
            if !std::mem::take(&mut is_due) {
                self.0.recv().await;
            }
            systemd::notify_reloading();
            let (load, give_way_at) = (load.clone(), Instant::now() + PATIENCE);
            let superseded = async {
                self.0.recv().await;
                is_due = true;
                sleep_until(give_way_at).await;
            };
            let loaded = tokio::select! {
                loaded = off_thread(move || load().map_err(|error| format!("{error:#}"))) => {
                    loaded.unwrap_or_else(|error| Err(error.to_string()))
                }
                () = superseded => Err("it was still waiting for a file when the next one came".into()),
            };
            let failure = loaded.as_ref().err().cloned();
            apply(loaded.ok());
            match failure {
                None => info!("reloaded"),
                Some(cause) => error!("reload failed, so the old settings stay: {cause}"),
            }
            systemd::notify_ready();
        }
    }
}
