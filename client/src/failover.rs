//! The choice among a client's daemons. The first that answers is used, and one that is away comes last.

use std::{sync::Arc, time::Duration};

use tercet_proto::internal::io::opening::Opened;
use tercet_proto::internal::protocol::{failover, timers::PROBE_INTERVAL};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::warn;

use crate::daemon::Daemon;
use crate::error::{Error, ErrorKind};

pub fn in_order(daemons: &[Arc<Daemon>]) -> Vec<Arc<Daemon>> {
    let order = failover::in_order(daemons.iter().cloned(), |daemon| daemon.is_away());
    if order.first().is_some_and(|first| !first.is_away()) {
        order.iter().skip(1).for_each(Daemon::probe);
    }
    order
}

/// Resolves once a daemon that is listed before `current` has come back.
pub async fn outranked(daemons: &[Arc<Daemon>], current: &Daemon) {
    let earlier = Vec::from_iter(daemons.iter().take_while(|it| it.server != current.server));
    while !earlier.is_empty() {
        sleep(PROBE_INTERVAL).await;
        if earlier.iter().any(|daemon| !daemon.is_away()) {
            return;
        }
        earlier.iter().copied().for_each(Daemon::probe);
    }
    std::future::pending().await
}

/// A channel to the first of these to finish a handshake. Each gets `stagger` to itself.
pub async fn open(
    daemons: &[Arc<Daemon>],
    features: u32,
    stagger: Duration,
) -> Result<(Arc<Daemon>, Opened), Error> {
    if let [only] = daemons {
        return Ok((Arc::clone(only), only.open(features).await?));
    }
    let (mut attempts, mut errors) = (JoinSet::new(), Vec::new());
    let mut untried = daemons.iter().cloned().enumerate();
    'daemons: loop {
        let (newest, began) = (untried.next(), Instant::now());
        if let Some((place, daemon)) = newest.clone() {
            attempts.spawn(async move { (place, daemon.open(features).await, daemon) });
        }
        let joined = loop {
            let Some((_, daemon)) = &newest else { break attempts.join_next().await };
            let hedge_at = daemon.hedge_at(began, stagger);
            match timeout_at(hedge_at, attempts.join_next()).await {
                Ok(joined) => break joined,
                Err(_) if daemon.hedge_at(began, stagger) > Instant::now() => {}
                Err(_) => continue 'daemons,
            }
        };
        match joined {
            Some(Ok((place, Ok(opened), daemon))) => {
                for (earlier, passed_over) in daemons.iter().enumerate().take(place) {
                    passed_over.mark_away();
                    let (passed_over, used) = (&passed_over.server, &daemon.server);
                    match errors.iter().find(|(failed, _)| *failed == earlier) {
                        Some((_, error)) if Error::kind(error) != ErrorKind::Connection => {
                            warn!("{error}; so using {used}")
                        }
                        _ => warn!("the daemon at {passed_over} does not answer, so using {used}"),
                    }
                }
                return Ok((daemon, opened));
            }
            Some(Ok((place, Err(error), _))) => errors.push((place, error)),
            Some(Err(_)) => {}
            None => break,
        }
    }
    errors.sort_by_key(|(place, _)| *place);
    let all = errors.into_iter().map(|(_, error)| error).reduce(Error::and);
    Err(all.unwrap_or_else(|| Error::new(ErrorKind::Connection, "no daemon could be tried")))
}

/// Strikes out a daemon that does not list this client, and says whether another is left that may.
pub fn passes_over(candidates: &mut Vec<Arc<Daemon>>, daemon: &Arc<Daemon>, error: &Error) -> bool {
    if error.kind() != ErrorKind::Unauthorized {
        return false;
    }
    candidates.retain(|other| !Arc::ptr_eq(other, daemon));
    !candidates.is_empty()
}
