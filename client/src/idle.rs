//! Idle channels, which wait for the next connection. Each is watched by the task that put it there.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, future::poll_fn};

use tercet_proto::internal::io::link::Link;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::{record::ChannelError, timers::IDLE_RETIREMENT};
use tokio::{sync::oneshot, time::timeout};

#[derive(Default)]
pub struct IdleChannels(Mutex<Vec<Arc<Entry>>>);

type Entry = Mutex<Option<Idle>>;

pub struct Idle {
    pub channel: Link,
    /// Tells its watcher that a request on it was answered. Until then the pool does not replace it.
    pub answered: oneshot::Sender<()>,
}

/// How a channel has stopped being idle.
pub enum IdleOutcome {
    Taken { was_answered: bool },
    Failed(ChannelError),
    Unused(Link),
}

impl IdleChannels {
    /// The newest channel, which is the least likely to have gone stale. The others can then expire.
    pub fn take(&self) -> Option<Idle> {
        loop {
            let entry = lock(&self.0).pop()?;
            let mut entry = lock(&entry);
            // Its watcher has been woken for anything that this finds, and finds it too.
            let mut cx = Context::from_waker(Waker::noop());
            if let Some(mut idle) =
                entry.take_if(|idle| idle.channel.poll_failure(&mut cx).is_pending())
            {
                // Its watcher's timer does not count a sleep of the machine.
                if idle.channel.update_time().age() < IDLE_RETIREMENT {
                    return Some(idle);
                }
                tokio::spawn(idle.channel.retire());
            }
        }
    }

    pub fn retire_all(&self) {
        while let Some(idle) = self.take() {
            tokio::spawn(idle.channel.retire());
        }
    }

    /// Offers a channel until it is taken, it fails or its `lifetime` ends. None is offered for long
    /// after its handshake, however busy, or a balancer could never move a client's load.
    pub async fn hold(&self, mut channel: Link, lifetime: impl Future<Output = ()>) -> IdleOutcome {
        let left = IDLE_RETIREMENT.saturating_sub(channel.update_time().age());
        if left.is_zero() {
            return IdleOutcome::Unused(channel);
        }
        let (answered, mut was_answered) = oneshot::channel();
        let held = Held(self, Arc::new(Mutex::new(Some(Idle { channel, answered }))));
        lock(&self.0).push(Arc::clone(&held.1));
        let failure = poll_fn(|cx| {
            lock(&held.1).as_mut().map_or(Poll::Pending, |idle| idle.channel.poll_failure(cx))
        });
        tokio::select! {
            biased;
            answer = &mut was_answered => return IdleOutcome::Taken { was_answered: answer.is_ok() },
            // Dropping a failed channel reports its failure.
            error = failure => return IdleOutcome::Failed(error),
            _ = timeout(left, lifetime) => {}
        }
        let left = lock(&held.1).take();
        left.map_or(IdleOutcome::Taken { was_answered: false }, |idle| {
            IdleOutcome::Unused(idle.channel)
        })
    }
}

/// Takes an entry off the list, even if its watcher's runtime is shut down.
struct Held<'a>(&'a IdleChannels, Arc<Entry>);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        if Arc::strong_count(&self.1) > 1 {
            lock(&self.0.0).retain(|other| !Arc::ptr_eq(other, &self.1));
        }
    }
}

impl fmt::Debug for IdleChannels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("IdleChannels").field(&lock(&self.0).len()).finish()
    }
}
