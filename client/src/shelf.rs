//! Idle channels, which wait for the next connection. Each is watched by the task that put it there.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, future::poll_fn};

use tercet_proto::internal::{
    link::Link, lock::lock, record::ChannelError, timers::IDLE_RETIREMENT,
};
use tokio::{sync::oneshot, time::timeout};

#[derive(Default)]
pub struct Shelf(Mutex<Vec<Arc<Place>>>);

type Place = Mutex<Option<Warm>>;

pub struct Warm {
    pub channel: Link,
    /// Tells its watcher that it was answered on. Until then it is not replaced.
    pub used: oneshot::Sender<()>,
}

/// How a channel has left the shelf.
pub enum Fate {
    Taken { was_answered: bool },
    Failed(ChannelError),
    Unused(Link),
}

impl Shelf {
    /// The newest channel, which is the least likely to have gone stale. The others can then expire.
    pub fn take(&self) -> Option<Warm> {
        loop {
            let place = lock(&self.0).pop()?;
            let mut place = lock(&place);
            // Its watcher has been woken for anything that this finds, and finds it too.
            let mut cx = Context::from_waker(Waker::noop());
            if let Some(warm) =
                place.take_if(|warm| warm.channel.poll_failure(&mut cx).is_pending())
            {
                // Its watcher's timer does not count a sleep of the machine.
                if warm.channel.age() < IDLE_RETIREMENT {
                    return Some(warm);
                }
                tokio::spawn(warm.channel.retire());
            }
        }
    }

    /// Offers a channel until it is taken, it fails or its `lifetime` ends. None is offered for long
    /// after its handshake, however busy, or a balancer could never move a client's load.
    pub async fn hold(&self, channel: Link, lifetime: impl Future<Output = ()>) -> Fate {
        let left = IDLE_RETIREMENT.saturating_sub(channel.age());
        if left.is_zero() {
            return Fate::Unused(channel);
        }
        let (used, mut was_used) = oneshot::channel();
        let held = Held(self, Arc::new(Mutex::new(Some(Warm { channel, used }))));
        lock(&self.0).push(Arc::clone(&held.1));
        let failure = poll_fn(|cx| {
            lock(&held.1).as_mut().map_or(Poll::Pending, |warm| warm.channel.poll_failure(cx))
        });
        tokio::select! {
            biased;
            answer = &mut was_used => return Fate::Taken { was_answered: answer.is_ok() },
            // Dropping a failed channel reports its failure.
            error = failure => return Fate::Failed(error),
            _ = timeout(left, lifetime) => {}
        }
        let left = lock(&held.1).take();
        left.map_or(Fate::Taken { was_answered: false }, |warm| Fate::Unused(warm.channel))
    }
}

/// Takes a place off the shelf, even if its watcher's runtime is shut down.
struct Held<'a>(&'a Shelf, Arc<Place>);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        if Arc::strong_count(&self.1) > 1 {
            lock(&self.0.0).retain(|other| !Arc::ptr_eq(other, &self.1));
        }
    }
}

impl fmt::Debug for Shelf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Shelf").field(&lock(&self.0).len()).finish()
    }
}
