//! Channels opened ahead of need, which wait on a shelf for `forward`'s next connection.

use std::sync::{Arc, Mutex};
use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use tercet_proto::internal::{link::Link, lock::lock, timers::IDLE_RETIREMENT};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{context::Tunnels, pool::Health};
use crate::error::{Asked, Error};

/// An unlisted client is refused just after his handshake, so a quiet spell means that he is listed.
const PROBATION: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Shelf(Mutex<Vec<Arc<Place>>>);

type Place = Mutex<Option<Warm>>;

pub struct Warm {
    pub channel: Link,
    /// How long it took to open, which says how long an answer should take.
    pub opened_in: Duration,
    /// Dropping this has the channel replaced.
    pub replace: oneshot::Sender<()>,
}

impl Shelf {
    /// The newest channel, which is the least likely to have gone stale.
    pub fn take(&self) -> Option<Warm> {
        let mut places = lock(&self.0);
        std::iter::from_fn(|| places.pop()).find_map(|place| lock(&place).take())
    }

    /// Opens one channel, and watches it on the shelf until it is taken, retired or lost.
    pub async fn stock(&self, tunnels: &Tunnels, health: Health) -> Result<(), Error> {
        let started = Instant::now();
        let (mut outdated, client) = (pin!(tunnels.outdated()), tunnels.client());
        let channel = tokio::select! {
            opened = client.open() => opened?.channel,
            () = &mut outdated => return Ok(()),
        };
        let opened_in = started.elapsed();
        let (replace, replaced) = oneshot::channel();
        let place = Arc::new(Mutex::new(Some(Warm { channel, opened_in, replace })));
        lock(&self.0).push(Arc::clone(&place));

        let failure = poll_fn(|cx| {
            lock(&place).as_mut().map_or(Poll::Pending, |warm| warm.channel.poll_failure(cx))
        });
        let lifetime = async {
            sleep(PROBATION.max(2 * opened_in)).await;
            health.confirm();
            sleep(IDLE_RETIREMENT.saturating_sub(started.elapsed())).await;
        };
        let failure = tokio::select! {
            error = failure => Some(error),
            answered = replaced => {
                if answered.is_ok() {
                    health.confirm();
                }
                None
            }
            () = lifetime => None,
            () = outdated => None,
        };
        lock(&self.0).retain(|other| !Arc::ptr_eq(other, &place));
        let left = lock(&place).take();
        match (failure, left) {
            // Dropping a failed channel reports its failure.
            (Some(error), _) => {
                return Err(client.explain().channel(&error, Asked::Nothing));
            }
            (None, Some(warm)) => tunnels.retire(warm.channel),
            (None, None) => {}
        }
        Ok(())
    }
}
