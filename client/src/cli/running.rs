//! An entry that has started, and how it takes a reload or stops.

use std::{sync::Arc, time::Duration};

use tercet_proto::internal::io::net::Listener;
use tokio::task::JoinSet;

use super::spec::{Loaded, Spec};
use crate::tunnel::{context::Tunnels, pool::Pool, rotate::Rotation};

pub struct Running {
    pub spec: Spec,
    pub work: Work,
    pub listener: Listener,
    /// Whether a socket unit holds the entry's sockets.
    pub is_activated: bool,
    /// Tunnels from before a change of its server's address or key files, which carry on.
    pub earlier: Vec<Arc<Tunnels>>,
}

pub enum Work {
    Forward(Arc<Tunnels>),
    Publish(Arc<Tunnels>),
    Key(Arc<Rotation>),
}

impl Running {
    pub fn open_tunnels(&self) -> usize {
        self.work.tunnels().into_iter().chain(&self.earlier).map(|it| it.drain.open.len()).sum()
    }

    /// Takes up the keys that a reload has read. A forward's keys are in its pool, which reloads apart.
    pub fn reload(&mut self, loaded: &Loaded) {
        let keys = || loaded.keys(&self.spec.config);
        let reload = |pool: &Pool| pool.reload(pool.client().with_keys(keys()));
        match &self.work {
            Work::Forward(_) => {}
            Work::Publish(tunnels) => reload(&tunnels.pool),
            Work::Key(rotation) => {
                rotation.client.send_modify(|client| *client = client.with_keys(keys()))
            }
        }
        // Earlier tunnels need a new PSK to renew and resume, unless it is another server's.
        self.earlier.retain(|tunnels| !tunnels.drain.open.is_empty());
        let server = keys().map(|keys| keys.server().fingerprint());
        for Tunnels { pool, .. } in self.earlier.iter().map(Arc::as_ref) {
            if pool.client().first.server_key().map(|key| key.fingerprint()) == server {
                reload(pool);
            }
        }
    }

    /// Stops the entry from taking new work, and gives the tunnels that are still open.
    pub fn stop_taking(self) -> Vec<Arc<Tunnels>> {
        match &self.work {
            Work::Forward(tunnels) => tunnels.drain.begin(),
            Work::Publish(tunnels) => {
                [&tunnels.drain, &tunnels.pool.drain].iter().for_each(|drain| drain.begin())
            }
            Work::Key(rotation) => rotation.drain.begin(),
        }
        self.earlier.into_iter().chain(self.work.tunnels().cloned()).collect()
    }

    pub fn drain(self) -> impl Future<Output = ()> {
        let (limit, mut drains) = (self.spec.job.drain_timeout(), JoinSet::new());
        match &self.work {
            Work::Forward(_) => {}
            Work::Publish(tunnels) => {
                let pool = Arc::clone(&tunnels.pool);
                drains.spawn(async move { pool.drain.run(Duration::ZERO).await });
            }
            Work::Key(rotation) => {
                let rotation = Arc::clone(rotation);
                drains.spawn(async move { rotation.drain.run(limit).await });
            }
        }
        for tunnels in self.stop_taking() {
            drains.spawn(async move { tunnels.drain.run(limit).await });
        }
        async { drop(drains.join_all().await) }
    }
}

impl Work {
    pub fn tunnels(&self) -> Option<&Arc<Tunnels>> {
        match self {
            Self::Forward(tunnels) | Self::Publish(tunnels) => Some(tunnels),
            Self::Key(_) => None,
        }
    }
}
