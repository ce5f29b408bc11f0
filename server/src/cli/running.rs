//! A daemon that has started, and how a reload changes it.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::SystemTime;

use anyhow::{Result, bail};
use tercet_proto::internal::io::{drain::Phase, net::Endpoint};
use tercet_proto::internal::os::{lock::lock, sandbox, systemd};
use tercet_proto::internal::program::{metrics::Watched, process::off_thread, reload::Outcome};
use tracing::{info, warn};

use super::accepting::{Accepting, Port};
use super::messages::{Joined, Reply, ToMonitor};
use super::monitor_client::{MonitorClient, receive_ports};
use super::{ipc::ANY_SIZE, ipc::IpcSocket, options::Options};
use crate::periodic::{self, ReportKind};
use crate::{lifecycle::Lifecycle, limits::Caps, policy::Policy, server::Server};

/// What the process learned before it was confined.
#[derive(Clone, Copy)]
pub struct Startup {
    /// The monitor's process id.
    pub monitor: i32,
    pub descriptors: u64,
}

pub struct Running {
    pub server: Server,
    /// The options as they were at the start.
    pub options: Options,
    pub started: SystemTime,
    pub startup: Startup,
    pub sandbox: sandbox::Report,
    pub ports: tokio::sync::Mutex<Accepting>,
    pub metrics_addresses: OnceLock<Vec<Endpoint>>,
    pub last_reload: Mutex<Option<(SystemTime, Outcome)>>,
    /// Held while the monitor has a reload in force and we do not, so that no later list overtakes it.
    switching: tokio::sync::Mutex<()>,
}

/// Settings that the monitor has read and checked. Neither process has put them in force yet.
pub struct Loaded {
    ipc: IpcSocket,
    options: Options,
    needs_restart: Vec<String>,
    policy: Policy,
    ports: Vec<Port>,
}

impl Loaded {
    pub async fn ask(monitor: &MonitorClient) -> Result<Self> {
        let (ipc, new) = match monitor.ask(ToMonitor::Configuration).await? {
            (ipc, Reply::Configuration(new), _) => (ipc, new),
            (_, other, _) => return Err(other.into_error().into()),
        };
        let ports = receive_ports(&ipc).await?;
        let (policy, new) = off_thread(move || (new.policy(), new)).await?;
        let (options, needs_restart) = (new.options, new.needs_restart);
        Ok(Self { ipc, options, needs_restart, policy: policy?, ports })
    }

    /// Has the monitor put the settings in force. Nothing that the network process does after this can
    /// fail.
    async fn commit(&self) -> Result<()> {
        self.ipc.send(&(), None).await?;
        Ok(self.ipc.receive::<Reply>(ANY_SIZE).await?.0.done()?)
    }
}

impl Running {
    pub async fn start(
        monitor: Arc<MonitorClient>,
        startup: Startup,
        sandbox: sandbox::Report,
    ) -> Result<Self> {
        let loaded = Loaded::ask(&monitor).await?;
        loaded.commit().await?;
        let Loaded { options, policy, ports, .. } = loaded;
        describe(&policy);
        let caps = options.caps.fitted_to(startup.descriptors, !options.tables.publish.is_empty());
        describe_caps(options.caps, caps, startup.descriptors);
        let (server, mut accepting) =
            (Server::on(monitor, Lifecycle::new(policy).into(), caps), Accepting::default());
        // This finds out whether the audit log can be written, before any request comes.
        periodic::report_now(&server.0, ReportKind::Routine).await;
        server.start_timers();
        systemd::give_first_notice();
        accepting.serve(ports, &server);
        Ok(Self {
            server,
            started: SystemTime::now(),
            startup,
            sandbox,
            ports: accepting.into(),
            metrics_addresses: OnceLock::new(),
            last_reload: Mutex::default(),
            switching: tokio::sync::Mutex::default(),
            options,
        })
    }

    /// Puts a reload in force, and gives the changed settings that only a restart can apply.
    pub async fn apply(&self, loaded: Result<Loaded, String>) -> Outcome {
        let outcome = async { self.put_in_force(loaded?).await }.await;
        self.server.0.metrics.reload(outcome.is_ok());
        *lock(&self.last_reload) = Some((SystemTime::now(), outcome.clone()));
        outcome
    }

    /// Puts the monitor's list in force, and returns once what it no longer allows is cut.
    pub async fn take_joined(&self, list: &Joined) -> Result<()> {
        let (life, differences) = (&self.server.0.life, list.differences()?);
        let (switching, policy) = (self.switching.lock().await, life.policy());
        let is_new = list.version > policy.joined_version;
        let mut joined = match list.base {
            Some(base) if is_new && base != policy.joined_version => {
                bail!("we have another version of the list")
            }
            Some(_) => policy.joined.clone(),
            None => Default::default(),
        };
        let only_adds = list.base.is_some()
            && differences.iter().all(|(key, entry)| entry.is_some() && joined.get(key).is_none());
        joined.extend(differences);
        life.set_joined(joined, list.version);
        drop(switching);
        if !only_adds {
            life.recheck().await;
        }
        Ok(())
    }

    pub fn is_serving(&self) -> bool {
        self.server.0.life.drain.phase() == Phase::Serving
    }

    async fn put_in_force(&self, loaded: Loaded) -> Outcome {
        let switching = self.switching.lock().await;
        loaded.commit().await.map_err(|error| error.to_string())?;
        let Loaded { options, needs_restart, policy, ports: mut bound, .. } = loaded;
        let (shared, mut ports) = (&self.server.0, self.ports.lock().await);
        // A draining daemon has left its ports to a successor.
        bound.retain(|_| self.is_serving());
        // No connection may meet one reload's port with another's settings.
        ports.pause().await;
        describe(&policy);
        shared.metrics.introduce(policy.service_names());
        let has_visitors = !options.tables.publish.is_empty();
        shared.limits.refit(self.options.caps.fitted_to(self.startup.descriptors, has_visitors));
        let in_force = shared.life.reload(policy);
        ports.serve(bound, &self.server);
        drop((ports, switching));
        in_force.await;
        periodic::report_now(shared, ReportKind::Routine).await;
        Ok(needs_restart)
    }
}

impl Watched for Running {
    fn metrics(&self, as_openmetrics: bool) -> String {
        self.server.0.metrics.to_text(as_openmetrics)
    }

    fn health(&self) -> Option<String> {
        self.is_serving().then(|| "ok\n".into())
    }

    fn note_accept_error(&self) {
        self.server.0.metrics.refusal("accept_error");
    }
}

fn describe(policy: &Policy) {
    if !policy.is_paper_only() {
        let identity = policy.fingerprints().join(",");
        info!(%identity, authorized_keys = policy.authorized.len(), params = %policy.settings.params, "keys loaded");
    }
    if let [_, .., newest] = policy.fingerprints().as_slice() {
        info!("joined clients move to {newest}, the last identity");
    }
}

fn describe_caps(wanted: Caps, caps: Caps, descriptors: u64) {
    let (max_connections, max_handshakes) = (caps.connections, caps.handshakes);
    let is_lowered = (max_connections, max_handshakes) != (wanted.connections, wanted.handshakes);
    if is_lowered && wanted != Caps::default() {
        warn!(
            max_connections,
            max_handshakes, descriptors, "limits lowered to fit the descriptor limit"
        );
    } else {
        info!(max_connections, max_handshakes, descriptors, "limits");
    }
}
