//! What every task watches: the settings in force, and how far a shutdown has come.

use std::sync::{Arc, Mutex};
use std::{future::poll_fn, pin::Pin, pin::pin, task::Poll};

use tercet_proto::internal::io::{drain::Drain, poll_when_woken::poll_when_woken};
use tercet_proto::internal::os::lock::lock;
use tokio::sync::watch;

use crate::policy::{Policy, joined::Joined};

pub struct Lifecycle {
    policy: watch::Sender<Arc<Policy>>,
    /// Each connection holds a receiver, until it has acted on the next reload.
    round: Mutex<watch::Sender<()>>,
    /// Earlier rounds that some connection has yet to act on. Such a one has not joined the next.
    unfinished: Mutex<Vec<watch::Sender<()>>>,
    pub drain: Drain,
}

impl Lifecycle {
    pub fn new(policy: Policy) -> Self {
        let policy = watch::Sender::new(policy.into());
        Self {
            policy,
            round: Mutex::default(),
            unfinished: Mutex::default(),
            drain: Drain::default(),
        }
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policy.borrow())
    }

    pub fn reloads(&self) -> watch::Receiver<Arc<Policy>> {
        self.policy.subscribe()
    }

    /// Resolves once `check` fails, with these settings or those of a reload.
    pub async fn until_refused<E>(&self, check: impl Fn() -> Result<(), E>) -> E {
        let mut reloads = self.reloads();
        loop {
            if let Err(refusal) = check() {
                return refusal;
            }
            // The sender is ours, so this cannot fail.
            let _ = reloads.changed().await;
        }
    }

    /// Swaps the settings at once. The future resolves when every connection has been run since,
    /// and so has let go of whatever they forbid.
    pub fn reload(&self, mut policy: Policy) -> impl Future<Output = ()> + use<> {
        self.policy.send_modify(|current| {
            if policy.joined_version <= current.joined_version {
                (policy.joined, policy.joined_version) =
                    (current.joined.clone(), current.joined_version);
            }
            *current = policy.into();
        });
        self.start_round()
    }

    /// Swaps the joined clients, and wakes no connection, since a join concerns none of them.
    pub fn set_joined(&self, joined: Joined, version: u64) {
        self.policy.send_if_modified(|current| {
            if version > current.joined_version {
                let current = Arc::make_mut(current);
                (current.joined, current.joined_version) = (joined, version);
            }
            false
        });
    }

    /// Has every connection check the settings again. The future resolves as that of `reload` does.
    pub fn recheck(&self) -> impl Future<Output = ()> + use<> {
        self.policy.send_modify(|_| {});
        self.start_round()
    }

    fn start_round(&self) -> impl Future<Output = ()> + use<> {
        let mut unfinished = lock(&self.unfinished);
        let round = std::mem::take(&mut *lock(&self.round));
        round.send_replace(());
        unfinished.push(round);
        unfinished.retain(|round| !round.is_closed());
        let rounds = unfinished.clone();
        async move {
            for round in rounds {
                round.closed().await;
            }
        }
    }

    /// Runs a connection, so that a reload can wait for it.
    pub async fn track(&self, mut connection: Pin<&mut impl Future<Output = ()>>) {
        let mut round = lock(&self.round).subscribe();
        loop {
            {
                let reload = pin!(round.changed());
                tokio::select! {
                    biased;
                    _ = poll_when_woken(reload) => {}
                    () = &mut connection => return,
                }
            }
            let next = lock(&self.round).subscribe();
            if poll_fn(|cx| Poll::Ready(connection.as_mut().poll(cx).is_ready())).await {
                return;
            }
            round = next;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use tercet_proto::internal::protocol::handshake::AliceSuite;

    use super::*;

    fn policy(failure_rate: u32) -> Policy {
        let mut policy = Policy::new(AliceSuite::InsecurePaperOnly, Default::default());
        policy.settings.max_failure_rate = failure_rate;
        policy
    }

    #[tokio::test]
    async fn a_reload_waits_for_every_connection_to_act_but_not_to_end() {
        let (life, cut) = (Arc::new(Lifecycle::new(policy(0))), Arc::new(AtomicUsize::new(0)));
        let (started, mut starts) = tokio::sync::mpsc::unbounded_channel();
        for last_allowed in [0, 1].repeat(500) {
            let (life, cut, started) = (Arc::clone(&life), Arc::clone(&cut), started.clone());
            tokio::spawn(async move {
                let connection = async {
                    drop(started);
                    let is_allowed = || life.policy().settings.max_failure_rate <= last_allowed;
                    life.until_refused(|| is_allowed().then_some(()).ok_or(())).await;
                    cut.fetch_add(1, Ordering::Relaxed);
                    std::future::pending().await
                };
                life.track(pin!(connection)).await;
            });
        }
        drop(started);
        assert_eq!(starts.recv().await, None::<()>);
        for (rate, expected) in [(1, 500), (2, 1000)] {
            // A round that is still under way must not let the next one end early.
            drop(life.recheck());
            life.reload(policy(rate)).await;
            assert_eq!(cut.load(Ordering::Relaxed), expected);
        }
    }
}
