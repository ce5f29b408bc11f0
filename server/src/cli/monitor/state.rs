//! The monitor's own settings, and how they come to be the network process's too.

use std::sync::{Arc, Mutex};
use std::{ffi::OsString, io, os::fd::AsFd, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;
use tercet_proto::internal::io::{drain::Phase, net::Endpoint, net::Listener};
use tercet_proto::internal::os::{lock::lock, systemd, text::Files};
use tercet_proto::internal::program::{log, process::off_thread};
use tercet_proto::internal::protocol::timers::ANSWER;
use tokio::{sync::Semaphore, time::sleep, time::timeout};
use tracing::warn;

use super::changes;
use super::ports::{Port, Ports};
use crate::cli::ipc::IpcSocket;
use crate::cli::load::{self, Occasion};
use crate::cli::messages::{Configuration, Joined, PortNote, Reply, ToNetwork};
use crate::cli::{config, options::Options};

use crate::policy::{Policy, destinations::BoxFuture};
use crate::privileged::Local;

/// An answer has room for a status report with a great many clients.
const MAX_ANSWER: usize = 256 << 20;
/// Reloads are limited in number, since a file may block for ever, and its thread with it.
static READERS: Semaphore = Semaphore::const_new(64);

pub struct State {
    pub network: Arc<IpcSocket>,
    pub local: Local,
    /// The options as they were at the start.
    pub options: Options,
    pub ports: Mutex<Ports>,
    /// The monitor holds this until the network process asks for it.
    pub metrics_port: Mutex<Option<BoxFuture<'static, Listener>>>,
    pub arguments: Vec<OsString>,
    pub files: Files,
    /// The settings whose joined clients the network process was last told of.
    pub told: tokio::sync::Mutex<Arc<Policy>>,
    /// Held by the one conversation that may bring reports, which are large.
    pub reports: tokio::sync::Mutex<()>,
}

impl State {
    /// Reads every file again, and puts the result in force here once the network process has accepted it.
    pub async fn reload(self: &Arc<Self>, ipc: &IpcSocket) -> Result<()> {
        let reader = READERS.try_acquire().ok().context("too many reloads are waiting for files");
        let (state, reader) = (Arc::clone(self), reader?);
        let read = move || {
            let (_reader, (options, policy)) = (reader, state.read()?);
            let known = lock(&state.ports).known();
            anyhow::Ok((known.plan(&options)?, load::audit_log(&options)?, options, policy))
        };
        let (plans, audit_file, options, mut policy) = tokio::select! {
            read = off_thread(read) => read??,
            () = ipc.closed() => return Ok(()),
        };
        let client_store = self.local.client_store.read_for(&mut policy).await?;

        let ports = if self.is_serving() {
            lock(&self.ports).successor(&plans, self.options.socket_mode.0)?
        } else {
            Ports::default()
        };
        let configuration = Configuration::new(&options, &self.options, &policy)?;
        // Revocations wait during the offer, so the network process must not be able to prolong it.
        timeout(ANSWER, offer(ipc, configuration, &ports.open)).await??;
        let before = self.local.life.policy();
        client_store.commit(policy);
        let now = self.local.life.policy();
        changes::warn_of_uncovered(&before, &now);
        load::warn_of_missing_groups(&now);
        // A log that this reload turns off still gets its lines.
        if audit_file.is_some() {
            self.local.audit.switch_to(audit_file);
        }
        self.local.audit.add(changes::audit_lines(&before, &now));
        if !now.is_audited {
            self.local.audit.close();
        }
        *lock(&self.ports) = if self.is_serving() { ports } else { Ports::default() };
        Ok(())
    }

    pub fn is_serving(&self) -> bool {
        self.local.life.drain.phase() == Phase::Serving
    }

    /// Leaves the ports to a successor, and tells the service manager.
    pub fn begin_drain(&self) {
        self.local.life.drain.begin();
        let ports = std::mem::take(&mut *lock(&self.ports)).open;
        // A socket unit holds its own sockets, so only the others are handed to systemd.
        let own = ports.iter().filter(|port| port.asked.is_some());
        systemd::keep(own.flat_map(|port| port.listener.tcp_sockets()));
        drop(ports);
        systemd::notify_stopping(self.local.life.policy().settings.drain_timeout);
    }

    /// Sends what has changed among the joined clients, and returns once the network process has cut what
    /// they may no longer do.
    pub async fn tell_joined(&self) -> Result<()> {
        let mut told = self.told.lock().await;
        let policy = self.local.life.policy();
        if told.joined_version == policy.joined_version {
            return Ok(());
        }
        // Around a reload the network process has another version, and needs the whole list.
        if self.tell(ToNetwork::Joined(Joined::of(&policy, Some(&told)))).await.is_err() {
            self.tell(ToNetwork::Joined(Joined::of(&policy, None))).await?;
        }
        *told = policy;
        Ok(())
    }

    pub async fn tell(&self, request: ToNetwork) -> Result<Value> {
        log::flush().await;
        match self.network.call(&request).await?.receive(MAX_ANSWER).await?.0 {
            Reply::Json(answer) => Ok(serde_json::from_str(&answer)?),
            other => Ok(other.done().map(|()| Value::Null)?),
        }
    }

    fn read(&self) -> Result<(Options, Policy)> {
        let options = config::resolve(&self.arguments, &self.files)?;
        for setting in options.needing_restart(&self.options) {
            warn!("the change to `{setting}` needs a restart");
        }
        let is_same_suite = options.insecure_paper_only == self.options.insecure_paper_only;
        ensure!(is_same_suite, "the suite cannot change while running");
        // The daemon goes on using the state folder that it started with.
        let in_effect = Options { state_dir: self.options.state_dir.clone(), ..options.clone() };
        in_effect.check_together().map_err(|mistake| anyhow!(mistake))?;

        Ok((options, load::policy(&in_effect, &self.files, Occasion::Reload)?))
    }
}

/// Sends settings and ports, and waits for the network process to say that it can use them.
pub async fn offer(
    ipc: &IpcSocket,
    configuration: Configuration,
    ports: &[Port],
) -> io::Result<()> {
    send_with_ports(ipc, Reply::Configuration(configuration.into()), ports).await?;
    ipc.receive::<()>(0).await.map(drop)
}

pub async fn send_with_ports(ipc: &IpcSocket, reply: Reply, ports: &[Port]) -> io::Result<()> {
    let (mut notes, mut all) = (Vec::new(), Vec::new());
    for Port { role, asked, listener } in ports {
        let sockets = Listener::detach(listener)?;
        let is_chosen = asked.iter().any(Endpoint::has_free_port);
        notes.push(PortNote { service: role.clone(), is_chosen, sockets: sockets.len() });
        all.extend(sockets);
    }
    log::flush().await;
    ipc.send(&reply, None).await?;
    ipc.send(&notes, None).await?;
    for socket in all {
        ipc.send(&(), Some(socket.socket.as_fd())).await?;
    }
    Ok(())
}

/// The monitor of a daemon that has just been killed lets go of its sockets a moment later.
pub async fn once_free<T>(bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..25 {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                sleep(Duration::from_millis(20)).await
            }
            bound => return bound,
        }
    }
    bind()
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, io::ErrorKind::AddrInUse, io::ErrorKind::PermissionDenied};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_an_address_in_use_is_tried_again_and_not_for_ever() {
        for (fault, failures, expected) in [
            (AddrInUse, 3, Ok(4)),
            (AddrInUse, usize::MAX, Err(AddrInUse)),
            (PermissionDenied, 1, Err(PermissionDenied)),
        ] {
            let tries = Cell::new(0);
            let bind = || {
                tries.set(tries.get() + 1);
                if tries.get() > failures { Ok(tries.get()) } else { Err(fault.into()) }
            };
            assert_eq!(once_free(bind).await.map_err(|error| error.kind()), expected);
        }
    }
}
