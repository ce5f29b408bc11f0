//! Reloads, which have either program read its files again, on SIGHUP or on request.

use std::{convert::Infallible, fmt, io, time::Duration};

use tokio::signal::unix::{Signal, SignalKind};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};
use tracing::{error, info};

use crate::os::{signals, systemd};

/// A reload that is stuck on a file for this long makes way for the next.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a reload's caller should know, or why it failed.
pub type Outcome = Result<Vec<String>, String>;
type Reply = oneshot::Sender<Outcome>;

pub struct Reloads {
    hangups: Signal,
    requests: mpsc::Receiver<Reply>,
    reloader: Reloader,
}

#[derive(Clone)]
pub struct Reloader(mpsc::Sender<Reply>);

impl Reloader {
    /// The outcome of a reload that begins after this call.
    pub async fn reload(&self) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        let _ = self.0.send(reply).await;
        outcome.await.unwrap_or_else(|_| Err("the program is stopping".into()))
    }
}

impl Reloads {
    pub fn new() -> io::Result<Self> {
        let (hangups, (ask, requests)) = (signals::handle(SignalKind::hangup())?, mpsc::channel(1));
        Ok(Self { hangups, requests, reloader: Reloader(ask) })
    }

    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// For each reload, runs `load`, and gives `apply` what came of it.
    pub async fn for_ever<T, E: fmt::Display>(
        mut self,
        load: impl AsyncFn() -> Result<T, E>,
        mut apply: impl AsyncFnMut(Result<T, String>) -> Outcome,
    ) -> Infallible {
        let mut due = None;
        loop {
            let reply = match due.take() {
                Some(reply) => reply,
                None => self.next().await,
            };
            systemd::give(systemd::Notice::Reloading);
            let give_way_at = Instant::now() + PATIENCE;
            let superseded = async {
                due = Some(self.next().await);
                sleep_until(give_way_at).await;
            };
            let loaded = tokio::select! {
                loaded = load() => loaded.map_err(|error| format!("{error:#}")),
                () = superseded => Err("it was still waiting for a file when the next one came".into()),
            };
            let outcome = apply(loaded).await;
            let outcome = outcome
                .map_err(|cause| format!("reload failed, so the old settings stay: {cause}"));
            match &outcome {
                Ok(_) => info!("reloaded"),
                Err(failure) => error!("{failure}"),
            }
            systemd::notify_ready();
            reply.map(|reply| reply.send(outcome));
        }
    }

    async fn next(&mut self) -> Option<Reply> {
        tokio::select! {
            _ = self.hangups.recv() => None,
            reply = self.requests.recv() => reply,
        }
    }
}
