//! Runs the entries of `up`, or the one entry of a single command, and applies each reload's difference.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tercet_proto::internal::drain::{Drain, Phase};
use tercet_proto::internal::net::{Endpoint, Listener};
use tercet_proto::internal::{lock::lock, process, systemd};
use tokio::sync::{mpsc, watch};
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use super::spec::{Entry, Job, Loaded, Spec, placed};
use super::{calling::Calling, sockets::Sockets};
use crate::client::Client;
use crate::tunnel::publish::{self, Target};
use crate::tunnel::rotate::{Rotation, State};
use crate::tunnel::{context::Tunnels, forward, pool::Pool};

pub struct Supervisor {
    pub running: Arc<Mutex<Vec<Running>>>,
    /// The forwards' pools. Those with `--warm 0` have one apart.
    pools: Vec<(Calling, bool, Arc<Pool>)>,
    /// A lone forward's listener, which no reload changes, and whether a socket unit holds it.
    lone: Option<(Listener, bool)>,
    /// What a predecessor left, for the first entries that want its addresses.
    inherited: Listener,
    /// The drains of entries that have been removed.
    leaving: TaskTracker,
    failures: mpsc::Sender<anyhow::Error>,
}

pub struct Running {
    pub spec: Spec,
    pub work: Work,
    pub listener: Listener,
    /// A socket unit holds its sockets.
    is_activated: bool,
}

pub enum Work {
    Forward(Arc<Tunnels>),
    Publish(Arc<Tunnels>),
    Key(Arc<Rotation>),
}

/// An entry for which all that can fail has been done.
enum Prepared {
    Unchanged(usize),
    Forward(Listener, bool),
    Publish(Client),
    Key(Box<Rotation>),
}

impl Supervisor {
    /// `failures` hears of an entry that has given up.
    pub fn new(sockets: Sockets, failures: mpsc::Sender<anyhow::Error>) -> Result<Self> {
        let attach =
            |(sockets, is_activated)| Listener::attach(sockets).map(|it| (it, is_activated));
        Ok(Self {
            running: Arc::default(),
            pools: Vec::new(),
            lone: sockets.lone.map(attach).transpose()?,
            inherited: Listener::attach(sockets.spare)?,
            leaving: TaskTracker::new(),
            failures,
        })
    }

    /// It changes nothing unless it can do all.
    pub async fn apply(&mut self, loaded: &Loaded) -> Result<()> {
        let prepared = self.prepare(loaded)?;
        let mut old: Vec<_> = lock(&self.running).drain(..).map(Some).collect();
        let kept: Vec<_> = prepared
            .iter()
            .map(
                |it| if let Prepared::Unchanged(at) = it { old.get_mut(*at)?.take() } else { None },
            )
            .collect();
        let earlier = TaskTracker::new();
        for removed in old.into_iter().flatten() {
            info!(
                "removed {} {} of {}",
                removed.spec.job.kind(),
                removed.spec.job.name(),
                removed.spec.job.daemon().server
            );
            let is_key = matches!(removed.work, Work::Key(_));
            let takes_over = |entry: &Entry| {
                entry.spec.job.expires() && entry.spec.job.name() == removed.spec.job.name()
            };
            if removed.spec.job.expires() && !loaded.entries.iter().any(takes_over) {
                warn!(
                    label = removed.spec.job.name(),
                    "this end's copy of the key will no longer expire"
                );
            }
            let drain = self.leaving.track_future(removed.drain());
            if is_key { drop(earlier.spawn(drain)) } else { drop(tokio::spawn(drain)) }
        }
        earlier.close();
        self.refresh_pools(loaded)?;

        let mut running = Vec::new();
        for ((entry, prepared), kept) in loaded.entries.iter().zip(prepared).zip(kept) {
            kept.iter().for_each(|kept| kept.reload(loaded));
            running.extend(kept.or_else(|| self.start(entry, prepared, &earlier)));
        }
        *lock(&self.running) = running;
        self.inherited = Listener::default();
        // So that the entries which were removed have closed their ports by the time that we say so.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// The longest that a drain may take, and the tunnels that are open.
    pub fn load(&self) -> (Duration, usize) {
        let running = lock(&self.running);
        let limit = running.iter().map(|entry| entry.spec.job.drain_timeout()).max();
        (
            limit.unwrap_or_default(),
            running.iter().filter_map(|entry| Some(entry.work.tunnels()?.drain.open.len())).sum(),
        )
    }

    /// Leaves the ports to a successor, and drains every entry.
    pub async fn stop(mut self) {
        self.lone = None;
        let running = std::mem::take(&mut *lock(&self.running));
        systemd::keep(
            &running
                .iter()
                .filter(|entry| !entry.is_activated)
                .map(|entry| entry.listener.clone())
                .collect(),
        );
        running.into_iter().for_each(|entry| drop(self.leaving.spawn(entry.drain())));
        self.pools.iter().for_each(|(.., pool)| self.drain_pool(pool));
        self.leaving.close();
        self.leaving.wait().await;
    }

    fn prepare(&self, loaded: &Loaded) -> Result<Vec<Prepared>> {
        let running = lock(&self.running);
        let mut is_matched = vec![false; running.len()];
        let mut find = |spec: &Spec| {
            let mut unmatched = running.iter().zip(&mut is_matched).enumerate();
            let (at, (_, is_matched)) =
                unmatched.find(|(_, (old, is_matched))| !**is_matched && old.spec == *spec)?;
            *is_matched = true;
            Some(at)
        };
        let matches: Vec<_> = loaded.entries.iter().map(|entry| find(&entry.spec)).collect();
        // A changed entry keeps its socket, and the connections that wait there.
        let freed = running
            .iter()
            .zip(&is_matched)
            .filter(|(_, is_matched)| !**is_matched)
            .map(|(old, _)| &old.listener);
        let spare: Listener = freed.chain([&self.inherited]).cloned().collect();
        let prepare = |(entry, at): (&Entry, Option<usize>)| match at {
            Some(at) => Ok(Prepared::Unchanged(at)),
            None => Prepared::new(entry, loaded, &spare, self.lone.as_ref())
                .map_err(|error| placed(error, &entry.place)),
        };
        loaded.entries.iter().zip(matches).map(prepare).collect()
    }

    /// Each pool keeps as many channels as the greediest of its forwards wants.
    fn refresh_pools(&mut self, loaded: &Loaded) -> Result<()> {
        let mut wanted: Vec<(&Calling, usize)> = Vec::new();
        for Spec { job, calling } in loaded.entries.iter().map(|entry| &entry.spec) {
            let Job::Forward(forward) = job else { continue };
            match wanted
                .iter_mut()
                .find(|(other, warm)| *other == calling && (*warm == 0) == (forward.warm == 0))
            {
                Some((_, warm)) => *warm = usize::max(*warm, forward.warm.into()),
                None => wanted.push((calling, forward.warm.into())),
            }
        }
        let mut old = std::mem::take(&mut self.pools);
        for (calling, warm) in wanted {
            let pool = match old
                .iter()
                .position(|(other, is_cold, _)| other == calling && *is_cold == (warm == 0))
            {
                Some(at) => {
                    let (.., pool) = old.swap_remove(at);
                    pool.reload(pool.client().with_keys(loaded.keys(calling)));
                    pool.resize(warm);
                    pool
                }
                None => {
                    let pool = Pool::new(calling.client_with(loaded.keys(calling))?, warm, None);
                    forward::keep_warm(&pool);
                    pool
                }
            };
            self.pools.push((calling.clone(), warm == 0, pool));
        }
        old.iter().for_each(|(.., pool)| self.drain_pool(pool));
        Ok(())
    }

    fn drain_pool(&self, pool: &Arc<Pool>) {
        let pool = Arc::clone(pool);
        self.leaving.spawn(async move { pool.drain.run(Duration::ZERO).await });
    }

    /// A rotation waits for the `earlier` ones, which may be storing the same key.
    fn start(
        &self,
        Entry { spec, .. }: &Entry,
        prepared: Prepared,
        earlier: &TaskTracker,
    ) -> Option<Running> {
        let tunnels = |pool| {
            spec.job.tunnel().map(|it| {
                Tunnels::new(pool, it.service.clone(), it.relay(), it.resume.unwrap_or_default())
            })
        };
        let (work, listener, is_activated) = match (&spec.job, prepared) {
            (Job::Forward(forward), Prepared::Forward(listener, is_activated)) => {
                let (.., pool) = self.pools.iter().find(|(calling, is_cold, _)| {
                    *calling == spec.calling && *is_cold == (forward.warm == 0)
                })?;
                let tunnels = tunnels(Arc::clone(pool))?;
                // A lone forward's mode cannot change, and its sandbox would refuse the call.
                if self.lone.is_none()
                    && let Err(error) = listener.set_mode(forward.socket_mode)
                {
                    warn!("cannot apply `socket-mode`: {error}");
                }
                if listener.is_beyond_loopback() {
                    warn!(
                        "listening beyond loopback: anyone who can connect here uses the service as you, unencrypted"
                    );
                }
                process::announce(
                    "listening",
                    &listener,
                    forward.listen.iter().any(Endpoint::has_free_port),
                );
                let (own, accept) =
                    (Arc::clone(&tunnels), forward::run(Arc::clone(&tunnels), listener.clone()));
                tokio::spawn(async move { own.drain.until(Phase::Draining, accept).await });
                (Work::Forward(tunnels), listener, is_activated)
            }
            (Job::Publish(publish), Prepared::Publish(client)) => {
                let (service, endpoint) = (&publish.tunnel.service, publish.target.clone());
                info!(
                    "publishing {endpoint} as {service} on {}",
                    Endpoint::list(&spec.calling.addresses)
                );
                let warm = if endpoint.is_udp() { 1 } else { publish.warm.into() };
                let tunnels =
                    tunnels(Pool::new(client.into_publisher(), warm, Some(service.clone())))?;
                publish::start(
                    &tunnels,
                    Target { endpoint, proxy_protocol: publish.proxy_protocol },
                );
                (Work::Publish(tunnels), Listener::default(), false)
            }
            (_, Prepared::Key(rotation)) => {
                let rotation = Arc::<Rotation>::from(rotation);
                let (own, earlier, failures) =
                    (Arc::clone(&rotation), earlier.clone(), self.failures.clone());
                rotation.drain.open.spawn(async move {
                    earlier.wait().await;
                    if let Err(error) = own.run().await {
                        let _ = failures.try_send(error);
                    }
                });
                (Work::Key(rotation), Listener::default(), false)
            }
            _ => return None,
        };
        Some(Running { spec: spec.clone(), work, listener, is_activated })
    }
}

impl Prepared {
    fn new(
        entry: &Entry,
        loaded: &Loaded,
        spare: &Listener,
        lone: Option<&(Listener, bool)>,
    ) -> Result<Self> {
        let (Spec { job, calling }, is_alone) = (&entry.spec, entry.place.is_none());
        let client = || calling.client_with(loaded.keys(calling));
        Ok(match (job, lone) {
            (Job::Forward(_), Some((listener, is_activated))) => {
                Self::Forward(listener.clone(), *is_activated)
            }
            (Job::Forward(forward), None) => {
                Self::Forward(spare.successors(&entry.plans, forward.socket_mode)?, false)
            }
            (Job::Publish(_), _) => Self::Publish(client()?),
            (Job::Key(key), _) => {
                let (keeping, state) = (key.keeping(calling)?, State::default());
                keeping.check()?;
                *lock(&state.agreed_at) = keeping.recall()?;
                let (client, request, every) =
                    (watch::Sender::new(client()?), key.request()?, key.every.unwrap_or_default());
                Self::Key(
                    Rotation {
                        client,
                        request,
                        every,
                        keeping,
                        is_alone,
                        drain: Drain::default(),
                        state,
                    }
                    .into(),
                )
            }
        })
    }
}

impl Running {
    /// Takes up the keys that a reload has read. A forward's are its pool's.
    fn reload(&self, loaded: &Loaded) {
        let keys = || loaded.keys(&self.spec.calling);
        match &self.work {
            Work::Forward(_) => {}
            Work::Publish(tunnels) => tunnels.pool.reload(tunnels.pool.client().with_keys(keys())),
            Work::Key(rotation) => {
                rotation.client.send_modify(|client| *client = client.with_keys(keys()))
            }
        }
    }

    fn drain(self) -> impl Future<Output = ()> {
        let (limit, work) = (self.spec.job.drain_timeout(), self.work);
        match &work {
            Work::Forward(tunnels) | Work::Publish(tunnels) => tunnels.drain.begin(),
            Work::Key(rotation) => rotation.drain.begin(),
        }
        async move {
            match work {
                Work::Forward(tunnels) => tunnels.drain.run(limit).await,
                Work::Publish(tunnels) => drop(tokio::join!(
                    tunnels.pool.drain.run(Duration::ZERO),
                    tunnels.drain.run(limit)
                )),
                Work::Key(rotation) => rotation.drain.run(limit).await,
            }
        }
    }
}

impl Work {
    pub fn tunnels(&self) -> Option<&Tunnels> {
        if let Self::Forward(tunnels) | Self::Publish(tunnels) = self {
            Some(tunnels)
        } else {
            None
        }
    }
}
