//! Runs the entries of `up`, or the one entry of a single command, and applies each reload's difference.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tercet_proto::internal::io::{drain::Phase, net::Endpoint, net::Listener};
use tercet_proto::internal::os::{lock::lock, systemd};
use tercet_proto::internal::program::process;
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use super::running::{Running, Work};
use super::spec::{Entry, Job, Loaded, Spec, placed};
use super::{connection_config::ConnectionConfig, rotations::Rotations, sockets::Sockets};
use crate::client::Client;
use crate::tunnel::publish::{self, Target};
use crate::tunnel::{context::Tunnels, forward, pool::Pool};

pub struct Supervisor {
    pub running: Arc<Mutex<Vec<Running>>>,
    /// The forwards' pools. Those with `--warm 0` have one apart.
    pools: HashMap<(ConnectionConfig, bool), Arc<Pool>>,
    /// For each server, the client that new entries start from, so that they share its bound on handshakes.
    clients: HashMap<ConnectionConfig, Client>,
    rotations: Rotations,
    /// A lone forward's listener, which no reload changes, and whether a socket unit holds it.
    lone: Option<(Listener, bool)>,
    /// What a predecessor left, for the first entries that want its addresses.
    inherited: Listener,
    /// The drains of entries that have been removed.
    leaving: TaskTracker,
    failures: mpsc::Sender<anyhow::Error>,
}

/// An entry for which all that can fail has been done.
enum Prepared {
    /// The entry is running already, at this index.
    Unchanged(usize),
    /// The entry is new. It has its client, its listener, and whether a socket unit holds that.
    New(Client, Listener, bool),
}

impl Supervisor {
    /// `failures` hears of an entry that has given up.
    pub fn new(sockets: Sockets, failures: mpsc::Sender<anyhow::Error>) -> Result<Self> {
        let attach =
            |(sockets, is_activated)| Listener::attach(sockets).map(|it| (it, is_activated));
        Ok(Self {
            running: Arc::default(),
            pools: HashMap::new(),
            clients: HashMap::new(),
            rotations: Rotations::default(),
            lone: sockets.lone.map(attach).transpose()?,
            inherited: Listener::attach(sockets.spare)?,
            leaving: TaskTracker::new(),
            failures,
        })
    }

    /// Starts and stops entries to match `loaded`. If any part would fail, nothing changes.
    pub async fn apply(&mut self, loaded: &Loaded) -> Result<()> {
        let prepared = self.prepare(loaded)?;
        let entries = || loaded.entries.iter().zip(&prepared);
        let new =
            entries().filter(|(_, it)| matches!(it, Prepared::New(..))).map(|(entry, _)| entry);
        let recalled = self.rotations.check(new.clone().cloned().collect()).await?;

        let mut old: Vec<_> = lock(&self.running).drain(..).map(Some).collect();
        let keep = |it: &Prepared| {
            if let Prepared::Unchanged(at) = it { old.get_mut(*at)?.take() } else { None }
        };
        let kept: Vec<_> = prepared.iter().map(keep).collect();
        // If only its server has changed, an entry's open tunnels carry on.
        let tunnels = new.filter(|entry| entry.spec.job.tunnel().is_some());
        let mut carried: HashMap<_, _> =
            tunnels.map(|entry| (entry.spec.job.without_addresses(), Vec::new())).collect();
        let earlier = TaskTracker::new();
        for removed in old.into_iter().flatten() {
            let job = &removed.spec.job;
            if let Some(carried) = carried.get_mut(&job.without_addresses()) {
                let resumes = job.tunnel().and_then(|it| it.resume).is_some_and(|it| !it.is_zero());
                if resumes && removed.open_tunnels() > 0 {
                    let service = job.name();
                    warn!(%service, "open tunnels carry on, but can resume only where they began");
                }
                carried.extend(removed.stop_taking());
                continue;
            }
            info!("removed {} {} of {}", job.kind(), job.name(), job.daemon().server);
            let is_key = matches!(removed.work, Work::Key(_));
            let drain = self.leaving.track_future(removed.drain());
            if is_key { drop(earlier.spawn(drain)) } else { drop(tokio::spawn(drain)) }
        }
        earlier.close();
        self.clients.retain(|config, _| loaded.uses(config));
        self.refresh_pools(loaded);
        self.rotations.update(loaded, recalled);

        let mut running = Vec::new();
        for ((entry, prepared), mut kept) in loaded.entries.iter().zip(prepared).zip(kept) {
            kept.iter_mut().for_each(|kept| kept.reload(loaded));
            running.extend(kept.or_else(|| {
                let tunnels =
                    carried.remove(&entry.spec.job.without_addresses()).unwrap_or_default();
                self.start(entry, prepared, &earlier, tunnels)
            }));
        }
        *lock(&self.running) = running;
        self.inherited = Listener::default();
        // Yielding lets the removed entries close their ports before the reload is reported as done.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// The longest that a drain may take, and the tunnels that are open.
    pub fn load(&self) -> (Duration, usize) {
        let running = lock(&self.running);
        let limit = running.iter().map(|entry| entry.spec.job.drain_timeout()).max();
        (limit.unwrap_or_default(), running.iter().map(Running::open_tunnels).sum())
    }

    /// Leaves the ports to a successor, and drains every entry. Keys go on expiring meanwhile.
    pub async fn stop(mut self) {
        self.lone = None;
        let running = std::mem::take(&mut *lock(&self.running));
        let own = running.iter().filter(|entry| !entry.is_activated);
        systemd::keep(own.flat_map(|entry| entry.listener.tcp_sockets()));
        running.into_iter().for_each(|entry| drop(self.leaving.spawn(entry.drain())));
        self.pools.values().for_each(|pool| self.drain_pool(pool));
        self.leaving.close();
        self.leaving.wait().await;
    }

    fn prepare(&mut self, loaded: &Loaded) -> Result<Vec<Prepared>> {
        let running = lock(&self.running);
        let mut unmatched = HashMap::<_, Vec<_>>::new();
        for (at, old) in running.iter().enumerate().rev() {
            unmatched.entry(&old.spec).or_default().push(at);
        }
        let matches: Vec<_> =
            loaded.entries.iter().map(|entry| unmatched.get_mut(&entry.spec)?.pop()).collect();
        // A changed entry keeps its socket, and the connections that wait there.
        let freed = Vec::from_iter(unmatched.values().flatten().filter_map(|at| running.get(*at)));
        let spare: Listener =
            freed.iter().map(|old| &old.listener).chain([&self.inherited]).cloned().collect();
        // An entry of which only the server has changed keeps even a port that the system chose.
        let mut own: HashMap<_, _> =
            freed.iter().map(|old| (old.spec.job.without_addresses(), &old.listener)).collect();
        let mut prepare = |Entry { spec: Spec { job, config }, plans, .. }: &Entry| {
            let client = match self.clients.get(config) {
                Some(client) => client.apart(loaded.keys(config)),
                None => config.client_with(loaded.keys(config))?,
            };
            self.clients.entry(config.clone()).or_insert_with(|| client.clone());
            let (listener, is_activated) = match (job, &self.lone) {
                (Job::Forward(_), Some(lone)) => lone.clone(),
                (Job::Forward(forward), None) => match own.remove(&job.without_addresses()) {
                    Some(listener) => (listener.clone(), false),
                    None => (spare.successors(plans, forward.socket_mode.0)?, false),
                },
                _ => Default::default(),
            };
            Ok(Prepared::New(client, listener, is_activated))
        };
        let prepare = |(entry, at): (&Entry, Option<usize>)| match at {
            Some(at) => Ok(Prepared::Unchanged(at)),
            None => prepare(entry).map_err(|error| placed(error, &entry.place)),
        };
        loaded.entries.iter().zip(matches).map(prepare).collect()
    }

    /// Each pool keeps as many channels as the greediest of its forwards wants.
    fn refresh_pools(&mut self, loaded: &Loaded) {
        let mut wanted = HashMap::new();
        for Spec { job, config } in loaded.entries.iter().map(|entry| &entry.spec) {
            let Job::Forward(forward) = job else { continue };
            let warm = wanted.entry((config.clone(), forward.warm == 0)).or_default();
            *warm = usize::max(*warm, forward.warm.into());
        }
        let mut old = std::mem::take(&mut self.pools);
        for (kind, warm) in wanted {
            let keys = loaded.keys(&kind.0);
            let pool = match (old.remove(&kind), self.clients.get(&kind.0)) {
                (Some(pool), _) => {
                    pool.reload(pool.client().with_keys(keys));
                    pool.resize(warm);
                    pool
                }
                (None, Some(client)) => {
                    let pool = Pool::new(client.apart(keys), warm, None);
                    forward::keep_warm(&pool);
                    pool
                }
                (None, None) => continue,
            };
            self.pools.insert(kind, pool);
        }
        old.values().for_each(|pool| self.drain_pool(pool));
    }

    fn drain_pool(&self, pool: &Arc<Pool>) {
        let pool = Arc::clone(pool);
        self.leaving.spawn(async move { pool.drain.run(Duration::ZERO).await });
    }

    /// A rotation waits for the `earlier` ones, which may be storing the same key.
    fn start(
        &mut self,
        entry: &Entry,
        prepared: Prepared,
        earlier: &TaskTracker,
        earlier_tunnels: Vec<Arc<Tunnels>>,
    ) -> Option<Running> {
        let (spec, Prepared::New(client, listener, is_activated)) = (&entry.spec, prepared) else {
            return None;
        };
        let tunnels = |pool| {
            let (tunnel, udp_timeout) = (spec.job.tunnel()?, spec.job.lasting()?.udp_timeout);
            let resume = tunnel.resume.unwrap_or_default();
            Some(Tunnels::new(pool, tunnel.service.clone(), tunnel.relay(), resume, udp_timeout))
        };
        let work = match &spec.job {
            Job::Forward(forward) => {
                let pool = self.pools.get(&(spec.config.clone(), forward.warm == 0))?;
                let tunnels = tunnels(Arc::clone(pool))?;
                // A lone forward's mode cannot change, and its sandbox would refuse the call.
                if self.lone.is_none()
                    && let Err(error) = listener.set_mode(forward.socket_mode.0)
                {
                    warn!("cannot apply `socket-mode`: {error}");
                }
                if listener.is_beyond_loopback() {
                    warn!(
                        "listening beyond loopback: anyone who can connect here uses the service as you, unencrypted"
                    );
                }
                let is_chosen = forward.listen.iter().any(Endpoint::has_free_port);
                process::announce("listening", &listener, is_chosen);
                let (own, accept) =
                    (Arc::clone(&tunnels), forward::run(Arc::clone(&tunnels), listener.clone()));
                tokio::spawn(async move { own.drain.until(Phase::Draining, accept).await });
                Work::Forward(tunnels)
            }
            Job::Publish(publish) => {
                let (service, endpoint) = (&publish.tunnel.service, publish.target.clone());
                let server = Endpoint::list(&spec.config.addresses);
                info!("publishing {endpoint} as {service} on {server}");
                let warm = if endpoint.is_udp() { 1 } else { publish.warm.into() };
                let tunnels =
                    tunnels(Pool::new(client.into_publisher(), warm, Some(service.clone())))?;
                let target = Target { endpoint, proxy_protocol: publish.proxy_protocol };
                publish::start(&tunnels, target);
                Work::Publish(tunnels)
            }
            Job::Key(key) => {
                let rotation = Arc::new(self.rotations.create(entry, key, client)?);
                let (own, earlier, failures) =
                    (Arc::clone(&rotation), earlier.clone(), self.failures.clone());
                rotation.drain.open.spawn(async move {
                    earlier.wait().await;
                    if let Err(error) = own.run().await {
                        let _ = failures.try_send(error);
                    }
                });
                Work::Key(rotation)
            }
        };
        Some(Running { spec: spec.clone(), work, listener, is_activated, earlier: earlier_tunnels })
    }
}
